"""The tables of Object Lock: buckets that have it, and versions that it protects."""

from typing import NamedTuple

from storjfs.server import clock
from storjfs.server.database import Database
from storjfs.wire.errors import Code, RpcError


class Lock(NamedTuple):
    retained_until: int = 0
    legal_hold: bool = False


class Locks:
    def __init__(self, database: Database) -> None:
        self._database = database

    def default_days(self, bucket: bytes) -> int | None:
        """How long the bucket retains each new version. None if it has no Object Lock."""
        days: int | None = self._database.value("SELECT days FROM bucket_locks WHERE bucket = ?", (bucket,))
        return days

    def enable(self, bucket: bytes, default_days: int = 0) -> None:
        self._database.execute("INSERT OR REPLACE INTO bucket_locks VALUES (?, ?)", (bucket, default_days))

    def get(self, stream: bytes) -> Lock:
        query = "SELECT retained_until, legal_hold FROM object_locks WHERE stream = ?"
        return Lock(*self._database.execute(query, (stream,)).fetchone() or ())

    def put(self, stream: bytes, lock: Lock) -> None:
        self._database.execute("INSERT OR REPLACE INTO object_locks VALUES (?, ?, ?)", (stream, *lock))

    def protects(self, stream: bytes) -> bool:
        lock = self.get(stream)
        return bool(lock.legal_hold) or lock.retained_until > clock.now()

    def refuse_if_protected(self, stream: bytes) -> None:
        if self.protects(stream):
            raise RpcError(Code.OBJECT_LOCKED, "object is protected by Object Lock settings")
