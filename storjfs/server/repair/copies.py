"""Copies of the database on the nodes' disks, and the pieces that they keep from being freed.

A copy is a plain SQLite file. Its name holds the time at which it was taken, and its hash.
"""

import contextlib
import errno
import logging
import os
import re
import shutil
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import blake3

from storjfs.server import clock
from storjfs.server.disks import Condition, Disk, Disks, device_of
from storjfs.server.flush import sync_path
from storjfs.server.pieces import Piece, unpack_slots
from storjfs.server.repair import lineage
from storjfs.server.repair.rebuild import replacing
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme

log = logging.getLogger(__name__)

_NAME = re.compile(r"satellite-([0-9]{1,20})-([0-9a-f]{32})\.db")
_DRAFT, _SNAPSHOT = "copy.draft", "snapshot.draft"
_FEWEST, _MOST = 2, 8


class Copy(NamedTuple):
    taken: int
    digest: str
    path: Path

    def is_sound(self) -> bool:
        try:
            return _digest(self.path) == self.digest
        except OSError:
            return False


def copies_in(folders: Iterable[str | Path]) -> list[Copy]:
    """The newest first. Blocks."""
    found = []
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(f"{folder}/database") as entries:
            found += [Copy(int(m[1]), m[2], Path(e.path)) for e in entries if (m := _NAME.fullmatch(e.name))]
    return sorted(found, reverse=True)


def open_copy(path: str | Path) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(f"{Path(path).as_uri()}?immutable=1", uri=True))


def tell_of_newer(path: Path) -> str:
    return (
        f"{path} holds changes that satellite.db lacks. To go back to it, stop the server, move "
        "satellite.db* away and copy it there. Otherwise delete it: until then, unknown pieces stay"
    )


