"""Disk space that is held back for the journal, so that deleting and draining work on a full disk."""

import contextlib
import os
from pathlib import Path

SIZE = 3 << 20
_PORTION = 256 << 10  # no more at a time, since whatever filled the disk may take it


class Reserve:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.size = path.stat().st_size if path.exists() else 0

    def spend(self) -> bool:
        """Give a portion back to the disk. False if none is left."""
        if not self.size:
            return False
        self.size = max(self.size - _PORTION, 0)
        with contextlib.suppress(OSError):
            os.truncate(self._path, self.size)
        return True

    def refill(self) -> None:
        if self.size >= SIZE:
            return
        with contextlib.suppress(OSError):
            disk = os.statvfs(self._path.parent)
            if disk.f_bavail * disk.f_frsize < 2 * SIZE:
                return
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            try:
                os.posix_fallocate(descriptor, 0, SIZE)
            finally:
                os.close(descriptor)
            self.size = SIZE
