"""Calls that move and copy objects. Only wrapped keys change; no content is touched."""

import os
from collections.abc import Sequence

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock, limits
from storjfs.server.access import Caller
from storjfs.server.errors import invalid, object_not_found
from storjfs.server.objects import PENDING, Object
from storjfs.server.pb.tokens_pb2 import MoveToken, StreamToken
from storjfs.server.rpc import checks, locks, replies
from storjfs.server.satellite import Satellite
from storjfs.server.tokens import stream_token
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import chunked_move_pb2 as chunked
from storjfs.wire.pb import metainfo_pb2 as pb

_Begin = pb.BeginMoveObjectRequest | pb.BeginCopyObjectRequest | chunked.BeginRequest
_Finish = pb.FinishMoveObjectRequest | pb.FinishCopyObjectRequest | chunked.FinishRequest


def begin_move_object(
    satellite: Satellite, caller: Caller, request: pb.BeginMoveObjectRequest
) -> pb.BeginMoveObjectResponse:
    caller.require(Operation.DELETE, request.bucket, request.encrypted_object_key)
    response = pb.BeginMoveObjectResponse()
    _hand_out_keys(satellite, _begin(satellite, caller, request), response)
    return response


def finish_move_object(
    satellite: Satellite, caller: Caller, request: pb.FinishMoveObjectRequest
) -> pb.FinishMoveObjectResponse:
    bucket, key = request.new_bucket, request.new_encrypted_object_key
    source = _move_source(satellite, caller, satellite.tokens.stream(request.stream_id), bucket, key)
    _rekey(satellite, source, request.new_segment_keys)
    _move(satellite, caller, _rewrapped(satellite, source, request), bucket, key)
    return pb.FinishMoveObjectResponse()


def begin_copy_object(
    satellite: Satellite, caller: Caller, request: pb.BeginCopyObjectRequest
) -> pb.BeginCopyObjectResponse:
    response = pb.BeginCopyObjectResponse()
    _hand_out_keys(satellite, _begin(satellite, caller, request, request.object_version), response)
    return response


def finish_copy_object(
    satellite: Satellite, caller: Caller, request: pb.FinishCopyObjectRequest
) -> pb.FinishCopyObjectResponse:
    bucket, key = request.new_bucket, request.new_encrypted_object_key
    source = _source(satellite, caller, satellite.tokens.stream(request.stream_id), bucket, key)
    if request.override_metadata:
        source = source.with_user_data(
            checks.user_data(
                request.new_encrypted_metadata_key_nonce,
                request.new_encrypted_metadata_key,
                request.new_encrypted_metadata,
                request.new_encrypted_etag,
            )
        )
    elif source.wrapped_key:
        source = _rewrapped(satellite, source, request)
    checks.if_none_match(satellite, request.if_none_match, bucket, key)
    satellite.check_quota(source.segment_count, source.total_size)
    fresh = satellite.objects.fresh(bucket, key)
    copy = source._replace(bucket=bucket, key=key, stream=fresh.stream, created=fresh.created)
    if not request.override_metadata:
        satellite.objects.set_checksum(copy, satellite.objects.checksum(source))
    satellite.segments.copy(source.stream, copy.stream)
    _rekey(satellite, copy, request.new_segment_keys)
    return pb.FinishCopyObjectResponse(
        object=replies.object_message(satellite, _publish(satellite, caller, copy))
    )


def describe_chunked(
    satellite: Satellite, caller: Caller, request: chunked.DescribeRequest
) -> chunked.DescribeResponse:
    return chunked.DescribeResponse(max_keys_per_chunk=limits.MAX_MOVE_SEGMENTS)


def begin_chunked(
    satellite: Satellite, caller: Caller, request: chunked.BeginRequest
) -> chunked.BeginResponse:
    caller.require(Operation.DELETE, request.bucket, request.encrypted_object_key)
    source = _begin(satellite, caller, request)
    token = MoveToken(
        source=stream_token(source),
        new_bucket=request.new_bucket,
        new_key=request.new_encrypted_object_key,
        issued=clock.now(),
        salt=os.urandom(8),
        metadata_key=source.wrapped_key,
    )
    response = chunked.BeginResponse(
        operation_id=satellite.tokens.seal(token),
        object=replies.object_message(satellite, source),
        segment_count=source.segment_count,
    )
    clock.stamp(response.expires_at, token.issued + limits.MOVE_LIFETIME)
    return response


def list_keys(
    satellite: Satellite, caller: Caller, request: chunked.ListKeysRequest
) -> chunked.ListKeysResponse:
    _, source = _operation(satellite, caller, request.operation_id)
    size = checks.page_size(request.limit, limits.MAX_MOVE_SEGMENTS)
    first = checks.position(request.after) + 1 if request.HasField("after") else 0
    keys = satellite.segments.keys(source.stream, first, size + 1)
    response = chunked.ListKeysResponse(more=len(keys) > size)
    replies.add_keys(response.segment_keys, keys[:size])
    return response


def stage_keys(
    satellite: Satellite, caller: Caller, request: chunked.StageKeysRequest
) -> chunked.StageKeysResponse:
    token, source = _operation(satellite, caller, request.operation_id)
    if len(request.new_segment_keys) > limits.MAX_MOVE_SEGMENTS:
        raise invalid(f"a chunk must not hold more than {limits.MAX_MOVE_SEGMENTS} keys")
    keys = checks.segment_keys(request.new_segment_keys)
    if satellite.segments.stage(_operation_name(token), source.stream, keys) != len(keys):
        raise invalid("segment is missing")
    return chunked.StageKeysResponse()