class Copies:
    """Every method blocks. Only one may run at a time, and no piece may be removed meanwhile."""

    def __init__(self, database: Path, disks: Disks, scheme: RedundancyScheme) -> None:
        self._disks = disks
        # As many as it takes to outlast the pieces, within reason.
        self._wanted = min(max(scheme.total - scheme.min_req + 1, _FEWEST), _MOST)
        # Kept open, so that a database whose file is removed can still be copied.
        self._source = sqlite3.connect(database, isolation_level=None, check_same_thread=False)
        self._state()  # opens the log too
        self._copied: _State | None = None
        self._holders: list[int] = []
        self._has_stamped = False
        self.kept = self._on_disks()

    def close(self) -> None:
        self._source.close()

    def is_stale(self) -> bool:
        return self._copied != self._state()

    def is_urgent(self) -> bool:
        """A copy's disk has come or gone, or a restored database would honour a key that is revoked."""
        return (
            self._copied is None
            or self._copied.revocations != self._state().revocations
            or self._holders != [disk.node for disk in self._candidates()[: self._wanted]]
            or not all(os.path.exists(copy.path) for copy in self.kept)
        )

    def take(self) -> None:
        """Raises OSError or sqlite3.Error if no disk got a copy. The earlier ones are then still kept."""
        candidates, earlier, state = self._candidates(), self._on_disks(), self._state()
        taken = max([clock.now(), lineage.stamp_of(self._source) + 1, *(copy.taken + 1 for copy in earlier)])
        with contextlib.suppress(sqlite3.OperationalError):  # on a full disk the last stamp stands
            lineage.stamp(self._source, taken, after_gap=not self._has_stamped)
            self._has_stamped = True
        fresh: list[Copy] = []
        failure = OSError(0, "no node's disk can be written to")
        for disk in candidates:
            try:
                fresh.append(self._write_making_room(disk, taken, fresh))
            except OSError as error:
                failure = OSError(error.errno, f"{disk.path}: {error.strerror}")
                log.warning("no copy of the database on %s", failure.strerror)
            if len(fresh) == self._wanted:
                break
        if not fresh:
            raise failure
        self.kept, self._copied = fresh, state
        self._holders = [disk.node for disk in candidates[: self._wanted]]
        self._retire(earlier)

    def named(self, pieces: Collection[Piece]) -> set[Piece]:
        """Those of the pieces that a kept copy needs."""
        named: set[Piece] = set()
        asked = set()
        for copy in self.kept:
            if copy.taken not in asked:
                with contextlib.suppress(sqlite3.Error), open_copy(copy.path) as database:
                    for root in {piece.root for piece in pieces}:
                        for row in database.execute(_SLOTS_IN_USE, (root,)):
                            named.update(unpack_slots(root, row[0]))
                    asked.add(copy.taken)
        return named.intersection(pieces)

    def newer(self) -> list[Path]:
        """Those that hold changes which the database lacks. They may be all that is left of some files."""
        return self._set_aside() + [copy.path for copy in self._on_disks() if self._is_newer(copy)]

    def _set_aside(self) -> list[Path]:
        found: list[Path] = []
        for disk in self._disks:
            with contextlib.suppress(OSError):
                found += [] if disk.absence() else Path(disk.path).glob("database/newer-*.db")
        return found

    def _is_newer(self, copy: Copy) -> bool:
        with contextlib.suppress(sqlite3.DatabaseError), open_copy(copy.path) as database:
            return lineage.went_further(database, self._source) and copy.is_sound()
        return False

    def _retire(self, copies: Iterable[Copy]) -> None:
        for copy in copies:
            with contextlib.suppress(OSError):  # on a disk that has turned read-only
                if self._is_newer(copy):
                    kept = copy.path.rename(copy.path.with_name(f"newer-{copy.taken}.db"))
                    log.warning("%s", tell_of_newer(kept))
                else:
                    copy.path.unlink()

    def _state(self) -> "_State":
        queries = ("PRAGMA data_version", "SELECT count(*) FROM revoked_tails")
        return _State(*(self._source.execute(query).fetchall()[0][0] for query in queries))

    def _on_disks(self) -> list[Copy]:
        return copies_in(disk.path for disk in self._disks if not disk.absence())

    def _candidates(self) -> list[Disk]:
        """One on each filesystem first."""
        ranked, seen = [], Counter[int | None]()
        for disk in self._disks:
            trouble = disk.trouble()
            if trouble is None or trouble.condition is Condition.FULL:
                seen[device := device_of(disk.path)] += 1
                ranked.append((seen[device], disk.node))
        return [self._disks[node] for _, node in sorted(ranked)]

    def _write_making_room(self, disk: Disk, taken: int, fresh: list[Copy]) -> Copy:
        try:
            return self._write(disk, taken, fresh)
        except OSError as error:
            own = copies_in([disk.path])
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not own or self._on_disks() == own:
                raise
        self._retire(own)
        return self._write(disk, taken, fresh)

    def _write(self, disk: Disk, taken: int, fresh: list[Copy]) -> Copy:
        folder = Path(disk.path, "database")
        if not folder.is_dir():
            folder.mkdir(0o700)
            sync_path(disk.path)
        with replacing(disk, _DRAFT, str(folder / _SNAPSHOT)) as draft:
            if fresh:
                shutil.copyfile(fresh[0].path, draft)
            else:
                self._snapshot(draft)
            digest = fresh[0].digest if fresh else _digest(draft)
        path = (folder / _SNAPSHOT).replace(folder / f"satellite-{taken}-{digest}.db")
        sync_path(folder)
        return Copy(taken, digest, path)

    def _snapshot(self, draft: str) -> None:
        try:
            with contextlib.closing(sqlite3.connect(draft)) as target:
                target.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
                self._source.backup(target)
        except sqlite3.OperationalError as error:
            is_full = error.sqlite_errorcode == sqlite3.SQLITE_FULL
            raise OSError(errno.ENOSPC if is_full else errno.EIO, str(error)) from None
        with open_copy(draft) as copy:  # a damaged database must not push out its sound copies
            if (verdict := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(f"it is damaged ({' '.join(verdict.split())})")


class _State(NamedTuple):
    version: int
    revocations: int


_SLOTS_IN_USE = (
    "SELECT slots FROM segments WHERE root = ?"
    " AND EXISTS (SELECT 1 FROM objects WHERE stream = segments.stream) LIMIT 1"
)


def _digest(path: str | Path) -> str:
    hasher = blake3.blake3()
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            hasher.update(chunk)
    return hasher.hexdigest(16)
