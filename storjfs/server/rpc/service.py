"""From a request's bytes to its handler and back, alone or in a batch, the same for DRPC and gRPC."""

import functools
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

import trio
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from storjfs.server import limits
from storjfs.server.access import Caller, Gatekeeper
from storjfs.server.collector import Collector
from storjfs.server.errors import disk_full, invalid
from storjfs.server.rpc import buckets, deletes, downloads, listings, locks, moves, project, uploads
from storjfs.server.satellite import Satellite
from storjfs.wire.channel import CHUNKED_MOVE, METAINFO, UnaryHandler
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.frames import MAX_PACKET_SIZE, varint
from storjfs.wire.pb import chunked_move_pb2
from storjfs.wire.pb import metainfo_pb2 as pb

Handler = Callable[[Satellite, Caller, Any], Message]

_METAINFO: dict[str, Handler] = {
    "ProjectInfo": project.project_info,
    "RevokeAPIKey": project.revoke_api_key,
    "CreateBucket": buckets.create_bucket,
    "GetBucket": buckets.get_bucket,
    "DeleteBucket": buckets.delete_bucket,
    "ListBuckets": buckets.list_buckets,
    "SetBucketAttribution": buckets.set_bucket_attribution,
    "GetBucketVersioning": buckets.get_bucket_versioning,
    "SetBucketVersioning": buckets.set_bucket_versioning,
    "SetBucketObjectLockConfiguration": locks.set_bucket_configuration,
    "SetObjectLegalHold": locks.set_legal_hold,
    "BeginObject": uploads.begin_object,
    "BeginSegment": uploads.begin_segment,
    "RetryBeginSegmentPieces": uploads.retry_begin_segment_pieces,
    "CommitSegment": uploads.commit_segment,
    "MakeInlineSegment": uploads.make_inline_segment,
    "CommitObject": uploads.commit_object,
    "UpdateObjectMetadata": uploads.update_object_metadata,
    "GetObject": downloads.get_object,
    "DownloadObject": downloads.download_object,
    "ListSegments": downloads.list_segments,
    "DownloadSegment": downloads.download_segment,
    "ListObjects": listings.list_objects,
    "ListPendingObjectStreams": listings.list_pending_object_streams,
    "BeginMoveObject": moves.begin_move_object,
    "FinishMoveObject": moves.finish_move_object,
    "BeginCopyObject": moves.begin_copy_object,
    "FinishCopyObject": moves.finish_copy_object,
    "BeginDeleteObject": deletes.begin_delete_object,
    "BeginDeleteSegment": deletes.begin_delete_segment,
    "FinishDeleteSegment": deletes.finish_delete_segment,
    "FinishDeleteObject": deletes.finish_delete_object,
    "DeleteObjects": deletes.delete_objects,
}
_CHUNKED_MOVE: dict[str, Handler] = {
    "Describe": moves.describe_chunked,
    "Begin": moves.begin_chunked,
    "ListKeys": moves.list_keys,
    "StageKeys": moves.stage_keys,
    "Finish": moves.finish_chunked,
}
_NEVER_THROTTLED = (
    pb.BeginSegmentRequest,
    pb.RetryBeginSegmentPiecesRequest,
    pb.CommitSegmentRequest,
    pb.CommitObjectRequest,
)
_FREES_AT_ONCE = (pb.FinishDeleteSegmentRequest, pb.FinishDeleteObjectRequest)
# These change nothing, so they need no transaction.
_READS = {
    downloads.get_object,
    downloads.download_object,
    downloads.download_segment,
    listings.list_objects,
    listings.list_pending_object_streams,
}
_WRAPPING = 8  # what CompressedBatch adds
_BATCH_TURN_SECONDS = 0.02  # of CPU time, then other calls get their turn. Each turn is a write to the log.


@dataclass(frozen=True, slots=True)
class Method:
    rpc: str
    request_type: type[Message]
    handler: Handler


