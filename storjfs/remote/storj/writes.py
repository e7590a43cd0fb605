"""Storing objects: whole, or as a multipart upload."""

import contextlib
import dataclasses
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import TypeVar, TypeVarTuple

import trio
from cachetools import LRUCache
from google.protobuf.message import Message

from storjfs.crypto.ciphers import Cipher, WrappedKey, random_key
from storjfs.crypto.content import BLOCK_SIZE, SegmentCipher
from storjfs.crypto.metadata import SealedMetadata
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import Metadata, ObjectInfo, PendingUpload, Source
from storjfs.remote.errors import (
    DestinationChanged,
    ObjectNotFound,
    PermissionDenied,
    Rejected,
    RemoteError,
    Throttled,
    Unavailable,
    Unreadable,
    UploadNotFound,
)
from storjfs.remote.storj import creation, records
from storjfs.remote.storj.batching import for_each
from storjfs.remote.storj.budget import Memory
from storjfs.remote.storj.catalog import Catalog
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.options import (
    MAX_EMBEDDED_INLINE_SIZE,
    MAX_INLINE_SIZE,
    MAX_PAGE_ITEMS,
    MAX_PARTS,
    MIN_PART_SIZE,
)
from storjfs.remote.storj.reads import ENCRYPTION
from storjfs.remote.storj.refusals import ExpiryRefused, ReceiptsRefused, TooLongForInline
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.segment_upload import SegmentUpload, buffer_size
from storjfs.wire.pb import metainfo_pb2 as pb

_Args = TypeVarTuple("_Args")
_Result = TypeVar("_Result")

_PART_SEGMENTS = 16
_ABORT_SECONDS = 3
_UPLOADS_REMEMBERED = 4096
_MAX_PENDING_PAGES = 100
_GONE = "the upload has expired, or was committed or aborted"


