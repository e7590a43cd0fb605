"""Reading ranges of objects, and of segments that are not committed yet."""

import functools
from collections.abc import Awaitable, Callable

import trio

from storjfs.crypto.ciphers import Cipher, WrappedKey
from storjfs.crypto.content import BLOCK_SIZE, SegmentCipher
from storjfs.crypto.erasure import MAX_PIECES
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import Deliver
from storjfs.remote.errors import ObjectNotFound, Rejected, Unreadable
from storjfs.remote.storj import records
from storjfs.remote.storj.batching import for_each
from storjfs.remote.storj.budget import Memory
from storjfs.remote.storj.catalog import Catalog
from storjfs.remote.storj.destination import Destination, Parts
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.peeks import MAX_PEEK_SIZE, Peeks
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.segment_download import SegmentDownload
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import ENC_AESGCM, EncryptionParameters

ENCRYPTION = EncryptionParameters(cipher_suite=ENC_AESGCM, block_size=BLOCK_SIZE)

# Offered every node, short reads can reuse connections. Long ones keep to the satellite's few, since each
# limit counts against the quota until it is settled.
_SHORT_RANGE = 8 << 20
_SEGMENTS_AT_ONCE = 4
_SEGMENTS_LISTED = 64
_OUTSIDE = "the range to read does not lie within the object"


