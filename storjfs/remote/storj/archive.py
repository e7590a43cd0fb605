"""A Storj bucket as an `Archive`.

A move takes a version out of one key's history and puts it, with its old date, on top of another's. So where
versions are kept, both folders get a record first. Whether the move then took place shows in the versions.
"""

import dataclasses
import logging
from collections.abc import Sequence
from functools import partial
from weakref import WeakValueDictionary

from storjfs.remote.base import Metadata, ObjectInfo, Page, UnfinishedUpload, Version, VersionPage
from storjfs.remote.errors import (
    ObjectNotFound,
    PermissionDenied,
    QuotaExceeded,
    Rejected,
    RemoteError,
    Unavailable,
)
from storjfs.remote.history import records
from storjfs.remote.storj.batching import Batcher, for_each
from storjfs.remote.storj.buckets import Buckets, Versioning
from storjfs.remote.storj.links import Links
from storjfs.remote.storj.names import Names, listing_prefix
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.remote.storj.remote import StorjRemote
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.signed import time_ns

log = logging.getLogger(__name__)

_MAX_UPLOADS = 200_000  # that are gathered in memory
_MAX_SEGMENT_PAGES = 1000  # of one upload
_UPLOADS_AT_ONCE = 16
_MOVES_PER_RECORD = 100

_Events = Sequence[records.Event]


class StorjArchive(StorjRemote):
    def __init__(self, links: Links, buckets: Buckets, names: Names, segment_size: int) -> None:
        super().__init__(links, buckets, names, segment_size)
        self._buckets = buckets
        self._recorders: WeakValueDictionary[bytes, Batcher[_Events, None]] = WeakValueDictionary()

    def check_write(self, key: bytes, metadata: Metadata) -> None:
        if records.is_record_key(key):
            raise Rejected(f"storjfs keeps the name {records.RECORD_NAME.decode()} for itself")
        super().check_write(key, metadata)

    async def list_page(
        self,
        prefix: bytes,
        *,
        recursive: bool = False,
        cursor: bytes | None = None,
        limit: int = MAX_PAGE_ITEMS,
    ) -> Page:
        page = await super().list_page(prefix, recursive=recursive, cursor=cursor, limit=limit)
        return dataclasses.replace(
            page, objects=[each for each in page.objects if not records.is_record(each)]
        )

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        seen = self._catalog.sightings.get(key)
        if key != new_key and ((seen and seen.is_versioned) or await self._catalog.keeps_history()):
            created_us, size = (int(part, 16) for part in version.split("-"))
            arrival = records.Arrival(new_key, version)
            departure = records.Departure(key, version, created_us * 1000, size, new_key)
            try:
                if records.folder_of(key) == records.folder_of(new_key):
                    await self._record(arrival, departure)
                else:  # in this order there is no time at which the file had neither name
                    await self._record(arrival)
                    await self._record(departure)
            except (QuotaExceeded, PermissionDenied, Rejected) as error:  # none of them need stop a move
                log.warning("A rename is missing from the bucket's history: %s", error)
        return await super().move(key, version, new_key, replaces)

    async def _record(self, *events: records.Event) -> None:
        """Moves that wait together share a record: Storj takes only one upload a second to a key."""
        folder = records.folder_of(events[0].key)
        fresh = Batcher(self._links.nursery, partial(self._write_record, folder), 1, _MOVES_PER_RECORD)
        await self._recorders.setdefault(folder, fresh).submit(events)

    async def _write_record(self, folder: bytes, moves: Sequence[_Events]) -> list[None]:
        await records.write(self, folder, [event for events in moves for event in events])
        return [None] * len(moves)

    async def keeps_versions(self) -> bool:
        bucket = self._names.bucket.decode(errors="surrogateescape")
        if not await self._catalog.keeps_history(max_age=0):  # which also brings the cache up to date
            return False
        return await self._buckets.get_versioning(bucket) is Versioning.ENABLED

    async def versions_in(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        return await self._catalog.versions(prefix, cursor, recursive=False)

    async def erase(self, versions: Sequence[Version]) -> Sequence[RemoteError | None]:
        if not all(version.store_id for version in versions):  # the request would delete the current one
            raise Rejected("the satellite does not name its versions")
        locate = self._names.locate
        return await self._deleter.erase([(locate(v.info.key).encrypted_path, v.store_id) for v in versions])

    async def unfinished_uploads(self, prefix: bytes) -> Sequence[UnfinishedUpload]:
        folder = self._names.folder(prefix)
        request = pb.ListObjectsRequest(
            encrypted_prefix=listing_prefix(folder), recursive=True, status=pb.Object.UPLOADING
        )
        streams: dict[bytes, bytes] = {}
        while True:
            page = await self._catalog.list_items(request, with_metadata=False)
            for item, place in await self._catalog.decrypt_names(folder, page.items):
                streams[item.stream_id] = self._names.key_of(place)
            if not page.more:
                break
            if len(streams) > _MAX_UPLOADS:
                raise Rejected(f"there are more than {_MAX_UPLOADS:,} unfinished uploads")
            request.encrypted_cursor = page.items[-1].encrypted_object_key
            request.version_cursor = page.items[-1].object_version
        uploads = []

        async def measure(stream_id: bytes) -> None:
            try:
                size = sum(segment.plain_size for segment in await self._segments(stream_id))
            except ObjectNotFound:
                return  # it has ended meanwhile
            uploads.append(UnfinishedUpload(streams[stream_id], size))

        await for_each(measure, list(streams), _UPLOADS_AT_ONCE)
        return uploads

    async def finished_ns(self, version: Version) -> int:
        try:
            record = await self._catalog.get(self._names.locate(version.info.key), version.store_id)
            segments = await self._segments(record.stream_id)
        except (ObjectNotFound, PermissionDenied):  # gone meanwhile, or a grant that may only list
            segments = []
        return max([version.info.created_ns, *(time_ns(each, "created_at") or 0 for each in segments)])

    async def _segments(self, stream_id: bytes) -> list[pb.SegmentListItem]:
        request = pb.ListSegmentsRequest(stream_id=stream_id, cursor_position=pb.SegmentPosition())
        segments: list[pb.SegmentListItem] = []
        for _ in range(_MAX_SEGMENT_PAGES):
            page = await self._links.satellite.call(request, pb.ListSegmentsResponse)
            segments += page.items
            if not page.more or not page.items:
                return segments
            request.cursor_position.CopyFrom(page.items[-1].position)
        raise Unavailable("the satellite's list of segments does not end")