def _methods(prefix: str, service: Any, handlers: dict[str, Handler]) -> list[Method]:
    return [
        Method(prefix + name, GetMessageClass(service.methods_by_name[name].input_type), handler)
        for name, handler in handlers.items()
    ]


_METAINFO_METHODS = _methods(METAINFO, pb.DESCRIPTOR.services_by_name["Metainfo"], _METAINFO)
_MOVE_METHODS = _methods(
    CHUNKED_MOVE, chunked_move_pb2.DESCRIPTOR.services_by_name["ChunkedMove"], _CHUNKED_MOVE
)
_BY_REQUEST_TYPE = {method.request_type: method for method in _METAINFO_METHODS}
_ID_FIELDS: dict[type, list[str]] = {
    kind: [name for name in ("stream_id", "segment_id") if name in kind.DESCRIPTOR.fields_by_name]
    for kind in _BY_REQUEST_TYPE
} | {pb.BeginDeleteObjectRequest: []}
_GIVES_STREAM = {pb.BeginObjectResponse, pb.BeginDeleteObjectResponse}
_GIVES_OBJECT = {pb.GetObjectResponse, pb.DownloadObjectResponse}
_GIVES_SEGMENT = {pb.BeginSegmentResponse, pb.RetryBeginSegmentPiecesResponse, pb.BeginDeleteSegmentResponse}


def _tag(field: Any) -> bytes:
    """What precedes a field that holds a message, on the wire."""
    return varint(field.number << 3 | 2)


_RESPONSES_TAG = _tag(pb.BatchResponse.DESCRIPTOR.fields_by_name["responses"])
_SLOT_TAGS = {field.name: _tag(field) for field in pb.BatchResponseItem.DESCRIPTOR.fields}


class _BatchAnswer:
    """The responses so far, and the latest IDs in them, which an empty ID stands for."""

    def __init__(self) -> None:
        self.stream_id = self.segment_id = b""
        self.serialized = bytearray()  # each response is encoded once, in its place

    def fill_ids(self, request: Any) -> None:
        for field in _ID_FIELDS[type(request)]:
            if not getattr(request, field):
                setattr(request, field, getattr(self, field))

    def add(self, slot: str, response: Any) -> None:
        body = response.SerializeToString()
        head = _SLOT_TAGS[slot] + varint(len(body))
        self.serialized += _RESPONSES_TAG + varint(len(head) + len(body)) + head
        self.serialized += body
        if len(self.serialized) > MAX_PACKET_SIZE - _WRAPPING:
            raise RpcError(Code.RESOURCE_EXHAUSTED, "the batch's answer is over 4 MiB: send fewer items")
        kind = type(response)
        if kind in _GIVES_STREAM:
            self.stream_id = response.stream_id
        elif kind in _GIVES_OBJECT:
            self.stream_id = response.object.stream_id
        elif kind in _GIVES_SEGMENT:
            self.segment_id = response.segment_id
        elif kind is pb.DownloadSegmentResponse:
            self.segment_id = b""


