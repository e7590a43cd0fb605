"""The process behind a mount, and the way to reach it."""
