"""Walking a bucket in key order. A page costs the same however much lies before it or inside its folders."""

import contextlib
import enum
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from storjfs.server import clock
from storjfs.server.database import Database
from storjfs.server.objects import Object

# Everything above this version has expired, but is not swept yet. The first parameter is the time.
_UNCOVERED = (
    "NOT EXISTS (SELECT 1 FROM objects AS newer WHERE (bucket, key) = (objects.bucket, objects.key)"
    " AND status > 1 AND version > objects.version AND (expires IS NULL OR expires > ?1))"
)


class View(enum.Enum):
    """Which rows a listing sees, and the index that holds them."""

    VISIBLE = "INDEXED BY visible WHERE latest AND status < 5"
    # As on Storj: a delete marker is not listed, but its folder is.
    VISIBLE_AND_DELETED_FOLDERS = "INDEXED BY versions WHERE status > 1 AND (latest OR " + _UNCOVERED + ")"
    VERSIONS = "INDEXED BY versions WHERE status > 1"
    UPLOADS = "INDEXED BY uploads WHERE status = 1"

    @property
    def has_versions(self) -> bool:
        return self in (View.VERSIONS, View.UPLOADS)


@dataclass(frozen=True, slots=True)
class Listing:
    bucket: bytes
    view: View
    prefix: bytes
    delimiter: bytes | None  # None lists recursively
    cursor: bytes  # exclusive, and relative to the prefix
    cursor_version: int | None  # if set, the cursor key's older versions are listed too

    def walk(self, database: Database) -> Generator[Object | bytes, None, None]:
        """Objects, and the whole keys of folders."""
        start: bytes | None = self.prefix
        has_versions = self.view.has_versions
        if self.cursor:
            after = self.prefix + self.cursor
            folder = self._folder_of(after)
            if folder is None and self.cursor_version is not None:
                older = self._rows(database, "key = ? AND version < ?", after, self.cursor_version)
                yield from (record for record in older if has_versions or not record.is_marker)
            start = after + b"\0" if folder is None else _after_all_under(folder)
        while start is not None:
            folder = None
            for record in self._rows(database, "key >= ?", start):
                if not record.key.startswith(self.prefix):
                    return
                if folder := self._folder_of(record.key):
                    break
                if has_versions or not record.is_marker:
                    yield record
            if folder is None:
                return
            yield folder
            start = _after_all_under(folder)

    def _rows(self, database: Database, condition: str, *parameters: object) -> Iterator[Object]:
        query = (
            f"SELECT * FROM objects {self.view.value} AND (expires IS NULL OR expires > ?1)"
            f" AND bucket = ? AND {condition} ORDER BY key, version DESC"
        )
        with contextlib.closing(database.execute(query, (clock.now(), self.bucket, *parameters))) as rows:
            yield from map(Object._make, rows)

    def _folder_of(self, key: bytes) -> bytes | None:
        if self.delimiter is None or (at := key.find(self.delimiter, len(self.prefix))) < 0:
            return None
        return key[: at + len(self.delimiter)]


def _after_all_under(prefix: bytes) -> bytes | None:
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else None