class Writer:
    """An upload's ID is the nonce of the metadata that it was begun with.

    The satellite's stream ID would not do: it differs from one answer to the next, it is lost with a failed
    batch, and it still commits after an abort.
    """

    def __init__(
        self, satellite: Satellite, catalog: Catalog, nodes: Nodes, memory: Memory, segment_size: int
    ) -> None:
        self._satellite = satellite
        self._catalog = catalog
        self._names = catalog.names
        self._nodes = nodes
        self._memory = memory
        self._segment_size = segment_size
        self._part_segments = max(_PART_SEGMENTS, -(-MIN_PART_SIZE // segment_size))
        self._stream_ids: LRUCache[tuple[bytes, str], bytes] = LRUCache(_UPLOADS_REMEMBERED)
        self._inline_size = MAX_EMBEDDED_INLINE_SIZE if nodes.is_local else MAX_INLINE_SIZE
        self.max_segments = MAX_PARTS * self._part_segments

    async def put(self, key: bytes, source: Source, metadata: Metadata, replaces: str | None) -> ObjectInfo:
        self._check_size(source)
        place = self._names.writable(key)
        sealed = records.seal_pairs(place, metadata)
        record = await self._beginning(
            place,
            sealed,
            metadata,
            lambda begin: self._put(begin, place, source, sealed, replaces),
        )
        return dataclasses.replace(self._catalog.sighted(key, place, record), metadata=dict(metadata))

    async def _put(
        self,
        begin: pb.BeginObjectRequest,
        place: PathKey,
        source: Source,
        sealed: SealedMetadata,
        replaces: str | None,
    ) -> pb.Object:
        # Other clients take a whole number of blocks for a remote segment's, and could not decrypt it.
        if source.size <= self._inline_size and (source.size + Cipher.AES_GCM.tag_size) % BLOCK_SIZE:
            try:
                return await self._put_inline(begin, place, source, sealed, replaces)
            except TooLongForInline:
                self._inline_size = min(MAX_INLINE_SIZE, source.size - 1)
        return await self._repeating(self._put_remote, begin, place, source, sealed, replaces)

    async def _beginning(
        self,
        place: PathKey,
        sealed: SealedMetadata,
        metadata: Metadata,
        send: Callable[[pb.BeginObjectRequest], Awaitable[_Result]],
    ) -> _Result:
        """An expiry that has passed, or that the grant or the bucket forbids, must not cost the content."""
        request = pb.BeginObjectRequest(
            bucket=self._names.bucket,
            encrypted_object_key=place.encrypted_path,
            encryption_parameters=ENCRYPTION,
            **records.metadata_fields(sealed),
        )
        if (expiry := records.expiry_in(metadata)) is not None:
            request.expires_at.CopyFrom(expiry)
            with contextlib.suppress(ExpiryRefused):
                return await send(request)
            request.ClearField("expires_at")
        return await send(request)

    async def _repeating(self, store: Callable[[*_Args], Awaitable[_Result]], *args: *_Args) -> _Result:
        """Receipts for small pieces go unchecked until the satellite refuses one. See `SegmentUpload`."""
        try:
            return await store(*args)
        except ReceiptsRefused:
            self._nodes.receipts_doubted = True
            return await store(*args)

    async def _put_inline(
        self,
        begin: pb.BeginObjectRequest,
        place: PathKey,
        source: Source,
        sealed: SealedMetadata,
        replaces: str | None,
    ) -> pb.Object:
        async def recover() -> pb.CommitObjectResponse | None:
            committed = await self._committed(place, sealed)
            if committed is None:
                await self._abort_begun(place, sealed)
            return committed

        segment = await self._inline_segment(place, b"", pb.SegmentPosition(), source)
        requests = [begin, segment, _commit_request(b"", sealed, creation.if_none_match(replaces))]
        try:
            record: pb.Object = (await self._satellite.run(requests, shared=True, recover=recover))[-1].object
            return record
        except DestinationChanged:
            if not await creation.shows_nothing(self._catalog, place):
                raise
        segment.stream_id = await self._begin(begin, place, sealed)
        async with self._aborted_on_failure(place, segment.stream_id):
            return await self._commit_whole(place, segment.stream_id, segment, sealed, replaces)

    async def _put_remote(
        self,
        begin: pb.BeginObjectRequest,
        place: PathKey,
        source: Source,
        sealed: SealedMetadata,
        replaces: str | None,
    ) -> pb.Object:
        cipher = SegmentCipher(random_key(), 0, 0)
        size = cipher.encrypted_size(source.size)
        first = [begin, pb.BeginSegmentRequest(position=pb.SegmentPosition(), max_order_limit=size)]
        async with contextlib.AsyncExitStack() as stack:
            # Memory comes first, since order limits would age while we waited for it.
            async with self._memory.for_upload(buffer_size(size)) as buffer:
                begun, segment = await self._satellite.run(
                    first, shared=True, recover=lambda: self._abort_begun(place, sealed)
                )
                await stack.enter_async_context(self._aborted_on_failure(place, begun.stream_id))
                stored = await SegmentUpload(self._satellite, self._nodes, segment).send(
                    cipher, source, buffer
                )
            return await self._commit_whole(
                place, begun.stream_id, _with_key(stored, cipher, place), sealed, replaces
            )

    async def _commit_whole(
        self, place: PathKey, stream_id: bytes, segment: Message, sealed: SealedMetadata, replaces: str | None
    ) -> pb.Object:
        """The only segment travels with the commit, so an abort from elsewhere finds none to spoil."""

        tries = itertools.count()

        async def send(condition: list[str]) -> pb.Object:
            is_stored = next(tries) and condition  # by a try that was refused a moment ago
            requests = [*([] if is_stored else [segment]), _commit_request(stream_id, sealed, condition)]
            responses = await self._satellite.run(
                requests, shared=True, recover=lambda: self._committed(place, sealed)
            )
            record: pb.Object = responses[-1].object
            return record

        try:
            return await creation.publish(self._catalog, place, replaces, send)
        except ObjectNotFound as error:
            raise Unavailable("the upload was aborted by another client, and must be repeated") from error

    @contextlib.asynccontextmanager
    async def _aborted_on_failure(self, place: PathKey, stream_id: bytes) -> AsyncIterator[None]:
        try:
            yield
        except BaseException:
            if self._satellite.traffic.online:
                with trio.move_on_after(_ABORT_SECONDS, shield=True), contextlib.suppress(RemoteError):
                    await self._abort(place, stream_id)
            raise

    async def begin_upload(self, key: bytes, metadata: Metadata) -> str:
        place = self._names.writable(key)
        sealed = records.seal_pairs(place, metadata)
        upload_id = sealed.key.nonce.hex()
        self._stream_ids[key, upload_id] = await self._beginning(
            place, sealed, metadata, lambda request: self._begin(request, place, sealed)
        )
        return upload_id

    async def _begin(self, request: pb.BeginObjectRequest, place: PathKey, sealed: SealedMetadata) -> bytes:
        begun = await self._satellite.call(
            request, pb.BeginObjectResponse, shared=True, recover=lambda: self._abort_begun(place, sealed)
        )
        return begun.stream_id

    async def put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        self._check_size(source)
        await self._repeating(self._put_segment, key, upload_id, index, source)

    async def _put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        place, position = self._names.locate(key), self.position(index)
        stream_id = await self.stream_id(key, upload_id)
        if source.size <= MAX_INLINE_SIZE:
            request = await self._inline_segment(place, stream_id, position, source)
            await self._add_segment(key, upload_id, request)
            return
        cipher = SegmentCipher(random_key(), position.part_number, position.index)
        size = cipher.encrypted_size(source.size)
        async with self._memory.for_upload(buffer_size(size)) as buffer:
            begin = pb.BeginSegmentRequest(stream_id=stream_id, position=position, max_order_limit=size)
            with as_upload():
                begun = await self._satellite.call(begin, pb.BeginSegmentResponse, shared=True)
            stored = await SegmentUpload(self._satellite, self._nodes, begun).send(cipher, source, buffer)
        await self._add_segment(key, upload_id, _with_key(stored, cipher, place))

    async def _add_segment(self, key: bytes, upload_id: str, request: Message) -> None:
        """Finds out about an abort now, while the caller may still have every byte to start again with."""

        async def store() -> None:
            await self._satellite.run([request], shared=True)

        async def check() -> None:
            with contextlib.suppress(Throttled, Unavailable):  # not worth a segment: the commit checks again
                await self._confirmed_stream_id(key, upload_id)

        with as_upload():
            await for_each(lambda step: step(), [store, check], 2)

    async def commit_upload(
        self, key: bytes, upload_id: str, metadata: Metadata, replaces: str | None
    ) -> ObjectInfo:
        place = self._names.locate(key)
        sealed = records.seal_pairs(place, metadata)

        async def recover() -> pb.CommitObjectResponse | None:
            if committed := await self._committed(place, sealed):
                return committed
            try:
                await self._confirmed_stream_id(key, upload_id)
            except UploadNotFound:
                if committed := await self._committed(place, sealed):  # the request was only late
                    return committed
                raise
            return None

        async def send(condition: list[str]) -> pb.CommitObjectResponse:
            request = _commit_request(await self._confirmed_stream_id(key, upload_id), sealed, condition)
            return await self._satellite.call(request, pb.CommitObjectResponse, urgent=True, recover=recover)

        with as_upload():
            committed = await creation.publish(self._catalog, place, replaces, send)
        self._stream_ids.pop((key, upload_id), None)
        info = self._catalog.sighted(key, place, committed.object)
        return dataclasses.replace(info, metadata=dict(metadata))

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        with contextlib.suppress(UploadNotFound):
            stream_id = await self.stream_id(key, upload_id)
            try:
                await self._abort(self._names.locate(key), stream_id)
            finally:
                self._stream_ids.pop((key, upload_id), None)

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        place = self._names.locate(key)
        uploads = []
        for item in await self._pending(place):
            with contextlib.suppress(Unreadable):
                uploads.append(PendingUpload(_upload_id(item), records.open_metadata(place, item)[0].pairs))
        return uploads

    async def stream_id(self, key: bytes, upload_id: str) -> bytes:
        return self._stream_ids.get((key, upload_id)) or await self._confirmed_stream_id(key, upload_id)

    async def _confirmed_stream_id(self, key: bytes, upload_id: str) -> bytes:
        """Storj commits an aborted upload too, but never repairs the segments from before the abort."""
        try:
            pending = {_upload_id(item): item for item in await self._pending(self._names.locate(key))}
        except PermissionDenied:
            if known := self._stream_ids.get((key, upload_id)):  # a grant that cannot list has to trust it
                return known
            raise
        if upload_id not in pending:
            self._stream_ids.pop((key, upload_id), None)
            raise UploadNotFound(_GONE)
        # The ID also says whether the commit adds a version, and versioning may have been turned on since.
        stream_id = self._stream_ids[key, upload_id] = pending[upload_id].stream_id
        return stream_id

    def position(self, index: int) -> pb.SegmentPosition:
        if not 0 <= index < self.max_segments:
            raise Rejected(f"an object can have at most {self.max_segments} segments")
        part, within = divmod(index, self._part_segments)
        return pb.SegmentPosition(part_number=part + 1, index=within)  # S3 clients count parts from 1

    def _check_size(self, source: Source) -> None:
        if source.size > self._segment_size:
            raise Rejected(f"{source.size} bytes do not fit in one segment of {self._segment_size}")

    async def _inline_segment(
        self, place: PathKey, stream_id: bytes, position: pb.SegmentPosition, source: Source
    ) -> pb.MakeInlineSegmentRequest:
        plain = bytearray(source.size)
        if plain:
            source.read_into(0, memoryview(plain))  # a thread would cost more than so short a read
        cipher = SegmentCipher(random_key(), position.part_number, position.index)
        wrapped = WrappedKey.wrap(cipher.key, place.content_key)
        encrypted = cipher.encrypt_inline(bytes(plain))
        await trio.sleep(self._nodes.bandwidth.delay(size := len(encrypted)))
        self._satellite.traffic.bytes_sent += size
        return pb.MakeInlineSegmentRequest(
            stream_id=stream_id,
            position=position,
            encrypted_key=wrapped.encrypted,
            encrypted_key_nonce=wrapped.nonce,
            encrypted_inline_data=encrypted,
            plain_size=len(plain),
        )

    async def _committed(self, place: PathKey, sealed: SealedMetadata) -> pb.CommitObjectResponse | None:
        record = await self._catalog.written_with(place, sealed.key)
        return None if record is None else pb.CommitObjectResponse(object=record)

    async def _abort_begun(self, place: PathKey, sealed: SealedMetadata) -> None:
        """Clear away an upload whose stream ID was lost. Without the right to, leave it to expire."""
        with contextlib.suppress(PermissionDenied):
            for item in await self._pending(place):
                if item.encrypted_metadata_nonce == sealed.key.nonce:
                    await self._abort(place, item.stream_id)

    async def _abort(self, place: PathKey, stream_id: bytes) -> None:
        request = pb.BeginDeleteObjectRequest(
            bucket=self._names.bucket,
            encrypted_object_key=place.encrypted_path,
            status=pb.Object.UPLOADING,
            stream_id=stream_id,
        )
        with contextlib.suppress(ObjectNotFound):
            await self._satellite.call(request, pb.BeginDeleteObjectResponse)

    async def _pending(self, place: PathKey) -> list[pb.ObjectListItem]:
        request = pb.ListPendingObjectStreamsRequest(
            bucket=self._names.bucket, encrypted_object_key=place.encrypted_path, limit=MAX_PAGE_ITEMS // 4
        )
        items: list[pb.ObjectListItem] = []
        for _ in range(_MAX_PENDING_PAGES):
            page = await self._satellite.call(request, pb.ListPendingObjectStreamsResponse)
            items += page.items
            if not page.more or not page.items:
                break
            request.stream_id_cursor = items[-1].stream_id
        return items


@contextlib.contextmanager
def as_upload() -> Iterator[None]:
    """To the satellite, a pending upload is an object like any other."""
    try:
        yield
    except ObjectNotFound as error:
        raise UploadNotFound(_GONE) from error


def _upload_id(item: pb.ObjectListItem) -> str:
    nonce = item.encrypted_metadata_nonce
    return nonce.hex() if any(nonce) else records.version_of(item)  # other clients begin without metadata


def _commit_request(stream_id: bytes, sealed: SealedMetadata, condition: list[str]) -> pb.CommitObjectRequest:
    return pb.CommitObjectRequest(
        stream_id=stream_id, if_none_match=condition, **records.metadata_fields(sealed)
    )


def _with_key(request: pb.CommitSegmentRequest, cipher: SegmentCipher, place: PathKey) -> Message:
    wrapped = WrappedKey.wrap(cipher.key, place.content_key)
    request.encrypted_key, request.encrypted_key_nonce = wrapped.encrypted, wrapped.nonce
    return request