class Reader:
    def __init__(
        self, satellite: Satellite, catalog: Catalog, nodes: Nodes, memory: Memory, nursery: trio.Nursery
    ) -> None:
        self._satellite = satellite
        self._catalog = catalog
        self._nodes = nodes
        self._memory = memory
        self._peeks = Peeks(nursery, functools.partial(self._download_object, nodes=MAX_PIECES))

    async def read(self, key: bytes, version: str, offset: int, length: int) -> memoryview:
        if offset < 0 or length < 0:
            raise Rejected(_OUTSIDE)
        whole = self._memory.for_result(length)
        await self._read_into(key, version, offset, Destination.of(whole))
        return whole

    async def read_in_parts(
        self, key: bytes, version: str, offset: int, length: int, part_size: int, deliver: Deliver
    ) -> None:
        if offset < 0 or length < 0:
            raise Rejected(_OUTSIDE)
        parts = Parts(length, part_size, self._memory.for_result, deliver)
        try:
            await self._read_into(key, version, offset, Destination(parts, 0, length))
        finally:
            await parts.await_deliveries()

    async def read_pending(
        self, place: PathKey, stream_id: bytes, position: pb.SegmentPosition, offset: int, length: int
    ) -> bytearray:
        async def ask(nodes: int = 0) -> pb.DownloadSegmentResponse:
            request = pb.DownloadSegmentRequest(
                stream_id=stream_id, cursor_position=position, desired_nodes=nodes
            )
            return await self._satellite.call(request, pb.DownloadSegmentResponse, urgent=True)

        segment = await ask()
        if offset < 0 or not 0 <= length <= segment.plain_size - offset:
            raise Rejected(_OUTSIDE)
        out = bytearray(length)
        if length:
            await self._read_segment(
                place, ENCRYPTION, position, segment, offset, Destination.of(memoryview(out)), ask
            )
        return out

    async def _read_into(self, key: bytes, version: str, offset: int, out: Destination) -> None:
        """Each segment gets a DownloadObject of its own: DownloadSegment would be charged for all of it."""
        place = self._catalog.names.locate(key)
        while out:
            if offset and len(out) <= MAX_PEEK_SIZE:
                found = await self._peeks.limits_for(key, version, offset, len(out))
            else:
                nodes = MAX_PIECES if offset and len(out) <= _SHORT_RANGE else 0
                found = await self._download_object(key, version, offset, len(out), nodes)
            if not found.object.plain_size:
                done = await self._read_unsized(place, found.object, offset, out)
            elif offset + len(out) > found.object.plain_size:
                raise Rejected(_OUTSIDE)
            else:
                done = await self._read_listed(key, version, found, offset, out)
            offset, out = offset + done, out[done:]

    async def _read_listed(
        self, key: bytes, version: str, found: pb.DownloadObjectResponse, offset: int, out: Destination
    ) -> int:
        """Read the segments that `found` lists. Returns how much of `out` they fill."""
        spans, done = [], 0
        for item in found.segment_list.items:
            end = min(item.plain_offset + item.plain_size - offset, len(out))
            if item.plain_offset <= offset + done and end > done:
                spans.append((done, end))
                done = end
        first = found.segment_download[0] if found.segment_download else None
        if (
            first is None
            or not spans
            or not 0 <= offset - first.plain_offset <= first.plain_size - spans[0][1]
        ):
            raise Unreadable("the satellite's record of the object's segments has a gap")

        async def ask_again(nodes: int) -> pb.DownloadSegmentResponse:
            again = await self._download_object(key, version, offset, spans[0][1], nodes)
            return again.segment_download[0] if again.segment_download else pb.DownloadSegmentResponse()

        async def read_span(span: tuple[int, int]) -> None:
            start, end = span
            if start:
                return await self._read_into(key, version, offset + start, out[start:end])
            place, encryption = self._catalog.names.locate(key), found.object.encryption_parameters
            within = offset - first.plain_offset
            return await self._read_segment(
                place, encryption, first.position, first, within, out[:end], ask_again
            )

        await for_each(read_span, spans, _SEGMENTS_AT_ONCE)
        return done

    async def _read_unsized(self, place: PathKey, record: pb.Object, offset: int, out: Destination) -> int:
        """Read from one segment of an object so old that only its encrypted metadata records any sizes."""
        metadata, size = records.open_metadata(place, record)
        if offset + len(out) > size:
            raise Rejected(_OUTSIDE)
        segment_size = metadata.segment_size if metadata.segment_size > 0 else size
        index, within = divmod(offset, segment_size)
        position, out = pb.SegmentPosition(index=index), out[: segment_size - within]

        async def ask(nodes: int = 0) -> pb.DownloadSegmentResponse:
            request = pb.DownloadSegmentRequest(
                stream_id=record.stream_id, cursor_position=position, desired_nodes=nodes
            )
            return await self._satellite.call(request, pb.DownloadSegmentResponse, urgent=True)

        await self._read_segment(place, record.encryption_parameters, position, await ask(), within, out, ask)
        return len(out)

    async def _download_object(
        self, key: bytes, version: str, offset: int, length: int, nodes: int = 0
    ) -> pb.DownloadObjectResponse:
        request = pb.DownloadObjectRequest(
            bucket=self._catalog.names.bucket,
            encrypted_object_key=self._catalog.names.locate(key).encrypted_path,
            range=pb.Range(start_limit=pb.RangeStartLimit(plain_start=offset, plain_limit=offset + length)),
            limit=_SEGMENTS_LISTED,
            desired_nodes=nodes,
            object_version=self._catalog.known_past_version(key, version),
        )
        try:
            found = await self._satellite.call(request, pb.DownloadObjectResponse, urgent=True, shared=True)
            if records.version_of(found.object) == version:
                return found
        except ObjectNotFound:
            pass
        request.object_version = await self._catalog.find_past_version(key, version)
        found = await self._satellite.call(request, pb.DownloadObjectResponse, urgent=True)
        if records.version_of(found.object) != version:
            raise ObjectNotFound("the object was replaced or deleted")
        return found

    async def _read_segment(
        self,
        place: PathKey,
        encryption: EncryptionParameters,
        position: pb.SegmentPosition,
        segment: pb.DownloadSegmentResponse,
        offset: int,
        out: Destination,
        ask_again: Callable[[int], Awaitable[pb.DownloadSegmentResponse]],
    ) -> None:
        traffic = self._satellite.traffic
        try:
            suite = Cipher.from_wire(encryption.cipher_suite)
            key = WrappedKey(segment.encrypted_key, segment.encrypted_key_nonce).unwrap(
                place.content_key, suite
            )
            block_size = encryption.block_size or BLOCK_SIZE
            cipher = SegmentCipher(key, position.part_number, position.index, suite, block_size)
            if segment.addressed_limits:
                download = SegmentDownload(self._nodes, traffic, segment, cipher, offset, out, ask_again)
                return await download.run(self._memory)
            plain = cipher.decrypt_inline(segment.encrypted_inline_data)[offset : offset + len(out)]
        except CryptoError as error:
            raise Unreadable(records.UNDECRYPTABLE) from error
        if len(plain) != len(out):
            raise Unreadable("a segment is shorter than the satellite says")
        out.write(plain)
        traffic.bytes_fetched += (size := len(segment.encrypted_inline_data))
        return await trio.sleep(self._nodes.bandwidth.delay(size))
