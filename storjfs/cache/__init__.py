"""Copies of what is in the bucket."""
