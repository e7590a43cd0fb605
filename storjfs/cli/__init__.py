"""The commands, one module each, and what they show."""
