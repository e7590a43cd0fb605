"""The folder of logs: their names, and how much they hold."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import trio

from storjfs.cache.sealing import StateKeys
from storjfs.writeback.spool.logs import MARKER_SIZE, Log, new_scratch
from storjfs.writeback.state.folder import sync_path

_DISK_BLOCK = 4096


def new_series() -> str:
    return os.urandom(12).hex()


def series_and_number(name: str) -> tuple[str, int] | None:
    """A log is `SERIES.NUMBER.RANDOM`, and in format 1 `SERIES-NUMBER`."""
    series, _, rest = name.partition("." if "." in name else "-")
    number = rest.partition(".")[0]
    return (series, int(number)) if name.isascii() and number.isdecimal() else None


def on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK) * _DISK_BLOCK


class Spool:
    def __init__(self, path: Path, keys: StateKeys) -> None:
        self.path = os.fspath(path)
        self.scratch = new_scratch()
        self.used = 0  # complete once `survey` has ended
        self._surveyed = 0
        self._keys = keys
        self._readers: Counter[str] = Counter()
        self._made_during_survey: set[str] | None = set()

    @property
    def is_surveyed(self) -> bool:
        return self._made_during_survey is None

    def survey(self) -> Iterator[str]:
        """Count and name the files that earlier mounts left. Delete nothing meanwhile."""
        self.used, self._surveyed = self.used - self._surveyed, 0  # an earlier try may have failed
        with os.scandir(self.path) as entries:
            for entry in entries:
                if entry.name not in (self._made_during_survey or ()) and entry.is_file():
                    self._surveyed += (size := on_disk(entry.stat().st_size))
                    self.used += size
                    yield entry.name
        self._made_during_survey = None

    def log(self, name: str) -> Log:
        derived = self._keys.derive(b"spool", name.encode())
        marker = self._keys.derive(b"spool marker", name.encode(), MARKER_SIZE) if "." in name else b""
        return Log(name, f"{self.path}/{name}", derived, marker)

    def new_log(self, series: str, number: int, label: dict[str, Any]) -> Log:
        # A journal that has lost its end would count up to a name, and so a key, that was used before.
        log = self.log(f"{series}.{number}.{os.urandom(4).hex()}")
        log.label, log.writable = label, True
        if self._made_during_survey is not None:
            self._made_during_survey.add(log.name)
        return log

    @contextlib.contextmanager
    def growing(self, log: Log) -> Iterator[None]:
        before = on_disk(log.size)
        try:
            yield
        finally:
            self.used += on_disk(log.size) - before

    @contextlib.contextmanager
    def reading(self, names: Iterable[str]) -> Iterator[None]:
        """These files stay until the block ends, also if they are freed."""
        held = list(names)
        self._readers.update(held)
        try:
            yield
        finally:
            for name in held:
                self._readers[name] -= 1
                if not self._readers[name]:
                    del self._readers[name]

    def is_being_read(self, name: str) -> bool:
        return name in self._readers

    def size_of(self, name: str) -> int:
        try:
            return on_disk(os.stat(f"{self.path}/{name}").st_size)
        except FileNotFoundError:
            return 0

    async def delete(self, names: list[str]) -> None:
        """For good, or a power cut would bring back files that nobody knows."""
        freed = 0

        def unlink_all() -> None:
            nonlocal freed
            for name in names:
                size = self.size_of(name)
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(f"{self.path}/{name}")
                freed += size
            sync_path(self.path)

        try:
            await trio.to_thread.run_sync(unlink_all)
        finally:
            self.used -= freed
