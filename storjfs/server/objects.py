"""The table of objects: pending uploads, versions and delete markers. Call it inside a transaction."""

import os
from typing import NamedTuple

from storjfs.server import clock
from storjfs.server.buckets import Bucket, Versioning
from storjfs.server.database import Database
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2

Status = metainfo_pb2.Object.Status
PENDING = Status.UPLOADING
UNVERSIONED, VERSIONED = Status.COMMITTED_UNVERSIONED, Status.COMMITTED_VERSIONED
VERSIONED_MARKER, UNVERSIONED_MARKER = Status.DELETE_MARKER_VERSIONED, Status.DELETE_MARKER_UNVERSIONED

STREAM_SIZE = 16
NOT_EXPIRED = "(expires IS NULL OR expires > ?)"
_HISTORY = "objects INDEXED BY versions WHERE bucket = ? AND key = ? AND status > 1"


class UserData(NamedTuple):
    """What the client encrypted, with the wrapped key to it."""

    nonce: bytes = b""
    wrapped_key: bytes = b""
    metadata: bytes = b""
    etag: bytes = b""


class Checksum(NamedTuple):
    """S3's, encrypted under the key of the user data."""

    algorithm: int = 0
    is_composite: bool = False
    value: bytes = b""


class Object(NamedTuple):
    bucket: bytes
    key: bytes
    version: int  # of a pending upload: its `created`
    stream: bytes
    status: Status.ValueType
    latest: bool
    created: int
    expires: int | None = None
    cipher: int = 0
    block_size: int = 0
    nonce: bytes = b""
    wrapped_key: bytes = b""
    metadata: bytes = b""
    etag: bytes = b""
    segment_count: int = 0
    plain_size: int = 0
    total_size: int = 0

    @property
    def is_marker(self) -> bool:
        return self.status in (VERSIONED_MARKER, UNVERSIONED_MARKER)

    @property
    def version_id(self) -> bytes:
        return self.version.to_bytes(8) + self.stream[8:]

    def with_user_data(self, data: UserData) -> "Object":
        return Object._make((*self[:_USER_DATA], *data, *self[_USER_DATA + len(data) :]))


_USER_DATA = Object._fields.index(UserData._fields[0])
_INSERT = f"INSERT INTO objects VALUES ({', '.join('?' * len(Object._fields))})"


class Deletion(NamedTuple):
    removed: Object | None
    marker: Object | None


