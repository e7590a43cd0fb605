"""What happens to a file between open and close, and after a crash."""
