"""Mount a Storj bucket as a folder. The command line is the public surface; every module here is private."""