class Objects:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._last_created = 0
        self._has_checksums: bool | None = None  # few servers have any, and every reply would ask

    def fresh(self, bucket: bytes, key: bytes) -> Object:
        """A new stream's record, not stored yet. Clients tell contents apart by `created`: none repeats."""
        created = self._last_created = max(clock.now(), self._last_created + 1)
        # Streams that start with the time keep the indexes' writes together.
        return Object(bucket, key, created, created.to_bytes(8) + os.urandom(8), PENDING, False, created)

    def by_stream(self, stream: bytes) -> Object | None:
        return self._one(f"objects WHERE stream = ? AND {NOT_EXPIRED}", stream, clock.now())

    def by_stream_even_if_expired(self, stream: bytes) -> Object | None:
        return self._one("objects WHERE stream = ?", stream)

    def highest(self, bucket: bytes, key: bytes) -> Object | None:
        """It may be a delete marker, or have expired."""
        return self._one(f"{_HISTORY} ORDER BY version DESC", bucket, key)

    def latest(self, bucket: bytes, key: bytes) -> Object | None:
        """It may be a delete marker."""
        return self._one(f"{_HISTORY} AND {NOT_EXPIRED} ORDER BY version DESC", bucket, key, clock.now())

    def current(self, bucket: bytes, key: bytes) -> Object | None:
        latest = self.latest(bucket, key)
        return None if latest is None or latest.is_marker else latest

    def by_version(self, bucket: bytes, key: bytes, version: int) -> Object | None:
        return self._one(f"{_HISTORY} AND version = ? AND {NOT_EXPIRED}", bucket, key, version, clock.now())

    def has_newer_content(self, record: Object) -> bool:
        query = f"{_HISTORY} AND version > ? AND status < 5"
        return self._one(query, record.bucket, record.key, record.version) is not None

    def uploads_to(self, bucket: bytes, key: bytes, after: bytes, size: int) -> list[Object]:
        rows = self._database.execute(
            "SELECT * FROM objects INDEXED BY uploads WHERE bucket = ? AND key = ? AND status = 1"
            f" AND stream > ? AND {NOT_EXPIRED} ORDER BY stream LIMIT ?",
            (bucket, key, after, clock.now(), size),
        )
        return list(map(Object._make, rows))

    def expired_by(self, moment: int, size: int) -> list[Object]:
        rows = self._database.execute("SELECT * FROM objects WHERE expires <= ? LIMIT ?", (moment, size))
        return list(map(Object._make, rows))

    def uploads_idle_since(self, moment: int, size: int) -> list[Object]:
        rows = self._database.execute(
            "SELECT * FROM objects INDEXED BY uploads WHERE status = 1 AND version < :moment AND NOT EXISTS"
            " (SELECT 1 FROM segments WHERE stream = objects.stream AND created >= :moment) LIMIT :size",
            {"moment": moment, "size": size},
        )
        return list(map(Object._make, rows))

    def insert(self, record: Object) -> None:
        self._database.execute(_INSERT, record)

    def set_user_data(self, record: Object, data: UserData) -> None:
        self._database.execute(
            "UPDATE objects SET nonce = ?, wrapped_key = ?, metadata = ?, etag = ? WHERE stream = ?",
            (*data, record.stream),
        )

    def checksum(self, record: Object) -> Checksum:
        if self._has_checksums is None:
            self._has_checksums = bool(self._database.value("SELECT 1 FROM checksums"))
        if not self._has_checksums:
            return Checksum()
        query = "SELECT algorithm, is_composite, value FROM checksums WHERE stream = ?"
        return Checksum(*self._database.execute(query, (record.stream,)).fetchone() or ())

    def set_checksum(self, record: Object, checksum: Checksum) -> None:
        if self._has_checksums is not False:
            self._database.execute("DELETE FROM checksums WHERE stream = ?", (record.stream,))
        if checksum.algorithm:
            self._has_checksums = True
            self._database.execute("INSERT INTO checksums VALUES (?, ?, ?, ?)", (record.stream, *checksum))

    def expire(self, record: Object) -> None:
        self._database.execute(
            "UPDATE objects SET expires = ? WHERE stream = ?", (clock.now(), record.stream)
        )

    def publish(self, record: Object, bucket: Bucket, *, may_replace: bool) -> Object:
        """Store the record as its key's latest version."""
        return self._put_on_top(record, bucket, may_replace=may_replace, marker=False)[1]

    def _put_on_top(
        self, record: Object, bucket: Bucket, *, may_replace: bool, marker: bool
    ) -> tuple[Object | None, Object]:
        """Gives what was replaced, and the record as stored."""
        highest = self.highest(record.bucket, record.key)
        version = highest.version + 1 if highest else 1
        replaced = None
        if bucket.versioning == Versioning.ENABLED:
            status = VERSIONED_MARKER if marker else VERSIONED
        else:
            status = UNVERSIONED_MARKER if marker else UNVERSIONED
            replaced = highest and self._one(f"{_HISTORY} AND status IN (3, 6)", record.bucket, record.key)
        if replaced is not None:
            if not may_replace and not replaced.is_marker and self.by_stream(replaced.stream):
                raise RpcError(Code.PERMISSION_DENIED, "no permissions to delete existing object")
            self.remove(replaced)
            if replaced == highest:
                version = replaced.version
        if highest:
            self._mark_highest(record, latest=False)
        stored = record._replace(version=version, status=status, latest=True)
        self.insert(stored)
        return replaced, stored

    def delete_latest(self, bucket: Bucket, key: bytes) -> Deletion:
        latest = self.latest(bucket.name, key)
        if bucket.versioning == Versioning.NEVER_ENABLED:
            if latest is not None:
                self.remove(latest)
            return Deletion(latest, None)
        if bucket.versioning == Versioning.SUSPENDED and latest is None:
            return Deletion(None, None)
        return Deletion(
            *self._put_on_top(self.fresh(bucket.name, key), bucket, may_replace=True, marker=True)
        )

    def detach(self, record: Object) -> None:
        """Take the record away and leave its segments be, as it is about to be stored anew."""
        self._database.execute("DELETE FROM objects WHERE stream = ?", (record.stream,))
        if record.status != PENDING:
            self._mark_highest(record, latest=True)

    def remove(self, record: Object) -> None:
        """Hide it at once. The collector frees its segments."""
        self.detach(record)
        if not record.is_marker:
            self._database.execute("INSERT INTO deleted_streams VALUES (?, ?)", (record.stream, clock.now()))

    def any_in(self, bucket: bytes) -> bool:
        queries = (f"objects WHERE bucket = ? AND {kind}" for kind in ("status = 1", "status > 1"))
        return any(self._one(f"{query} AND {NOT_EXPIRED}", bucket, clock.now()) for query in queries)

    def remove_all_in(self, bucket: bytes) -> int:
        count = 0
        for kind in ("status = 1", "status > 1"):
            chosen = f"FROM objects WHERE bucket = ? AND {kind}"
            self._database.execute(
                f"INSERT INTO deleted_streams SELECT stream, ? {chosen}", (clock.now(), bucket)
            )
            count += self._database.execute(f"DELETE {chosen}", (bucket,)).rowcount
        return count

    def _mark_highest(self, record: Object, *, latest: bool) -> None:
        self._database.execute(
            "UPDATE objects SET latest = ?"
            f" WHERE rowid = (SELECT rowid FROM {_HISTORY} ORDER BY version DESC)",
            (latest, record.bucket, record.key),
        )

    def _one(self, source: str, *parameters: object) -> Object | None:
        row = self._database.execute(f"SELECT * FROM {source} LIMIT 1", parameters).fetchone()
        return Object._make(row) if row else None
