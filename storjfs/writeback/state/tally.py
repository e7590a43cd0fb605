"""A count of the journal's commits, kept outside it.

SQLite drops a damaged end of its log without a word, and takes an empty file for a new database. Only a
second witness can tell that from a journal that never held more.
"""

import contextlib
import hashlib
import os
import struct
import zlib
from enum import IntFlag
from pathlib import Path

_FIELDS = struct.Struct(">QQB16s")  # commits, those known to be on disk, alarms, the boot
_CHECKSUM = struct.Struct(">I")
_TRIES = 3


class Alarm(IntFlag):
    NONE = 0
    SUSPECT = 1  # a read failed, so the next start checks every row
    LOSS = 2  # changes were lost, and the journal does not say so yet


def boot_id() -> bytes:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return b""


class Tally:
    def __init__(self, path: Path) -> None:
        self._boot = hashlib.blake2b(boot_id(), digest_size=16).digest()
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self.commits = self.flushed = 0
        self.alarms = Alarm.NONE
        self.expected = 0  # a sound journal has at least this many commits
        stored = os.pread(self._descriptor, _FIELDS.size + _CHECKSUM.size, 0)
        fields = stored[: _FIELDS.size]
        self.is_sound = stored[_FIELDS.size :] == _CHECKSUM.pack(zlib.crc32(fields))
        if self.is_sound:
            commits, self.flushed, alarms, boot = _FIELDS.unpack(fields)
            self.alarms = Alarm(alarms)
            # A power cut may take what was never flushed.
            self.commits = self.expected = commits if boot == self._boot else self.flushed

    def write(self) -> None:
        """In place, so it needs no room. While it lags, the loss of the latest commits would not show."""
        fields = _FIELDS.pack(self.commits, self.flushed, self.alarms, self._boot)
        for _ in range(_TRIES):
            try:
                os.pwrite(self._descriptor, fields + _CHECKSUM.pack(zlib.crc32(fields)), 0)
            except OSError:
                continue
            return

    def flush(self) -> None:
        """Blocks."""
        with contextlib.suppress(OSError):
            os.fsync(self._descriptor)

    def set_alarms(self, alarms: Alarm) -> None:
        self.alarms = alarms
        self.write()
        self.flush()

    def close(self) -> None:
        os.close(self._descriptor)
