"""Room for the database on a disk that fills up, so that the server still starts and deletes."""

import contextlib
import os
from pathlib import Path

from storjfs.server.disks import DATABASE_RESERVE

_BALLAST_SIZE = 8 << 20
INLINE_FLOOR = 2 * _BALLAST_SIZE


class Reserve:
    """A file that holds a place against other programs, and is given up when the database needs it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ballast = folder / "reserve"

    def free_space(self) -> int:
        status = os.statvfs(self._folder)
        return status.f_bavail * status.f_frsize

    def refill(self) -> None:
        with contextlib.suppress(OSError):  # the server does without
            if not self._ballast.exists() and self.free_space() > DATABASE_RESERVE:
                with open(os.open(self._ballast, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                    os.posix_fallocate(file.fileno(), 0, _BALLAST_SIZE)

    def spend_if_short(self) -> None:
        with contextlib.suppress(OSError):
            if self.free_space() < _BALLAST_SIZE // 4:
                self._ballast.unlink()
