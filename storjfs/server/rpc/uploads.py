"""Calls that write an object: begin, its segments, commit, and later changes to its metadata."""

import os
from collections import Counter
from collections.abc import Sequence

from storjfs.crypto.macaroon import Operation
from storjfs.crypto.signing import PieceKey
from storjfs.server import clock, limits
from storjfs.server.access import Caller
from storjfs.server.errors import invalid, object_not_found
from storjfs.server.objects import PENDING, Object
from storjfs.server.orders import SERIAL_SIZE, offered_piece
from storjfs.server.pb.tokens_pb2 import SegmentToken, StreamToken
from storjfs.server.pieces import Piece, new_root, pack_slots
from storjfs.server.rpc import checks, locks, replies
from storjfs.server.satellite import Satellite
from storjfs.server.scheme import piece_size
from storjfs.server.segments import Extent, Segment
from storjfs.wire import signed
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import CipherSuite

_YEAR_10000 = 253_402_300_800 * clock.SECOND
_MAX_BLOCK_SIZE = 2**31 - 1
_MAX_ATTEMPTS = 1000


def begin_object(
    satellite: Satellite, caller: Caller, request: pb.BeginObjectRequest
) -> pb.BeginObjectResponse:
    bucket, key, encryption = request.bucket, request.encrypted_object_key, request.encryption_parameters
    caller.require(Operation.WRITE, bucket, key)
    checks.new_location(bucket, key)
    checksum = checks.checksum(satellite, request)
    checks.present(request, "encryption_parameters")
    if (
        encryption.cipher_suite not in CipherSuite.values()
        or not 0 <= encryption.block_size <= _MAX_BLOCK_SIZE
    ):
        raise invalid("invalid encryption parameters")
    data = checks.user_data(
        request.encrypted_metadata_nonce,
        request.encrypted_metadata_encrypted_key,
        request.encrypted_metadata,
        request.encrypted_etag,
        checksum.value,
    )
    expires = _expiry(caller, request)
    satellite.check_quota()
    satellite.meter.count_upload(bucket, key)
    satellite.buckets.get(bucket)
    upload = satellite.objects.fresh(bucket, key).with_user_data(data)
    upload = upload._replace(
        expires=expires, cipher=encryption.cipher_suite, block_size=encryption.block_size
    )
    locks.lock_upload(satellite, caller, upload, request)
    satellite.objects.insert(upload)
    satellite.objects.set_checksum(upload, checksum)
    return pb.BeginObjectResponse(
        bucket=bucket,
        encrypted_object_key=key,
        stream_id=satellite.tokens.stream_id(upload),
        redundancy_scheme=satellite.scheme,
        encryption_parameters=encryption,
    )


