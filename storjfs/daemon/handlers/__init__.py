"""What commands can ask of a daemon."""
