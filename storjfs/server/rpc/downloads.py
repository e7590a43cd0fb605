"""Calls that read an object and its segments."""

from collections.abc import Sequence

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock
from storjfs.server.access import Caller
from storjfs.server.errors import invalid, object_not_found, segment_not_found, unauthorized
from storjfs.server.objects import Object
from storjfs.server.rpc import checks, replies
from storjfs.server.satellite import Satellite
from storjfs.server.scheme import piece_size, piece_span
from storjfs.server.segments import Segment
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import ENC_NULL

_TAG_SIZE = 16


def get_object(satellite: Satellite, caller: Caller, request: pb.GetObjectRequest) -> pb.GetObjectResponse:
    if not caller.may_see(request.bucket, request.encrypted_object_key):
        raise unauthorized()
    record = _named_object(satellite, request)
    response = pb.GetObjectResponse(object=replies.object_message(satellite, record))
    if not request.redundancy_scheme_per_segment:  # old clients take one scheme for the whole object
        first = satellite.segments.page(record.stream, 0, 1)
        response.object.redundancy_scheme.CopyFrom(
            first[0].redundancy if first and first[0].root else satellite.scheme
        )
    return response


def download_object(
    satellite: Satellite, caller: Caller, request: pb.DownloadObjectRequest
) -> pb.DownloadObjectResponse:
    caller.require(Operation.READ, request.bucket, request.encrypted_object_key)
    record, size = _named_object(satellite, request), checks.page_size(request.limit)
    wanted = _plain_range(request.range, record)
    if wanted is None:
        segments = satellite.segments.page(record.stream, 0, size + 1)
    else:
        segments = satellite.segments.overlapping(record.stream, *wanted, size + 1)
    response = pb.DownloadObjectResponse(
        object=replies.object_message(satellite, record), segment_list=_segment_list(segments, size)
    )
    response.segment_list.encryption_parameters.CopyFrom(replies.encryption(record))
    for first in segments[:1]:
        start, end = _encrypted_range(first, record, wanted or (0, record.plain_size))
        satellite.meter.count_download(min(end - start, first.encrypted_size))
        download = _describe(first, response.segment_download.add())
        if first.root is not None:
            span = piece_span(first.redundancy, start, end)
            satellite.orders.add_download_limits(first, span, request.desired_nodes, download)
    return response


def _named_object(satellite: Satellite, request: pb.GetObjectRequest | pb.DownloadObjectRequest) -> Object:
    checks.location(request.bucket, request.encrypted_object_key)
    satellite.meter.count_read(request.bucket, request.encrypted_object_key)
    return checks.existing_object(
        satellite, request.bucket, request.encrypted_object_key, request.object_version
    )


def _plain_range(given: pb.Range, record: Object) -> tuple[int, int] | None:
    match given.WhichOneof("range"):
        case "start_limit":
            start, end = given.start_limit.plain_start, given.start_limit.plain_limit
        case "start":
            start, end = given.start.plain_start, record.plain_size
        case "suffix":
            start, end = record.plain_size - given.suffix.plain_suffix, record.plain_size
        case _:
            return None
    if start > end:
        raise invalid(f"invalid range: {start}:{end}")
    return max(start, 0), max(end, 0)


def _encrypted_range(segment: Segment, record: Object, wanted: tuple[int, int]) -> tuple[int, int]:
    plain_block = record.block_size - (0 if record.cipher == ENC_NULL else _TAG_SIZE)
    if segment.root is None or plain_block <= 0:
        return 0, segment.encrypted_size
    start = max(wanted[0] - segment.plain_offset, 0)
    end = min(wanted[1] - segment.plain_offset, segment.plain_size)
    return start // plain_block * record.block_size, -(-end // plain_block) * record.block_size


def list_segments(
    satellite: Satellite, caller: Caller, request: pb.ListSegmentsRequest
) -> pb.ListSegmentsResponse:
    token, size = satellite.tokens.stream(request.stream_id), checks.page_size(request.limit)
    caller.require(Operation.READ, token.bucket, token.key)
    record = satellite.objects.by_stream(token.stream)
    if token.deleted:
        satellite.segments.postpone_freeing(token.stream, clock.now())
    elif record is None:
        raise object_not_found()
    after = checks.position(request.cursor_position)
    response = _segment_list(satellite.segments.page(token.stream, after + 1 if after else 0, size + 1), size)
    if record is not None:
        response.encryption_parameters.CopyFrom(replies.encryption(record))
    return response


def _segment_list(segments: Sequence[Segment], size: int) -> pb.ListSegmentsResponse:
    response = pb.ListSegmentsResponse(more=len(segments) > size)
    for segment in segments[:size]:
        item = response.items.add(
            position=replies.position(segment.position),
            plain_size=segment.plain_size,
            plain_offset=segment.plain_offset,
            encrypted_e_tag=segment.etag,
            encrypted_key_nonce=segment.nonce,
            encrypted_key=segment.wrapped_key,
        )
        clock.stamp(item.created_at, segment.created)
    return response


def download_segment(
    satellite: Satellite, caller: Caller, request: pb.DownloadSegmentRequest
) -> pb.DownloadSegmentResponse:
    token = satellite.tokens.stream(request.stream_id)
    caller.require(Operation.READ, token.bucket, token.key)
    checks.present(request, "cursor_position")
    segment = satellite.segments.get(token.stream, checks.position(request.cursor_position))
    if segment is None or satellite.objects.by_stream(token.stream) is None:
        raise segment_not_found()
    satellite.meter.count_download(segment.encrypted_size)
    response = _describe(segment, pb.DownloadSegmentResponse())
    if segment.root is not None:
        size = piece_size(segment.redundancy, segment.encrypted_size)
        satellite.orders.add_download_limits(segment, size, request.desired_nodes, response)
    return response


def _describe(segment: Segment, response: pb.DownloadSegmentResponse) -> pb.DownloadSegmentResponse:
    response.position.CopyFrom(replies.position(segment.position))
    response.plain_offset = segment.plain_offset
    response.plain_size = segment.plain_size
    response.segment_size = segment.encrypted_size
    response.encrypted_key_nonce = segment.nonce
    response.encrypted_key = segment.wrapped_key
    response.encrypted_inline_data = segment.inline_data
    return response
