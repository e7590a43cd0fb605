"""What the names of a versioned bucket held in the past: the store's versions, and our records of moves."""

from storjfs.remote.history.past import AsOf

__all__ = ["AsOf"]
