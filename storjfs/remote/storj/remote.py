"""One bucket under one prefix, as a `Remote`."""

import contextlib
import dataclasses
from collections.abc import Sequence
from urllib.parse import quote

import trio

from storjfs.crypto import keys
from storjfs.crypto.identity import node_id_to_text
from storjfs.crypto.macaroon import Operation
from storjfs.remote.base import (
    Deliver,
    Metadata,
    ObjectInfo,
    Page,
    PendingUpload,
    Source,
    Traffic,
    Traits,
    VersionPage,
)
from storjfs.remote.errors import RemoteError
from storjfs.remote.storj import records
from storjfs.remote.storj.buckets import Buckets
from storjfs.remote.storj.catalog import Catalog
from storjfs.remote.storj.changes import Changer
from storjfs.remote.storj.deletes import Deleter
from storjfs.remote.storj.links import Links
from storjfs.remote.storj.names import Names
from storjfs.remote.storj.options import MAX_MOVE_SEGMENTS, MAX_PAGE_ITEMS
from storjfs.remote.storj.reads import Reader
from storjfs.remote.storj.refusals import UnknownCall
from storjfs.remote.storj.writes import Writer, as_upload
from storjfs.wire.pb import chunked_move_pb2 as chunked


class StorjRemote:
    def __init__(self, links: Links, buckets: Buckets, names: Names, segment_size: int) -> None:
        satellite = links.satellite
        self._links = links
        self._names = names
        self._catalog = Catalog(satellite, buckets, names, self._notice_size)
        self._reader = Reader(satellite, self._catalog, links.downloads, links.memory, links.nursery)
        self._writer = Writer(satellite, self._catalog, links.uploads, links.memory, segment_size)
        self._deleter = Deleter(satellite, self._catalog, links.nursery)
        self._changer = Changer(satellite, self._catalog, self._deleter)
        # Only our own server speaks gRPC. Any other satellite is asked once a long object turns up.
        self._knows_move_limit = links.address.grpc
        place = quote(names.bucket + b"/" + names.prefix)
        self._traits = Traits(
            identity=f"storj:{node_id_to_text(links.address.node_id)}/{place}",
            segment_size=segment_size,
            max_segments=self._writer.max_segments,
            max_move_segments=self._writer.max_segments if links.address.grpc else MAX_MOVE_SEGMENTS,
            enforces_replaces=False,
            checks_deletes=names.may_list,
            is_local=links.downloads.is_local,
        )

    @property
    def traits(self) -> Traits:
        return self._traits

    @property
    def traffic(self) -> Traffic:
        """Shared by the project's remotes. Bytes are those of content, with its redundancy."""
        return self._links.satellite.traffic

    def wrapping_key(self) -> bytes:
        return keys.derive(self._names.root.key, b"storjfs:wrapping-key")

    def check_write(self, key: bytes, metadata: Metadata) -> None:
        if not self._names.surely_allows(Operation.WRITE, key):
            self._names.writable(key)
        if not records.surely_fits(metadata):
            records.seal_pairs(self._names.locate(key), metadata)

    def check_delete(self, key: bytes) -> None:
        if not self._names.surely_allows(Operation.DELETE, key):
            self._names.require(Operation.DELETE, self._names.locate(key))

    async def list_page(
        self,
        prefix: bytes,
        *,
        recursive: bool = False,
        cursor: bytes | None = None,
        limit: int = MAX_PAGE_ITEMS,
    ) -> Page:
        return await self._catalog.list_page(prefix, recursive, cursor, limit)

    async def stat(self, key: bytes) -> ObjectInfo:
        return await self._catalog.stat(key)

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        return await self._catalog.versions(prefix, cursor)

    async def read(self, key: bytes, version: str, offset: int, length: int) -> memoryview:
        await trio.lowlevel.checkpoint()
        return await self._reader.read(key, version, offset, length)

    async def read_in_parts(
        self, key: bytes, version: str, offset: int, length: int, part_size: int, deliver: Deliver
    ) -> None:
        await trio.lowlevel.checkpoint()
        await self._reader.read_in_parts(key, version, offset, length, part_size, deliver)

    async def put(self, key: bytes, source: Source, metadata: Metadata, replaces: str | None) -> ObjectInfo:
        return await self._writer.put(key, source, metadata, replaces)

    async def begin_upload(self, key: bytes, metadata: Metadata) -> str:
        return await self._writer.begin_upload(key, metadata)

    async def put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        self._notice_size(index * self._traits.segment_size + source.size)
        await self._writer.put_segment(key, upload_id, index, source)

    async def read_segment(
        self, key: bytes, upload_id: str, index: int, offset: int, length: int
    ) -> bytearray:
        place, position = self._names.locate(key), self._writer.position(index)
        stream_id = await self._writer.stream_id(key, upload_id)
        with as_upload():
            return await self._reader.read_pending(place, stream_id, position, offset, length)

    async def commit_upload(
        self, key: bytes, upload_id: str, metadata: Metadata, replaces: str | None
    ) -> ObjectInfo:
        return await self._writer.commit_upload(key, upload_id, metadata, replaces)

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        await self._writer.abort_upload(key, upload_id)

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        return await self._writer.pending_uploads(key)

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        return await self._changer.move(key, version, new_key, replaces)

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        return await self._changer.copy(key, version, new_key, replaces)

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> Sequence[RemoteError | None]:
        results: list[RemoteError | None] = []
        for start in range(0, len(objects), MAX_PAGE_ITEMS):
            results += await self._deleter.delete_many(objects[start : start + MAX_PAGE_ITEMS])
            if not self.traffic.online:
                return results + [results[-1]] * (len(objects) - len(results))
        return results

    async def set_metadata(self, key: bytes, version: str, metadata: Metadata) -> ObjectInfo:
        return await self._changer.set_metadata(key, version, metadata)

    def _notice_size(self, size: int) -> None:
        if not self._knows_move_limit and size > MAX_MOVE_SEGMENTS * self._traits.segment_size:
            self._knows_move_limit = True
            self._links.nursery.start_soon(self._learn_move_limit)

    async def _learn_move_limit(self) -> None:
        try:
            with contextlib.suppress(UnknownCall):
                await self._links.satellite.call(chunked.DescribeRequest(), chunked.DescribeResponse)
                self._traits = dataclasses.replace(self._traits, max_move_segments=self._traits.max_segments)
        except RemoteError:
            self._knows_move_limit = False
