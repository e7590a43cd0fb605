"""The state folder: its key, its journal, and what is done when they are old or damaged."""
