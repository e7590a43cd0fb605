"""A versioned bucket as it was at a past time."""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

from cachetools import LRUCache

from storjfs.remote.base import (
    Metadata,
    ObjectInfo,
    Page,
    PendingUpload,
    Remote,
    Source,
    Traffic,
    Traits,
    VersionPage,
)
from storjfs.remote.errors import ObjectNotFound, PermissionDenied, RemoteError

_OBJECTS_KEPT = 20_000
_READ_ONLY = "a bucket's past is read-only"


@dataclasses.dataclass(frozen=True, slots=True)
class _Place:
    """How far a listing has got."""

    versions_cursor: bytes | None = None
    settled_key: bytes | None = None  # its version at that time is known, and older ones may follow
    last_prefix: bytes | None = None

    def encode(self) -> bytes:
        return b",".join(b"-" if part is None else part.hex().encode() for part in dataclasses.astuple(self))

    @classmethod
    def decode(cls, cursor: bytes) -> "_Place":
        return cls(*(None if part == b"-" else bytes.fromhex(part.decode()) for part in cursor.split(b",")))


class AsOf:
    """A read-only `Remote` that shows each key's newest version created by `time_ns`.

    A store dates a version by the start of its upload, and a move takes the date along. So a file that was
    renamed later shows under its new name. Listing a folder walks the history of everything beneath it.
    """

    def __init__(self, remote: Remote, time_ns: int) -> None:
        self._remote = remote
        self._time_ns = time_ns
        self._seen: LRUCache[bytes, ObjectInfo] = LRUCache(_OBJECTS_KEPT)

    @property
    def traits(self) -> Traits:
        traits = self._remote.traits
        return dataclasses.replace(traits, identity=f"{traits.identity}@{self._time_ns}")

    @property
    def traffic(self) -> Traffic:
        return self._remote.traffic

    def wrapping_key(self) -> bytes:
        return self._remote.wrapping_key()

    async def list_page(
        self, prefix: bytes, *, recursive: bool = False, cursor: bytes | None = None, limit: int = 1000
    ) -> Page:
        """One page of history makes one page here, whatever `limit` says."""
        place = _Place.decode(cursor) if cursor else _Place()
        settled_key, last_prefix = place.settled_key, place.last_prefix
        page = await self._remote.versions(prefix, cursor=place.versions_cursor)
        objects, prefixes = [], []
        for version in page.versions:
            info = version.info
            if info.key == settled_key or info.created_ns > self._time_ns:
                continue
            settled_key = info.key
            if version.is_delete_marker:
                continue
            self._seen[info.key] = info
            name, slash, _ = info.key[len(prefix) :].partition(b"/")
            if recursive or not slash:
                objects.append(info)
            elif prefix + name + slash != last_prefix:  # stores list the keys of a folder together
                last_prefix = prefix + name + slash
                prefixes.append(last_prefix)
        after = None if page.cursor is None else _Place(page.cursor, settled_key, last_prefix).encode()
        return Page(objects, prefixes, after)

    async def stat(self, key: bytes) -> ObjectInfo:
        if key in self._seen:
            return self._seen[key]
        folder, cursor = key[: key.rfind(b"/") + 1], None
        while True:
            page = await self.list_page(folder, cursor=cursor)
            for info in page.objects:
                if info.key == key:
                    return info
            if (cursor := page.cursor) is None:
                raise ObjectNotFound("the object did not exist at that time")

    async def read(
        self, key: bytes, version: str, offset: int, length: int
    ) -> bytes | bytearray | memoryview:
        return await self._remote.read(key, version, offset, length)

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        """`is_latest` still speaks of the present."""
        page = await self._remote.versions(prefix, cursor=cursor)
        return VersionPage(
            [each for each in page.versions if each.info.created_ns <= self._time_ns], page.cursor
        )

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        return []

    def check_write(self, key: bytes, metadata: Metadata) -> None:
        _refuse()

    def check_delete(self, key: bytes) -> None:
        _refuse()

    async def put(self, key: bytes, source: Source, metadata: Metadata, replaces: str | None) -> ObjectInfo:
        _refuse()

    async def begin_upload(self, key: bytes, metadata: Metadata) -> str:
        _refuse()

    async def put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        _refuse()

    async def read_segment(self, key: bytes, upload_id: str, index: int, offset: int, length: int) -> bytes:
        _refuse()

    async def commit_upload(
        self, key: bytes, upload_id: str, metadata: Metadata, replaces: str | None
    ) -> ObjectInfo:
        _refuse()

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        _refuse()

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        _refuse()

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        _refuse()

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> Sequence[RemoteError | None]:
        return [PermissionDenied(_READ_ONLY)] * len(objects)

    async def set_metadata(self, key: bytes, version: str, metadata: Metadata) -> ObjectInfo:
        _refuse()


def _refuse() -> NoReturn:
    raise PermissionDenied(_READ_ONLY)
