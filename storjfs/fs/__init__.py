"""POSIX on top of the tree: handles, attributes, names and errnos."""
