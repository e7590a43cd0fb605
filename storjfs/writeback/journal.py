"""Encrypted rows in SQLite. A commit survives the daemon's death; `durable` makes it survive power loss."""

import errno
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import trio

from storjfs.cache.listing_store import database_bytes
from storjfs.cache.sealing import Damaged, StateKeys
from storjfs.writeback.state import StateError, sync_path

Row = dict[str, Any]

# Rows with a fixed ID. The rest count up from FIRST_FREE_ID.
ROOT_ID = 1
CONFLICTS_ID = 2
PINS_ID = 3
FIRST_FREE_ID = 16

_SETUP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 4194304;
CREATE TABLE IF NOT EXISTS rows (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
"""


class Journal:
    def __init__(self, path: Path, keys: StateKeys) -> None:
        self._path = path
        self._sealer = keys.sealer(b"journal")
        self._staged: dict[int, Callable[[], Row] | None] = {}
        self._commits = 1  # what an earlier process committed may not be on disk yet
        self._synced_commits = 0
        self._sync_lock = trio.Lock()
        self._db = sqlite3.connect(path)
        try:
            self._db.executescript(_SETUP)
            self.recovered: dict[int, Row] = {
                row_id: self._sealer.open_json(body, b"%d" % row_id)
                for row_id, body in self._db.execute("SELECT id, body FROM rows ORDER BY id")
            }
        except (sqlite3.Error, Damaged) as error:
            self._db.close()
            raise StateError(
                f"Cannot read the journal {path}: {error}. Check the disk and its free space. "
                "To mount without the changes that it holds, give another --state-dir."
            ) from error
        self._next_id = max([FIRST_FREE_ID - 1, *self.recovered]) + 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.commit()
        finally:
            self._db.close()

    @property
    def size(self) -> int:
        return database_bytes(self._path)

    def new_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def stage(self, row_id: int, describe: Callable[[], Row] | None) -> None:
        """Have the next commit write what `describe` returns then, or delete the row."""
        self._staged[row_id] = describe

    def commit(self) -> None:
        """Write all that is staged, as one transaction. What fails stays staged."""
        if not self._staged:
            return
        try:
            with self._db:
                for row_id, describe in self._staged.items():
                    if describe:
                        body = self._sealer.seal_json(describe(), b"%d" % row_id)
                        self._db.execute("INSERT OR REPLACE INTO rows VALUES (?, ?)", (row_id, body))
                    else:
                        self._db.execute("DELETE FROM rows WHERE id = ?", (row_id,))
        except sqlite3.Error as error:
            code = errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.EIO
            raise OSError(code, f"cannot write to the state folder: {error}") from error
        self._staged.clear()
        self._commits += 1

    async def durable(self) -> None:
        """Commit and flush. Callers that arrive together share one flush."""
        self.commit()
        needed = self._commits
        if self._synced_commits >= needed:
            return
        async with self._sync_lock:
            if self._synced_commits < needed:
                covered = self._commits
                await trio.to_thread.run_sync(self._flush, self._synced_commits == 0)
                self._synced_commits = covered

    def _flush(self, first: bool) -> None:
        # SQLite itself flushes whatever it moves from the log into the database.
        sync_path(f"{self._path}-wal")
        if first:
            sync_path(self._path.parent)
