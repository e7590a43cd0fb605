"""Opening the remote that a mount names."""
