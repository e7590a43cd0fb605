"""Unsent bytes on disk, and the room for them."""
