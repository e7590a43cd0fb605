"""Outliving a disk: rebuilding pieces from the others, and the database from its copies."""