class Service:
    def __init__(self, satellite: Satellite, collector: Collector) -> None:
        self._satellite = satellite
        self._collector = collector
        self._gatekeeper = Gatekeeper(satellite.project)

    def handlers(self) -> dict[str, UnaryHandler]:
        methods = _METAINFO_METHODS + (_MOVE_METHODS if self._satellite.meter.limits.chunked_move else [])
        return {
            **{method.rpc: functools.partial(self._call, method) for method in methods},
            METAINFO + "Batch": self._batch,
            METAINFO + "CompressedBatch": self._compressed_batch,
        }

    def execute(self, method: Method, caller: Caller, request: Message) -> Message:
        """One call or batch item, as one transaction."""
        self._satellite.meter.count_request(refusable=not isinstance(request, _NEVER_THROTTLED))
        if method.handler in _READS:
            return method.handler(self._satellite, caller, request)
        with self._satellite.database.transaction():
            return method.handler(self._satellite, caller, request)

    async def _call(self, method: Method, data: bytes) -> bytes:
        request = _parse(method.request_type, data)
        caller = self._gatekeeper.admit(request.header)

        async def run() -> bytes:
            return self.execute(method, caller, request).SerializeToString()

        return await self._durably([request], run)

    async def _batch(self, data: bytes) -> bytes:
        batch = _parse(pb.BatchRequest, data)
        if len(batch.requests) > limits.MAX_BATCH_ITEMS:
            raise invalid(f"a batch must not hold more than {limits.MAX_BATCH_ITEMS} items")
        items = deque(map(_slot_and_request, batch.requests))
        # The batch's own header replaces those of its items.
        shared = self._gatekeeper.admit(batch.header) if batch.HasField("header") or not items else None
        answer = _BatchAnswer()

        def run_item(slot: str, request: Any) -> None:
            if request is None:
                raise RpcError(Code.UNKNOWN, "unsupported request type")
            answer.fill_ids(request)
            caller = shared or self._gatekeeper.admit(request.header)
            answer.add(slot, self.execute(_BY_REQUEST_TYPE[type(request)], caller, request))

        async def run() -> bytes:
            while items:
                turn_end = time.thread_time() + _BATCH_TURN_SECONDS
                with self._satellite.database.written_together():
                    run_item(*items.popleft())
                    while items and time.thread_time() < turn_end:
                        run_item(*items.popleft())
                await trio.lowlevel.checkpoint()
            return bytes(answer.serialized)

        return await self._durably([request for _, request in items], run)

    async def _compressed_batch(self, data: bytes) -> bytes:
        request = _parse(pb.CompressedBatchRequest, data)
        if request.selected == pb.CompressedBatchRequest.NONE:
            batch = request.data
        elif request.selected == pb.CompressedBatchRequest.ZSTD:
            batch = _decompress(request.data)
            if len(batch) > MAX_PACKET_SIZE:
                # Parsed, it may take many times its size, so a stranger gets no further than its header.
                self._gatekeeper.admit(_parse(pb.ProjectInfoRequest, batch).header)
        else:
            raise invalid("unsupported compression")
        # Answers are mostly ciphertext and signatures, which do not shrink.
        return pb.CompressedBatchResponse(data=await self._batch(batch)).SerializeToString()

    async def _durably(self, requests: Sequence[object], run: Callable[[], Awaitable[bytes]]) -> bytes:
        """Pieces reach the disk before the rows that name them, and the rows before the answer leaves."""
        database = self._satellite.database
        kinds = set(map(type, requests))
        if pb.CommitSegmentRequest in kinds:
            await self._satellite.pieces.flush()
        changes = database.changes
        try:
            response = await run()
        except RpcError:
            await database.flush()  # the items of a batch before the one that failed stay done
            raise
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                database.make_room()
                raise disk_full(f"{database.path} cannot grow") from None
            raise
        if database.changes != changes:
            await database.flush()
        if kinds.intersection(_FREES_AT_ONCE):
            await self._collector.free_dropped()
        return response


def _slot_and_request(item: pb.BatchRequestItem) -> tuple[str, Any]:
    slot = item.WhichOneof("request")
    return (slot, getattr(item, slot)) if slot else ("", None)


def _parse(kind: type[Message], data: bytes) -> Any:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise invalid(f"the request is not a {kind.__name__}") from None


def _decompress(data: bytes) -> bytes:
    import zstandard  # no known client compresses its requests

    try:
        with zstandard.ZstdDecompressor(max_window_size=limits.MAX_BATCH_SIZE).stream_reader(data) as reader:
            batch = reader.read(limits.MAX_BATCH_SIZE + 1)
    except zstandard.ZstdError:
        raise invalid("the batch is not valid zstd") from None
    if len(batch) > limits.MAX_BATCH_SIZE:
        raise invalid("the batch is over 64 MiB once decompressed")
    return batch
