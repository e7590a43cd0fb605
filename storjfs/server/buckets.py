"""The table of buckets."""

import enum
from typing import NamedTuple

from storjfs.server.database import Database
from storjfs.server.errors import bucket_not_found


class Versioning(enum.IntEnum):
    NEVER_ENABLED = 1
    ENABLED = 2
    SUSPENDED = 3


class Bucket(NamedTuple):
    name: bytes
    created: int
    versioning: int
    partner: bytes


class Buckets:
    def __init__(self, database: Database) -> None:
        self._database = database

    def find(self, name: bytes) -> Bucket | None:
        row = self._database.execute("SELECT * FROM buckets WHERE name = ?", (name,)).fetchone()
        return Bucket._make(row) if row else None

    def get(self, name: bytes) -> Bucket:
        bucket = self.find(name)
        if bucket is None:
            raise bucket_not_found(name)
        return bucket

    def page(self, first: bytes, allowed: frozenset[bytes] | None, size: int) -> list[Bucket]:
        if allowed is not None:
            return [bucket for name in sorted(allowed) if name >= first and (bucket := self.find(name))][
                :size
            ]
        rows = self._database.execute(
            "SELECT * FROM buckets WHERE name >= ? ORDER BY name LIMIT ?", (first, size)
        )
        return list(map(Bucket._make, rows))

    def count(self) -> int:
        return int(self._database.value("SELECT count(*) FROM buckets"))

    def save(self, bucket: Bucket) -> None:
        self._database.execute("INSERT OR REPLACE INTO buckets VALUES (?, ?, ?, ?)", bucket)

    def remove(self, name: bytes) -> None:
        self._database.execute("DELETE FROM buckets WHERE name = ?", (name,))
