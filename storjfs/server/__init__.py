"""A one-machine satellite with its storage nodes."""
