from tests.writeback.conftest import new_fs, remote

__all__ = ["new_fs", "remote"]
