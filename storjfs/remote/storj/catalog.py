"""What the bucket holds: single objects, listings and history."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio
from cachetools import LRUCache

from storjfs.crypto.ciphers import WrappedKey
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import ObjectInfo, Page, Version, VersionPage
from storjfs.remote.errors import ObjectNotFound, PermissionDenied, Rejected, Unavailable, Unreadable
from storjfs.remote.storj import records
from storjfs.remote.storj.batching import for_each
from storjfs.remote.storj.buckets import VERSIONING_CACHE_SECONDS, Buckets
from storjfs.remote.storj.names import Names, listing_prefix
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.remote.storj.satellite import Satellite
from storjfs.wire.pb import metainfo_pb2 as pb

_SIGHTINGS_KEPT = 10_000
_ITEMS_PER_TURN = 100  # decrypted before other tasks get to run
_ALWAYS_FITS = 500  # list items in a message, even with the longest keys and metadata
_VERSION_SIZE = 16
_PROBES_AT_ONCE = 16


class Sighting(NamedTuple):
    """The wrapped key is new with every write, so it identifies both the content and the metadata."""

    info: ObjectInfo
    wrapped_metadata_key: bytes
    is_versioned: bool
    object_version: bytes  # the satellite's name for it, which plain listings lack


class Catalog:
    def __init__(
        self, satellite: Satellite, buckets: Buckets, names: Names, on_size: Callable[[int], None]
    ) -> None:
        self.names = names
        self.sightings: LRUCache[bytes, Sighting] = LRUCache(_SIGHTINGS_KEPT)  # they save a move its stat
        self._satellite = satellite
        self._buckets = buckets
        self._on_size = on_size
        self._past_versions: LRUCache[tuple[bytes, str], bytes] = LRUCache(_SIGHTINGS_KEPT)

    def sighted(self, key: bytes, place: PathKey, record: records.Record) -> ObjectInfo:
        """Describe a key's current object, and remember it."""
        info = records.describe(key, place, record, self.names.max_object_ttl_ns)
        is_versioned = record.status == pb.Object.COMMITTED_VERSIONED
        self.sightings[key] = Sighting(
            info, record.encrypted_metadata_encrypted_key, is_versioned, record.object_version
        )
        self._on_size(info.size)
        return info

    def sighted_version(self, key: bytes, version: str) -> bytes:
        """The satellite's name for a key's current version if that was seen, or else empty."""
        seen = self.sightings.get(key)
        return seen.object_version if seen and seen.info.version == version else b""

    @property
    def is_known_to_keep_history(self) -> bool:
        return self._buckets.is_known_to_keep_history(self.names.bucket)

    async def keeps_history(self, max_age: float = VERSIONING_CACHE_SECONDS) -> bool:
        return await self._buckets.keeps_history(self.names.bucket, max_age)

    async def get(
        self, place: PathKey, object_version: bytes = b"", *, urgent: bool = False, expected: bool = False
    ) -> pb.Object:
        """Only a key that is `expected` to be there travels in a batch, since a missing one spoils it."""
        request = pb.GetObjectRequest(
            bucket=self.names.bucket,
            encrypted_object_key=place.encrypted_path,
            object_version=object_version,
            redundancy_scheme_per_segment=True,
        )
        return (
            await self._satellite.call(request, pb.GetObjectResponse, urgent=urgent, shared=expected)
        ).object

    async def stat(self, key: bytes) -> ObjectInfo:
        place = self.names.locate(key)
        return self.sighted(key, place, await self.get(place, urgent=True))

    async def written_with(self, place: PathKey, metadata_key: WrappedKey) -> pb.Object | None:
        """The key's object, if it is the one that we wrote with this metadata key."""
        try:
            record = await self.get(place)
        except (ObjectNotFound, PermissionDenied):
            return None
        return record if record.encrypted_metadata_encrypted_key == metadata_key.encrypted else None

    def known_past_version(self, key: bytes, version: str) -> bytes:
        """The satellite's name for a version that was seen in history, or else empty."""
        return self._past_versions.get((key, version), b"")

    async def find_past_version(self, key: bytes, version: str) -> bytes:
        self._past_versions.pop((key, version), None)
        if await self.keeps_history():
            for item in await self.history(self.names.locate(key)):
                if records.version_of(item) == version and not records.is_delete_marker(item):
                    self._past_versions[key, version] = item.object_version
                    return item.object_version
        raise ObjectNotFound("the object was replaced or deleted")

    async def history(self, place: PathKey) -> list[pb.ObjectListItem]:
        """One key's versions, newest first, without their metadata."""
        # Items are named relative to the prefix, and one with an empty name could not serve as a cursor.
        prefix, name = place.encrypted_path[:-1], place.encrypted_path[-1:]
        request = pb.ListObjectsRequest(
            encrypted_prefix=prefix, arbitrary_prefix=True, recursive=True, include_all_versions=True
        )
        request.encrypted_cursor = just_before(name)
        versions: list[pb.ObjectListItem] = []
        while True:
            page = await self.list_items(request, with_metadata=False)
            versions += [item for item in page.items if item.encrypted_object_key == name]
            if not page.more or page.items[-1].encrypted_object_key > name:
                return versions
            request.encrypted_cursor = page.items[-1].encrypted_object_key
            request.version_cursor = page.items[-1].object_version

    async def list_page(self, prefix: bytes, recursive: bool, cursor: bytes | None, limit: int) -> Page:
        if limit < 1:
            raise Rejected("a page must hold at least one entry")
        folder = self.names.folder(prefix)
        request = pb.ListObjectsRequest(
            encrypted_prefix=listing_prefix(folder),
            encrypted_cursor=cursor or b"",
            recursive=recursive,
            limit=min(limit + bool(cursor), MAX_PAGE_ITEMS),
        )
        page = await self.list_items(request)
        # In a versioned bucket, a release satellite lists the cursor's own key again.
        if cursor and page.items and page.items[0].encrypted_object_key == cursor:
            del page.items[0]
        if len(page.items) > limit:
            del page.items[limit:]
            page.more = True
        emptied = await self._emptied_folders(request, page)
        items = [item for item in page.items if item.encrypted_object_key not in emptied]
        objects, prefixes = [], []
        for item, place in await self.decrypt_names(folder, items):
            key = self.names.key_of(place)
            if item.status == pb.Object.PREFIX:
                prefixes.append(key + b"/")
                continue
            try:
                objects.append(self.sighted(key, place, item))
            except Unreadable:
                continue
        # With names in the clear, the folder's own key has an empty name, which as a cursor means the start.
        after = (page.items[-1].encrypted_object_key or b"\0") if page.more else None
        return Page(objects, prefixes, after, len(items) - len(objects) - len(prefixes))

    async def _emptied_folders(
        self, request: pb.ListObjectsRequest, page: pb.ListObjectsResponse
    ) -> set[bytes]:
        """Storj's satellites go on listing a folder that holds nothing but delete markers."""
        folders = {item.encrypted_object_key for item in page.items if item.status == pb.Object.PREFIX}
        if not folders or not await self.keeps_history():
            return set()
        # One recursive page settles many small folders. Those beyond it are asked about one by one.
        sweep = pb.ListObjectsRequest(
            encrypted_prefix=request.encrypted_prefix, encrypted_cursor=min(folders)[:-1], recursive=True
        )
        swept = await self.list_items(sweep, with_metadata=False)
        keys = [item.encrypted_object_key for item in swept.items]
        emptied = folders - {key[: key.find(b"/") + 1] for key in keys}

        async def look_inside(name: bytes) -> None:
            probe = pb.ListObjectsRequest(
                encrypted_prefix=request.encrypted_prefix + name, recursive=True, limit=1
            )
            if (await self.list_items(probe, with_metadata=False)).items:
                emptied.remove(name)

        await for_each(
            look_inside, [name for name in emptied if swept.more and name > keys[-1]], _PROBES_AT_ONCE
        )
        return emptied

    async def versions(self, prefix: bytes, cursor: bytes | None, *, recursive: bool = True) -> VersionPage:
        folder = self.names.folder(prefix)
        request = pb.ListObjectsRequest(
            encrypted_prefix=listing_prefix(folder), recursive=recursive, include_all_versions=True
        )
        if cursor:
            request.version_cursor, request.encrypted_cursor = (
                cursor[1 : 1 + cursor[0]],
                cursor[1 + cursor[0] :],
            )
        page = await self.list_items(request)
        versions, prefixes, damaged = [], [], []
        previous = request.encrypted_cursor or None
        for item, place in await self.decrypt_names(folder, page.items):
            key = self.names.key_of(place)
            if item.status == pb.Object.PREFIX:
                prefixes.append(key + b"/")
                continue
            # A release satellite never sets `is_latest`, but lists the newest version of a key first.
            is_latest, previous = item.encrypted_object_key != previous, item.encrypted_object_key
            try:
                info = records.describe(key, place, item, self.names.max_object_ttl_ns)
            except Unreadable:
                damaged.append(key)
                continue
            if not is_latest:
                self._past_versions[info.key, info.version] = item.object_version
            # Each write seals its metadata under a new key, so only a copy has the same ciphertext.
            sealed = item.encrypted_metadata_encrypted_key and item.encrypted_metadata
            fingerprint = hashlib.sha256(sealed).digest() if sealed else None
            is_marker = records.is_delete_marker(item)
            versions.append(Version(info, is_marker, is_latest, item.object_version, fingerprint))
        after = None
        if page.more:
            last = page.items[-1]
            version = b"" if last.status == pb.Object.PREFIX else last.object_version[:_VERSION_SIZE]
            after = bytes([len(version)]) + version + (last.encrypted_object_key or b"\0")
        return VersionPage(
            versions, after, prefixes, damaged, len(page.items) - len(versions) - len(prefixes)
        )

    async def list_items(
        self, request: pb.ListObjectsRequest, with_metadata: bool = True
    ) -> pb.ListObjectsResponse:
        request.bucket = self.names.bucket
        request.limit = request.limit or MAX_PAGE_ITEMS
        request.use_object_includes = True
        request.object_includes.metadata = with_metadata

        async def ask_for_less() -> None:
            request.limit = min(request.limit, _ALWAYS_FITS)  # an answer over 4 MiB breaks the connection

        page = await self._satellite.call(request, pb.ListObjectsResponse, urgent=True, recover=ask_for_less)
        if page.more and not _advances(request, page.items):
            raise Unavailable("the satellite's listing does not advance")
        return page

    async def decrypt_names(
        self, folder: PathKey, items: Sequence[pb.ObjectListItem]
    ) -> list[tuple[pb.ObjectListItem, PathKey]]:
        """The items whose names decrypt."""
        decrypted = []
        trail = [folder]  # down to the latest item; neighbours in a listing share most of it
        for count, item in enumerate(items, 1):
            if count % _ITEMS_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            path = item.encrypted_object_key
            names = (path.removesuffix(b"/") if item.status == pb.Object.PREFIX else path).split(b"/")
            try:
                for depth, name in enumerate(names, 1):
                    if depth == len(trail) or trail[depth].encrypted[-1] != name:
                        trail[depth:] = [self.names.decrypt_child(trail[depth - 1], name)]
            except CryptoError:
                continue
            decrypted.append((item, trail[len(names)]))
        return decrypted


def _advances(request: pb.ListObjectsRequest, items: Sequence[pb.ObjectListItem]) -> bool:
    if not items:
        return False
    key, cursor = items[-1].encrypted_object_key, request.encrypted_cursor
    return (
        not cursor or key > cursor or (key == cursor and items[-1].object_version != request.version_cursor)
    )


def just_before(name: bytes) -> bytes:
    """A cursor from which a listing soon reaches this name."""
    return name[:-1] + (bytes([name[-1] - 1]) + b"\xff" if name[-1] else b"")
