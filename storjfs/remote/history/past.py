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
from storjfs.remote.errors import ObjectNotFound, PermissionDenied, RemoteError, Unreadable
from storjfs.remote.history.folders import AT_ONCE, FolderHistory, History
from storjfs.remote.history.records import folder_of
from storjfs.remote.history.timeline import Kept, MovedAway
from storjfs.remote.tasks import each

_PLACES_KEPT = 20_000
_READ_ONLY = "a bucket's past is read-only"
_LOST = "that version was renamed, and then erased or moved out of this mount's reach"


class AsOf:
    """A read-only `Remote` that shows what each key held at `time_ns`.

    A file that was renamed and then erased still shows, but cannot be read.
    """

    def __init__(self, remote: Remote, time_ns: int) -> None:
        self.present = remote
        self.time_ns = time_ns
        self._history = History(remote, time_ns)
        self._places: LRUCache[tuple[bytes, str], bytes] = LRUCache(_PLACES_KEPT)  # of moved versions, now

    @property
    def traits(self) -> Traits:
        traits = self.present.traits
        return dataclasses.replace(traits, identity=f"{traits.identity}@{self.time_ns}")

    @property
    def traffic(self) -> Traffic:
        return self.present.traffic

    def wrapping_key(self) -> bytes:
        return self.present.wrapping_key()

    async def is_pruned(self) -> bool:
        """Whether `storjfs prune` has erased versions that this view may need."""
        return self.time_ns < await self._history.pruned_until(b"")

    async def list_page(
        self, prefix: bytes, *, recursive: bool = False, cursor: bytes | None = None, limit: int = 1000
    ) -> Page:
        """One folder makes one page, whatever `limit` says. The cursor is the next folder."""
        folder = await self._history.folder(cursor or prefix, with_subfolders=True)
        shown = [await self._held(folder, key) for key in sorted(folder.names)]
        objects = [info for info in shown if info]
        if recursive:
            return Page(objects, [], await self._folder_after(folder, prefix))
        subfolders = sorted(folder.subfolders)
        existed = await each(self._existed, subfolders, AT_ONCE)
        return Page(objects, [below for below, yes in zip(subfolders, existed, strict=True) if yes], None)

    async def _folder_after(self, folder: FolderHistory, top: bytes) -> bytes | None:
        later = folder.subfolders
        while not later and (done := folder.prefix) != top:
            folder = await self._history.folder(folder_of(done[:-1]))
            later = {below for below in folder.subfolders if below > done}
        return min(later, default=None)

    async def _existed(self, prefix: bytes) -> bool:
        ahead = [prefix]
        while ahead:
            folder = await self._history.folder(ahead.pop())
            if any(isinstance(name.at(self.time_ns), Kept | MovedAway) for name in folder.names.values()):
                return True
            ahead += folder.subfolders
        return False

    async def _held(self, folder: FolderHistory, key: bytes) -> ObjectInfo | None:
        held = folder.names[key].at(self.time_ns) if key in folder.names else None
        if isinstance(held, Kept):
            return held.version.info
        if not isinstance(held, MovedAway):
            return None
        if found := await self._history.follow(held):
            self._places[key, found.info.version] = found.info.key
            return dataclasses.replace(found.info, key=key)
        departure = held.departure
        return ObjectInfo(key, departure.size, departure.version, departure.created_ns, {})

    async def stat(self, key: bytes) -> ObjectInfo:
        if info := await self._held(await self._history.folder(folder_of(key)), key):
            return info
        raise ObjectNotFound("the object did not exist at that time")

    async def read(
        self, key: bytes, version: str, offset: int, length: int
    ) -> bytes | bytearray | memoryview:
        try:
            return await self.present.read(self._places.get((key, version), key), version, offset, length)
        except ObjectNotFound:
            self._history = History(self.present, self.time_ns)  # it may have been moved since we looked
        await self.stat(key)
        try:
            return await self.present.read(self._places.get((key, version), key), version, offset, length)
        except ObjectNotFound:
            raise Unreadable(_LOST) from None

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        """`is_latest` still speaks of the present."""
        page = await self.present.versions(prefix, cursor=cursor)
        earlier = [version for version in page.versions if version.info.created_ns <= self.time_ns]
        return VersionPage(earlier, page.cursor)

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
