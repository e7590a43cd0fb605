"""The folder of logs: their names, and how much they hold."""

import contextlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import trio

from storjfs.cache.sealing import StateKeys
from storjfs.writeback.spool import shared
from storjfs.writeback.spool.logs import MARKER_SIZE, Edit, Log, Record, new_scratch
from storjfs.writeback.state.folder import sync_path

SHARE_FROM = 200  # pending changes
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
    def __init__(self, path: Path, keys: StateKeys, pending: Callable[[], int] = lambda: 0) -> None:
        self.path = os.fspath(path)
        self.scratch = new_scratch()
        self.used = 0  # complete once `survey` has ended
        self._surveyed = 0
        self._keys = keys
        self._pending = pending
        self._readers: Counter[str] = Counter()
        self._made_during_survey: set[str] | None = set()
        self._filling: str | None = None  # the one shared file that takes more logs,
        self._filled = 0  # and its size

    @property
    def is_surveyed(self) -> bool:
        return self._made_during_survey is None

    def survey(self) -> Iterator[str]:
        """Count and name the files and logs that earlier mounts left. Delete nothing meanwhile."""
        self.used, self._surveyed = self.used - self._surveyed, 0  # an earlier try may have failed
        with os.scandir(self.path) as entries:
            for entry in entries:
                if entry.name not in (self._made_during_survey or ()) and entry.is_file():
                    self._surveyed += (size := on_disk(entry.stat().st_size))
                    self.used += size
                    yield entry.name
                    if shared.is_shared_file(entry.name):
                        yield from shared.names_in(entry.path)
        self._made_during_survey = None

    def log(self, name: str) -> Log:
        log = self._own_log(name)
        if (shared_file := shared.shared_file_for(name)) and not os.path.lexists(log.path):
            shared.locate(log, f"{self.path}/{shared_file}")
        return log

    def _own_log(self, name: str) -> Log:
        derived = self._keys.derive(b"spool", name.encode())
        marker = self._keys.derive(b"spool marker", name.encode(), MARKER_SIZE) if "." in name else b""
        return Log(name, f"{self.path}/{name}", derived, marker)

    def series_for_file(self) -> str:
        """Only files in bulk share: one that is lost would take its neighbours along."""
        if self._pending() < SHARE_FROM:
            return new_series()
        if not self._filling:
            self._filling, self._filled = self._made(shared.new_shared_name()), 0
        return self._filling + os.urandom(6).hex()

    def new_log(self, series: str, number: int, label: dict[str, Any]) -> Log:
        # A journal that has lost its end would count up to a name, and so a key, that was used before.
        log = self._own_log(self._made(f"{series}.{number}.{os.urandom(4).hex()}"))
        log.label, log.writable = json.dumps(label).encode(), True
        return log

    def _made(self, name: str) -> str:
        if self._made_during_survey is not None:
            self._made_during_survey.add(name)
        return name

    def append(
        self, log: Log, seq: int, edit: Edit, offset: int, content: bytes | memoryview | int, *, resumes: bool
    ) -> Record:
        if isinstance(content, int) or not self._takes(log, len(content)):
            with self.growing(log):
                return log.append(seq, edit, offset, content, self.scratch, resumes=resumes)
        heading, name, self._filling = shared.heading_of(log.name), self._filling, None  # should it fail
        log.path, log.start = f"{self.path}/{name}", self._filled + len(heading)
        log.end = log.start
        record = log.append(seq, edit, offset, content, self.scratch, resumes=resumes, heading=heading)
        log.end += log.size
        self.used += on_disk(log.end) - on_disk(self._filled)
        self._filling, self._filled = name if shared.has_room(log.end) else None, log.end
        return record

    def _takes(self, log: Log, length: int) -> bool:
        is_named = self._filling and log.label and shared.shared_file_for(log.name) == self._filling
        return bool(is_named) and shared.is_small(log.label, length)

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
        log = self.log(name)
        try:
            return on_disk(os.stat(log.path).st_size) if log.end is None else log.end - log.start
        except FileNotFoundError:
            return 0

    def close_spent(self, names: list[str], is_kept: Callable[[str], bool]) -> set[str]:
        """The shared files that can go along with these logs. They take no more."""
        in_use = set(map(shared.shared_file_for, self._readers))
        touched = set(filter(None, map(shared.shared_file_for, names)))
        spent = {name for name in touched - in_use if not is_kept(name)}
        if self._filling in spent:
            self._filling = None
        return spent

    async def delete(self, names: list[str], spent: set[str]) -> None:
        """For good, or a power cut would bring back files that nobody knows."""
        freed, logs = 0, [name for name in names if not shared.is_shared_file(name)]

        def delete_all() -> None:
            nonlocal freed
            erased: defaultdict[str | None, list[str]] = defaultdict(list)
            for name in (*logs, *sorted(spent)):
                try:
                    size = os.stat(path := f"{self.path}/{name}").st_size
                    os.unlink(path)
                    freed += on_disk(size)
                except FileNotFoundError:
                    erased[shared.shared_file_for(name)].append(name)
            sync_path(self.path)
            for shared_file, held in erased.items():  # last, since a full disk may refuse it
                if shared_file and shared_file not in spent:
                    shared.erase(held, f"{self.path}/{shared_file}")

        try:
            await trio.to_thread.run_sync(delete_all)
        finally:
            self.used -= freed
