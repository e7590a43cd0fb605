"""The owner and the modes of objects that store none."""

import os
from typing import NamedTuple

FILE_MODE = 0o644
FOLDER_MODE = 0o755


class Default(NamedTuple):
    shown: int
    # A value that need not be stored, since it is what shows both here and on a mount with no options.
    implied: int | None


def _default(chosen: int | None, usual: int) -> Default:
    return Default(usual, usual) if chosen in (None, usual) else Default(chosen or 0, None)


class Defaults(NamedTuple):
    uid: Default
    gid: Default
    file_mode: Default
    folder_mode: Default

    @classmethod
    def of(
        cls, uid: int | None, gid: int | None, file_mode: int | None, folder_mode: int | None
    ) -> "Defaults":
        return cls(
            _default(uid, os.getuid()),
            _default(gid, os.getgid()),
            _default(file_mode, FILE_MODE),
            _default(folder_mode, FOLDER_MODE),
        )

    def mode(self, *, folder: bool) -> Default:
        return self.folder_mode if folder else self.file_mode
