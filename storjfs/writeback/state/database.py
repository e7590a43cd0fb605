"""The journal's SQLite file: transactions that survive a full disk where they can, and flushing."""

import contextlib
import errno
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import trio

from storjfs.cache.listing_store import database_bytes
from storjfs.cache.sealing import Damaged
from storjfs.writeback.state.folder import sync_path
from storjfs.writeback.state.reserve import Reserve

_LOG_BYTES = 2 << 20  # less than the reserve, so that the log can always be moved into the database
_SETUP = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA page_size = 1024;
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA cache_size = -8192;
PRAGMA journal_size_limit = {_LOG_BYTES};
"""
_UNSOUND = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class Database:
    """Raises OSError when the disk fails, and `Damaged` when the file makes no sense."""

    def __init__(self, path: Path, reserve: Reserve) -> None:
        self.path = path
        self.may_use_reserve = False  # for the present transaction
        self._reserve = reserve
        self._statements: list[tuple[str, tuple[Any, ...]]] = []
        self._named = False
        try:
            self._db = sqlite3.connect(path, isolation_level=None)
        except sqlite3.Error as error:
            raise _translated(error) from error
        try:
            self._set_up()
        except BaseException:
            self.close()
            raise

    def _set_up(self) -> None:
        while True:
            try:
                self._db.executescript(_SETUP)
                break
            except (sqlite3.Error, UnicodeDecodeError) as error:
                if _code(error) != sqlite3.SQLITE_FULL or not self._reserve.spend():
                    raise _translated(error) from error
        self.read(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // self.read('PRAGMA page_size')[0][0]}")

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.close()

    @property
    def size(self) -> int:
        return database_bytes(self.path)

    @property
    def in_transaction(self) -> bool:
        return bool(self._statements)

    def read(self, query: str, *values: Any) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise _translated(error) from error

    def read_until_damage(self, query: str) -> Iterator[Any]:
        try:
            yield from self._db.execute(query)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not isinstance(failure := _translated(error), Damaged):
                raise failure from error

    def write(self, statement: str, *values: Any) -> None:
        """Begins a transaction if there is none. After an error the caller must `roll_back`."""
        self._statements.append((statement, values))
        try:
            if len(self._statements) == 1:
                self._db.execute("BEGIN")
            self._db.execute(statement, values)
        except sqlite3.Error as error:
            self._repeat_with_room(error)

    def commit(self) -> None:
        self.write("COMMIT")
        self._statements.clear()

    def roll_back(self) -> None:
        self._statements.clear()
        self._undo()

    def _undo(self) -> None:
        if self._db.in_transaction:
            with contextlib.suppress(sqlite3.Error):
                self._db.execute("ROLLBACK")

    def _repeat_with_room(self, error: sqlite3.Error) -> None:
        first = True
        while _code(error) == sqlite3.SQLITE_FULL and (
            first or (self.may_use_reserve and self._reserve.spend())
        ):
            first = False
            self._undo()
            with contextlib.suppress(sqlite3.Error):  # an emptied log is written again from its start
                self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
            try:
                self._db.execute("BEGIN")
                for statement, values in self._statements:
                    self._db.execute(statement, values)
            except sqlite3.Error as again:
                error = again
            else:
                return
        raise _translated(error) from error

    def flush(self) -> None:
        """Blocks. SQLite itself flushes whatever it moves from the log into the database."""
        with contextlib.suppress(FileNotFoundError):
            sync_path(f"{self.path}-wal")
        if not self._named:
            sync_path(self.path.parent)
            self._named = True

    async def flush_in_thread(self) -> None:
        await trio.to_thread.run_sync(self.flush)


def _code(error: Exception) -> int:
    code: int = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
    return code & 0xFF


def _translated(error: Exception) -> Exception:
    if _code(error) in _UNSOUND:
        return Damaged("the journal in the state folder is damaged")
    if _code(error) == sqlite3.SQLITE_FULL:
        return OSError(errno.ENOSPC, "the disk under the state folder is full")
    return OSError(errno.EIO, f"the disk under the state folder fails: {error}")
