"""What the user has set or typed: the config file, grants, folders, locations and units."""
