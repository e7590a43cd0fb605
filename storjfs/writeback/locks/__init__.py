"""Locks that hold between mounts."""