def _expiry(caller: Caller, request: pb.BeginObjectRequest) -> int | None:
    asked_ns, longest_ns, now = (
        signed.time_ns(request, "expires_at"),
        caller.api_key.max_object_ttl_ns,
        clock.now(),
    )
    if longest_ns is not None and longest_ns <= 0:
        raise invalid("invalid MaxObjectTTL in API key")
    latest = _YEAR_10000 - 1 if longest_ns is None else min(now + longest_ns // 1000, _YEAR_10000 - 1)
    if asked_ns is None:
        return None if longest_ns is None else latest
    if asked_ns // 1000 < now:
        raise invalid("invalid expiration time, cannot be in the past")
    if asked_ns // 1000 > latest:
        raise invalid(f"invalid expiration time, cannot be longer than {(latest - now) // clock.SECOND}s")
    return asked_ns // 1000


def begin_segment(
    satellite: Satellite, caller: Caller, request: pb.BeginSegmentRequest
) -> pb.BeginSegmentResponse:
    stream, scheme = satellite.tokens.stream(request.stream_id), satellite.scheme
    _upload(satellite, caller, stream)
    checks.present(request, "position")
    if request.max_order_limit < 0:
        raise invalid("max_order_limit is negative")
    satellite.check_quota()
    piece_limit = piece_size(scheme, min(request.max_order_limit, limits.MAX_SEGMENT_SIZE))
    nodes = satellite.pieces.disks.choose(scheme, piece_limit)
    piece_key = PieceKey.generate()
    token = SegmentToken(
        stream=stream,
        position=checks.position(request.position),
        issued=clock.now(),
        root=new_root(stream.stream),
        serial=os.urandom(SERIAL_SIZE),
        piece_public_key=piece_key.public_key,
        piece_limit=piece_limit,
        scheme=scheme,
        nodes=nodes,
        attempts=[0] * len(nodes),
    )
    response = pb.BeginSegmentResponse(private_key=piece_key.serialize(), redundancy_scheme=scheme)
    _add_limits_and_id(satellite, token, response)
    return response


def _add_limits_and_id(
    satellite: Satellite,
    token: SegmentToken,
    response: pb.BeginSegmentResponse | pb.RetryBeginSegmentPiecesResponse,
) -> None:
    satellite.orders.add_upload_limits(token, response.addressed_limits)
    if satellite.meter.limits.long_segment_ids:
        token.ballast = b"".join(limit.SerializeToString() for limit in response.addressed_limits)
    response.segment_id = satellite.tokens.seal(token)


def retry_begin_segment_pieces(
    satellite: Satellite, caller: Caller, request: pb.RetryBeginSegmentPiecesRequest
) -> pb.RetryBeginSegmentPiecesResponse:
    token, numbers = satellite.tokens.segment(request.segment_id), request.retry_piece_numbers
    _upload(satellite, caller, token.stream)
    if not numbers:
        raise invalid("piece numbers to exchange cannot be empty")
    _check_piece_numbers(numbers, token)
    if max(token.attempts) >= _MAX_ATTEMPTS:
        raise invalid("this segment has been retried too often: begin it again")
    satellite.check_quota()
    satellite.orders.exchange_nodes(token, numbers)
    response = pb.RetryBeginSegmentPiecesResponse()
    _add_limits_and_id(satellite, token, response)
    return response


def _check_piece_numbers(numbers: Sequence[int], token: SegmentToken) -> None:
    seen = set()
    for number in numbers:
        if not 0 <= number < len(token.nodes):
            raise invalid(f"piece number {number} must be within range [0,{len(token.nodes) - 1}]")
        if number in seen:
            raise invalid(f"piece number {number} is duplicated")
        seen.add(number)


def commit_segment(
    satellite: Satellite, caller: Caller, request: pb.CommitSegmentRequest
) -> pb.CommitSegmentResponse:
    """The pieces must be on the disk already."""
    token, size = satellite.tokens.segment(request.segment_id), request.size_encrypted_data
    _upload(satellite, caller, token.stream)
    if not 0 < size <= limits.MAX_SEGMENT_SIZE:
        raise invalid(
            f"encrypted segment size {size} is out of range, maximum allowed is {limits.MAX_SEGMENT_SIZE}"
        )
    if not 0 < request.plain_size <= size:
        raise invalid(f"plain segment size {request.plain_size} is out of range, maximum allowed is {size}")
    segment = _segment(token.stream, token.position, size, request)
    pieces = _proven_pieces(satellite, token, request)
    satellite.check_quota()
    scheme = token.scheme.SerializeToString()
    satellite.segments.put(segment._replace(root=token.root, scheme=scheme, slots=pack_slots(pieces)))
    for piece in pieces:
        satellite.pieces.loose.pop(piece, None)
    return pb.CommitSegmentResponse(successful_pieces=len(pieces))


def _proven_pieces(
    satellite: Satellite, token: SegmentToken, request: pb.CommitSegmentRequest
) -> list[Piece]:
    results, needed = request.upload_result, token.scheme.success_threshold
    if len(results) < needed:
        raise invalid(
            f"the number of results of uploaded pieces ({len(results)}) "
            f"is below the optimal threshold ({needed})"
        )
    _check_piece_numbers([result.piece_num for result in results], token)
    size = piece_size(token.scheme, request.size_encrypted_data)
    if any(result.hash.piece_size != size for result in results):
        raise invalid(f"piece sizes are invalid: expected {size}")
    pieces, faults = [], []
    for result in results:
        piece = offered_piece(token, result.piece_num)
        fault = satellite.orders.fault_in(result, piece)
        if fault is None and not satellite.pieces.may_commit(piece, size):
            fault = "the node no longer has it"
        if fault is None:
            pieces.append(piece)
        else:
            faults.append(f"PieceNum: {piece.number}, Reason: {fault}")
    if len(pieces) < needed:
        raise invalid(
            f"Number of valid pieces ({len(pieces)}) is less than the success threshold ({needed}). "
            f"Found {len(faults)} invalid pieces. {faults[0]}"
        )
    return sorted(pieces, key=lambda piece: piece.number)


def make_inline_segment(
    satellite: Satellite, caller: Caller, request: pb.MakeInlineSegmentRequest
) -> pb.MakeInlineSegmentResponse:
    stream, data = satellite.tokens.stream(request.stream_id), request.encrypted_inline_data
    _upload(satellite, caller, stream)
    checks.present(request, "position")
    if len(data) > (most := satellite.meter.limits.inline_size):
        raise invalid(f"inline segment size cannot be larger than {most >> 10}.0 KiB")
    if not 0 <= request.plain_size <= len(data):
        raise invalid(
            f"plain segment size {request.plain_size} is out of range, maximum allowed is {len(data)}"
        )
    segment = _segment(stream, checks.position(request.position), len(data), request)
    satellite.check_quota()
    if request.plain_size:  # emptying a folder takes a marker, also on a full disk
        satellite.database.require_room_for_rows()
    satellite.segments.put(segment._replace(inline_data=data))
    return pb.MakeInlineSegmentResponse()


def _segment(
    stream: StreamToken,
    position: int,
    size: int,
    request: pb.CommitSegmentRequest | pb.MakeInlineSegmentRequest,
) -> Segment:
    key, etag = (
        checks.segment_key(position, request.encrypted_key_nonce, request.encrypted_key),
        request.encrypted_e_tag,
    )
    if len(etag) > limits.MAX_METADATA_SIZE:
        raise invalid(f"a segment's ETag must not be over {limits.MAX_METADATA_SIZE} bytes")
    return Segment(
        stream.stream, position, clock.now(), key.nonce, key.wrapped_key, etag, request.plain_size, size
    )


def commit_object(
    satellite: Satellite, caller: Caller, request: pb.CommitObjectRequest
) -> pb.CommitObjectResponse:
    upload = _upload(satellite, caller, satellite.tokens.stream(request.stream_id), committing=True)
    checksum = checks.checksum(satellite, request)
    if request.encrypted_metadata or request.encrypted_etag or checksum.value:
        satellite.objects.set_checksum(upload, checksum)
        upload = upload.with_user_data(
            checks.user_data(
                request.encrypted_metadata_nonce,
                request.encrypted_metadata_encrypted_key,
                request.encrypted_metadata,
                request.encrypted_etag,
                checksum.value,
            )
        )
    if not upload.cipher or not upload.block_size:
        raise invalid("Encryption is missing")
    checks.if_none_match(satellite, request.if_none_match, upload.bucket, upload.key)
    extents = satellite.segments.extents(upload.stream)
    _check_parts(extents)
    satellite.segments.set_offsets(upload.stream, extents)
    satellite.objects.detach(upload)
    whole = upload._replace(
        segment_count=len(extents),
        plain_size=sum(extent.plain_size for extent in extents),
        total_size=sum(extent.encrypted_size for extent in extents),
    )
    may_replace = caller.may(Operation.DELETE, upload.bucket, upload.key)
    stored = satellite.objects.publish(whole, satellite.buckets.get(upload.bucket), may_replace=may_replace)
    return pb.CommitObjectResponse(object=replies.object_message(satellite, stored))


def _check_parts(extents: Sequence[Extent]) -> None:
    sizes: Counter[int] = Counter()
    for extent in extents:
        sizes[extent.position >> 32] += extent.plain_size
    if len(sizes) > limits.MAX_PARTS:
        raise RpcError(Code.FAILED_PRECONDITION, f"exceeded maximum number of parts: {limits.MAX_PARTS}")
    for part, size in list(sizes.items())[:-1]:
        if size < limits.MIN_PART_SIZE:
            raise RpcError(
                Code.FAILED_PRECONDITION,
                f"size of part number {part} is below minimum threshold, got: {size} B, min: 5.0 MiB",
            )


def _upload(satellite: Satellite, caller: Caller, token: StreamToken, *, committing: bool = False) -> Object:
    caller.require(Operation.WRITE, token.bucket, token.key)
    upload = satellite.objects.by_stream(token.stream)
    if upload is None and satellite.meter.limits.sweep_delay:
        expired = satellite.objects.by_stream_even_if_expired(token.stream)
        upload = expired and expired._replace(expires=token.expires or None)
    if upload is not None and upload.status == PENDING:
        return upload
    if committing:
        raise object_not_found("object with specified version and pending status is missing")
    raise RpcError(Code.NOT_FOUND, "pending object missing")


def update_object_metadata(
    satellite: Satellite, caller: Caller, request: pb.UpdateObjectMetadataRequest
) -> pb.UpdateObjectMetadataResponse:
    bucket, key = request.bucket, request.encrypted_object_key
    caller.require(Operation.WRITE, bucket, key)
    checks.location(bucket, key)
    checksum = checks.checksum(satellite, request)
    declared = request.HasField("includes")
    includes = (
        request.includes
        if declared
        else pb.ObjectMetadataIncludes(custom=True, etag=request.set_encrypted_etag)
    )
    if not (includes.custom or includes.etag or includes.checksum):
        raise RpcError(Code.METADATA_INCLUDES_INVALID, "Includes must not be empty")
    data = checks.user_data(
        request.encrypted_metadata_nonce,
        request.encrypted_metadata_encrypted_key,
        request.encrypted_metadata if includes.custom else b"",
        request.encrypted_etag if includes.etag else b"",
        checksum.value if includes.checksum else b"",
    )
    stream = satellite.tokens.stream(request.stream_id).stream
    record = satellite.objects.current(bucket, key)
    if record is None or record.stream != stream:
        raise object_not_found("object with specified version and committed status is missing")
    # The key changes, so whatever the update leaves out could no longer be decrypted.
    if (
        (record.etag and not includes.etag)
        or (record.metadata and not includes.custom)
        or (satellite.objects.checksum(record).algorithm and not includes.checksum)
    ):
        if not declared:
            raise object_not_found()
        raise RpcError(
            Code.METADATA_INCLUDES_INSUFFICIENT, "the update leaves out metadata that the object has"
        )
    satellite.objects.set_user_data(record, data)
    if includes.checksum:
        satellite.objects.set_checksum(record, checksum)
    return pb.UpdateObjectMetadataResponse()