def finish_chunked(
    satellite: Satellite, caller: Caller, request: chunked.FinishRequest
) -> chunked.FinishResponse:
    token, source = _operation(satellite, caller, request.operation_id)
    count = satellite.segments.apply_staged(_operation_name(token), source.stream)
    if count != source.segment_count:
        raise RpcError(
            Code.FAILED_PRECONDITION, f"keys are staged for {count} of {source.segment_count} segments"
        )
    _move(satellite, caller, _rewrapped(satellite, source, request), token.new_bucket, token.new_key)
    return chunked.FinishResponse()


def _operation(satellite: Satellite, caller: Caller, operation_id: bytes) -> tuple[MoveToken, Object]:
    token = satellite.tokens.move(operation_id)
    source = _move_source(satellite, caller, token.source, token.new_bucket, token.new_key)
    if source.wrapped_key != token.metadata_key:
        raise object_not_found("object was changed during move")
    return token, source


def _operation_name(token: MoveToken) -> bytes:
    return token.issued.to_bytes(8) + token.salt


def _check_ends(caller: Caller, bucket: bytes, key: bytes, new_bucket: bytes, new_key: bytes) -> None:
    caller.require(Operation.READ, bucket, key)
    caller.require(Operation.WRITE, new_bucket, new_key)
    checks.location(bucket, key)
    checks.new_location(new_bucket, new_key)


def _begin(satellite: Satellite, caller: Caller, request: _Begin, version_id: bytes = b"") -> Object:
    bucket, key = request.bucket, request.encrypted_object_key
    _check_ends(caller, bucket, key, request.new_bucket, request.new_encrypted_object_key)
    if request.new_bucket != bucket:
        satellite.buckets.get(bucket)
        satellite.buckets.get(request.new_bucket)
    return checks.existing_object(satellite, bucket, key, version_id)


def _hand_out_keys(
    satellite: Satellite, source: Object, response: pb.BeginMoveObjectResponse | pb.BeginCopyObjectResponse
) -> None:
    if source.segment_count > limits.MAX_MOVE_SEGMENTS:
        raise invalid(
            f"object has too many segments ({source.segment_count}). Limit is {limits.MAX_MOVE_SEGMENTS}."
        )
    response.stream_id = satellite.tokens.stream_id(source)
    response.encrypted_metadata_key_nonce = source.nonce or checks.NO_NONCE
    response.encrypted_metadata_key = source.wrapped_key
    response.encryption_parameters.CopyFrom(replies.encryption(source))
    replies.add_keys(response.segment_keys, satellite.segments.keys(source.stream, 0, source.segment_count))


def _source(
    satellite: Satellite, caller: Caller, token: StreamToken, new_bucket: bytes, new_key: bytes
) -> Object:
    _check_ends(caller, token.bucket, token.key, new_bucket, new_key)
    source = satellite.objects.by_stream(token.stream)
    if source is None or (source.bucket, source.key) != (token.bucket, token.key) or source.status == PENDING:
        raise object_not_found("the source was replaced or removed")
    if source.is_marker:
        raise RpcError(Code.METHOD_NOT_ALLOWED, "method not allowed")
    return source


def _move_source(
    satellite: Satellite, caller: Caller, token: StreamToken, new_bucket: bytes, new_key: bytes
) -> Object:
    caller.require(Operation.DELETE, token.bucket, token.key)
    source = _source(satellite, caller, token, new_bucket, new_key)
    # A delete marker on top is allowed: putting it there first keeps an older version from showing through.
    if satellite.objects.has_newer_content(source):
        raise object_not_found("object was changed during move")
    return source


def _rekey(satellite: Satellite, record: Object, given: Sequence[pb.EncryptedKeyAndNonce]) -> None:
    if len(given) != record.segment_count:
        raise invalid(
            f"wrong number of segments keys received (received {len(given)}, need {record.segment_count})"
        )
    if len(given) > limits.MAX_MOVE_SEGMENTS:
        raise invalid(f"object has too many segments ({len(given)}). Limit is {limits.MAX_MOVE_SEGMENTS}.")
    if satellite.segments.rekey(record.stream, checks.segment_keys(given)) != record.segment_count:
        raise invalid("segment is missing")


def _rewrapped(satellite: Satellite, source: Object, request: _Finish) -> Object:
    nonce, wrapped_key = request.new_encrypted_metadata_key_nonce, request.new_encrypted_metadata_key
    checksum = satellite.objects.checksum(source).value
    return source.with_user_data(checks.user_data(nonce, wrapped_key, source.metadata, source.etag, checksum))


def _move(satellite: Satellite, caller: Caller, source: Object, bucket: bytes, key: bytes) -> None:
    satellite.locks.refuse_if_protected(source.stream)
    satellite.objects.detach(source)
    _publish(satellite, caller, source._replace(bucket=bucket, key=key))


def _publish(satellite: Satellite, caller: Caller, record: Object) -> Object:
    locks.lock_new_version(satellite, record)
    may_replace = caller.may(Operation.DELETE, record.bucket, record.key)
    return satellite.objects.publish(record, satellite.buckets.get(record.bucket), may_replace=may_replace)
