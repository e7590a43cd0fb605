"""The socket on which commands talk to a daemon."""
