"""The satellite's SQLite database.

Transactions run on the event loop and never wait for the disk. `flush` then makes them durable from a thread,
which amounts to SQLite's FULL mode with one sync for many commits.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import trio

from storjfs.server.errors import disk_full
from storjfs.server.flush import GroupFlush, sync_path
from storjfs.server.reserve import INLINE_FLOOR, Reserve

_SHRINK_SIZE, _SHRINK_PAGES = 1 << 20, 256

# Times are microseconds. An object's status is Object.Status: 1 pending, 3 and 4 content, 5 and 6 markers.
SCHEMA = """
CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS nodes (number INTEGER PRIMARY KEY, identity BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS api_keys (head BLOB NOT NULL UNIQUE, secret BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS revoked_tails (tail BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS buckets (
    name BLOB PRIMARY KEY, created INTEGER NOT NULL, versioning INTEGER NOT NULL, partner BLOB NOT NULL
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS objects (
    bucket BLOB NOT NULL, key BLOB NOT NULL, version INTEGER NOT NULL, stream BLOB NOT NULL UNIQUE,
    status INTEGER NOT NULL, latest INTEGER NOT NULL, created INTEGER NOT NULL, expires INTEGER,
    cipher INTEGER NOT NULL, block_size INTEGER NOT NULL,
    nonce BLOB NOT NULL, wrapped_key BLOB NOT NULL, metadata BLOB NOT NULL, etag BLOB NOT NULL,
    segment_count INTEGER NOT NULL, plain_size INTEGER NOT NULL, total_size INTEGER NOT NULL
);
CREATE UNIQUE INDEX IF NOT EXISTS versions ON objects (bucket, key, version DESC) WHERE status > 1;
CREATE INDEX IF NOT EXISTS uploads ON objects (bucket, key, version DESC) WHERE status = 1;
CREATE INDEX IF NOT EXISTS visible ON objects (bucket, key, version DESC) WHERE latest AND status < 5;
CREATE INDEX IF NOT EXISTS expiring ON objects (expires) WHERE expires IS NOT NULL;

-- Segments belong to a stream and know no names, so a move does not touch what keeps a piece alive.
CREATE TABLE IF NOT EXISTS segments (
    stream BLOB NOT NULL, position INTEGER NOT NULL, created INTEGER NOT NULL,
    nonce BLOB NOT NULL, wrapped_key BLOB NOT NULL, etag BLOB NOT NULL,
    plain_size INTEGER NOT NULL, encrypted_size INTEGER NOT NULL, plain_offset INTEGER NOT NULL,
    root BLOB, scheme BLOB NOT NULL, slots BLOB NOT NULL, inline_data BLOB NOT NULL,
    UNIQUE (stream, position)
);
CREATE INDEX IF NOT EXISTS offsets ON segments (stream, plain_offset) WHERE plain_offset > 0;
CREATE INDEX IF NOT EXISTS roots ON segments (root) WHERE root IS NOT NULL;

CREATE TABLE IF NOT EXISTS deleted_streams (stream BLOB PRIMARY KEY, deleted INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS dropped_pieces (root BLOB NOT NULL, slots BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS staged_keys (
    operation BLOB, position INTEGER, nonce BLOB NOT NULL, wrapped_key BLOB NOT NULL,
    PRIMARY KEY (operation, position)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS usage (id INTEGER PRIMARY KEY, segments INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT OR IGNORE INTO usage VALUES (1, 0, 0);
CREATE TRIGGER IF NOT EXISTS segment_added AFTER INSERT ON segments BEGIN
    UPDATE usage SET segments = segments + 1, bytes = bytes + new.encrypted_size;
END;
CREATE TRIGGER IF NOT EXISTS segment_removed AFTER DELETE ON segments BEGIN
    UPDATE usage SET segments = segments - 1, bytes = bytes - old.encrypted_size;
    INSERT INTO dropped_pieces SELECT old.root, old.slots WHERE old.root IS NOT NULL;
END;
"""

# Folders get these when they are served. A storjfs that does not know them can still serve the folder.
ADDITIONS = """
CREATE TABLE IF NOT EXISTS bucket_locks (bucket BLOB PRIMARY KEY, days INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS object_locks (
    stream BLOB PRIMARY KEY, retained_until INTEGER NOT NULL, legal_hold INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS checksums (
    stream BLOB PRIMARY KEY, algorithm INTEGER NOT NULL, is_composite INTEGER NOT NULL, value BLOB NOT NULL
) WITHOUT ROWID;
-- Dropped, but named by a copy of the database.
CREATE TABLE IF NOT EXISTS held_pieces (root BLOB NOT NULL, slots BLOB NOT NULL);
CREATE TRIGGER IF NOT EXISTS bucket_removed AFTER DELETE ON buckets BEGIN
    DELETE FROM bucket_locks WHERE bucket = old.name;
END;
CREATE TRIGGER IF NOT EXISTS stream_freed AFTER DELETE ON deleted_streams BEGIN
    DELETE FROM object_locks WHERE stream = old.stream;
    DELETE FROM checksums WHERE stream = old.stream;
END;
"""


class Database:
    def __init__(self, path: Path) -> None:
        is_new = not path.exists() or not path.stat().st_size
        if is_new:
            os.close(os.open(path, os.O_CREAT, 0o600))  # it holds keys; SQLite copies the mode to its log
        self.path, self._log_path = path, f"{path}-wal"
        self.reserve = Reserve(path.parent)
        self._connection = sqlite3.connect(path, isolation_level=None, timeout=30, cached_statements=256)
        if is_new:
            self._connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._connection.executescript(
            """
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA journal_size_limit = 67108864;
            PRAGMA wal_autocheckpoint = 4000;
            PRAGMA cache_size = -32768;
            PRAGMA temp_store = MEMORY;
            """
        )
        self.execute = self._connection.execute
        self.executemany = self._connection.executemany
        self._flusher = GroupFlush(lambda: trio.to_thread.run_sync(self.flush_now))

    def create_tables(self) -> None:
        self._connection.executescript(f"BEGIN IMMEDIATE; {SCHEMA} COMMIT;")

    def add_newer_tables(self) -> None:
        self._connection.executescript(f"BEGIN IMMEDIATE; {ADDITIONS} COMMIT;")

    def value(self, query: str, parameters: Sequence[object] = ()) -> Any:
        """The first column of the first row, or None."""
        row = self.execute(query, parameters).fetchone()
        return None if row is None else row[0]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. Must not span an await: every task shares the one connection."""
        if not self._connection.in_transaction:
            with self.written_together(), self.transaction():
                yield
            return
        self.execute("SAVEPOINT step")
        try:
            yield
        except BaseException:
            if self._connection.in_transaction:
                self.execute("ROLLBACK TO step")
            raise
        finally:
            if self._connection.in_transaction:
                self.execute("RELEASE step")

    @contextlib.contextmanager
    def written_together(self) -> Iterator[None]:
        """The transactions in the block share one write to the log. Those that succeed stay done."""
        if self._connection.in_transaction:
            yield
            return
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
        finally:
            try:
                self._connection.commit()
            except sqlite3.Error:
                self._connection.rollback()
                self.make_room()
                raise

    def require_room_for_rows(self) -> None:
        """Small files lie in the database, and must leave it the room to delete them."""
        free = self.reserve.free_space()
        if free < INLINE_FLOOR and free + self._unused_bytes() < INLINE_FLOOR:
            raise disk_full(
                f"{self.path.parent} has {free >> 20} MiB free, and needs {INLINE_FLOOR >> 20} MiB"
            )

    def shrink(self) -> bool:
        """Give the disk back some of what deleted files took. False once there is little left to give."""
        if self._unused_bytes() < _SHRINK_SIZE or not self.value("PRAGMA auto_vacuum"):
            return False
        self._connection.executescript(f"PRAGMA incremental_vacuum({_SHRINK_PAGES})")
        if self._unused_bytes() >= _SHRINK_SIZE:
            return True
        self.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()  # only then is the file cut
        return False

    def _unused_bytes(self) -> int:
        return int(self.value("PRAGMA freelist_count") * self.value("PRAGMA page_size"))

    def make_room(self) -> None:
        """After a write that failed: the log is used again from its start, so that the next one can fit."""
        self.reserve.spend_if_short()
        with contextlib.suppress(sqlite3.Error):
            self.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    @property
    def changes(self) -> int:
        return self._connection.total_changes

    async def flush(self) -> None:
        await self._flusher.up_to(lambda: self.changes)

    def flush_now(self) -> None:
        sync_path(self._log_path)
        os.stat(self.path)  # once it has been removed, a commit would last only as long as this process

    def close(self) -> None:
        self._connection.close()
