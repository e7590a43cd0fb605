"""Listings on disk, for browsing after a restart with no network. Losing them costs nothing else."""

import contextlib
import functools
import logging
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from storjfs.cache.listing import Sighting
from storjfs.cache.sealing import Damaged, StateKeys, info_from_json, info_to_json, raw, text
from storjfs.remote.base import ObjectInfo

log = logging.getLogger(__name__)

_SETUP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = OFF;
PRAGMA cache_size = -8192;
PRAGMA wal_autocheckpoint = 256;
PRAGMA journal_size_limit = 1048576;
-- The keys are random. With rowids the bodies are appended, and only the small index is written all over.
CREATE TABLE IF NOT EXISTS entries (folder BLOB, slot BLOB, stamp INTEGER, body BLOB, UNIQUE (folder, slot));
CREATE TABLE IF NOT EXISTS complete (folder BLOB PRIMARY KEY, stamp INTEGER) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS sightings (folder BLOB PRIMARY KEY, marked INTEGER, changed INTEGER) WITHOUT ROWID;
"""

Row = tuple[bytes, ObjectInfo | None]  # a slot, and its object unless it is a folder


def database_bytes(path: Path) -> int:
    """The size of an SQLite database with its write-ahead log."""
    total = 0
    for part in (path, path.with_name(path.name + "-wal")):
        with contextlib.suppress(FileNotFoundError):
            total += part.stat().st_size
    return total


class ListingStore:
    def __init__(self, path: Path, keys: StateKeys, limit: int) -> None:
        self._path = path
        self._keys = keys
        self._sealer = keys.sealer(b"listings")
        self._limit = limit
        self._db: sqlite3.Connection | None = None
        self._connect()
        if self._db is None:
            self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._db:
            with contextlib.suppress(sqlite3.Error):
                self._db.close()

    @property
    def size(self) -> int:
        return database_bytes(self._path)

    def _connect(self) -> None:
        try:
            self._db = sqlite3.connect(self._path)
            self._db.executescript(_SETUP)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """A copy that has missed a change would show a false tree, so none is kept until the next mount."""
        log.warning("dropped the saved folder listings: %s", error)
        self.__exit__()
        self._db = None
        self._remove_files()

    def _remove_files(self) -> None:
        for path in (self._path, self._path.with_name(self._path.name + "-wal")):
            for remove in (functools.partial(os.truncate, path, 0), path.unlink):  # the disk may refuse one
                with contextlib.suppress(OSError):
                    remove()

    @contextlib.contextmanager
    def _transaction(self, db: sqlite3.Connection) -> Iterator[None]:
        try:
            with db:
                yield
        except (sqlite3.Error, Damaged, TypeError, UnicodeDecodeError) as error:
            self._give_up(error)

    def update(self, prefix: bytes, present: Sequence[Row], absent: Iterable[bytes] = ()) -> None:
        if not (db := self._db):
            if os.path.exists(self._path):  # the disk refused both
                self._remove_files()
            return
        folder, stamp = self._keys.blind(prefix), time.time_ns()
        rows = [
            (
                folder,
                self._keys.blind(prefix + slot),
                stamp,
                self._sealer.seal_json([text(slot), info and info_to_json(info)], folder),
            )
            for slot, info in present
        ]
        with self._transaction(db):
            db.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
            db.executemany(
                "DELETE FROM entries WHERE folder = ? AND slot = ?",
                [(folder, self._keys.blind(prefix + slot)) for slot in absent],
            )

    def finish(self, prefix: bytes, drop_before: int = 0) -> None:
        """Mark a folder as complete, without the rows that were last written before that time."""
        if not (db := self._db):
            return
        folder = self._keys.blind(prefix)
        with self._transaction(db):
            if drop_before:
                db.execute("DELETE FROM entries WHERE folder = ? AND stamp < ?", (folder, drop_before))
            db.execute("INSERT OR REPLACE INTO complete VALUES (?, ?)", (folder, time.time_ns()))

    def has(self, prefix: bytes) -> bool:
        return bool(self._select("SELECT 1 FROM complete WHERE folder = ?", self._keys.blind(prefix)))

    def load(self, prefix: bytes) -> list[Row] | None:
        if self.has(prefix) and (db := self._db):
            folder = self._keys.blind(prefix)
            with self._transaction(db):
                bodies = db.execute("SELECT body FROM entries WHERE folder = ?", (folder,))
                opened = (self._sealer.open_json(body, folder) for (body,) in bodies)
                return [(raw(slot), info and info_from_json(info)) for slot, info in opened]
        return None

    def lacks(self, prefix: bytes, slot: bytes) -> bool:
        query = "SELECT 1 FROM entries WHERE folder = ? AND slot = ?"
        return not self._select(query, self._keys.blind(prefix), self._keys.blind(prefix + slot))

    def written_before(self, prefix: bytes, stamp: int, limit: int) -> list[bytes]:
        folder, query = (
            self._keys.blind(prefix),
            "SELECT body FROM entries WHERE folder = ? AND stamp < ? LIMIT ?",
        )
        with contextlib.suppress(Damaged, TypeError):
            return [
                raw(self._sealer.open_json(body, folder)[0])
                for (body,) in self._select(query, folder, stamp, limit)
            ]
        return []

    def sighting(self, prefix: bytes) -> Sighting:
        found = self._select(
            "SELECT marked, changed FROM sightings WHERE folder = ?", self._keys.blind(prefix)
        )
        return (
            Sighting(*found[0]) if found and all(isinstance(time, int) for time in found[0]) else Sighting()
        )

    def set_sighting(self, prefix: bytes, sighting: Sighting) -> None:
        self._select("INSERT OR REPLACE INTO sightings VALUES (?, ?, ?)", self._keys.blind(prefix), *sighting)

    def _select(self, query: str, *values: object) -> list[Any]:
        if db := self._db:
            with self._transaction(db):
                return db.execute(query, values).fetchall()
        return []

    def trim(self) -> bool:
        """Past the limit, drop the half of the folders that was listed longest ago. Says whether it did."""
        if not (db := self._db) or self.size <= self._limit:
            return False
        with self._transaction(db):
            db.execute(
                "DELETE FROM complete WHERE folder IN"
                " (SELECT folder FROM complete ORDER BY stamp LIMIT (SELECT count(*) / 2 + 1 FROM complete))"
            )
            db.execute("DELETE FROM entries WHERE folder NOT IN (SELECT folder FROM complete)")
            db.execute("DELETE FROM sightings WHERE folder NOT IN (SELECT folder FROM complete)")
            db.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE);")
        return True
