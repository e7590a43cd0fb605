"""The optional parts for a desktop: notifications, the Nautilus extension, and keeping indexers out."""
