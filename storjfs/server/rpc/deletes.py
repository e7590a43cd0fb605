"""Calls that delete. The first phase hides an object; the others free its space ahead of the collector."""

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock, limits
from storjfs.server.access import Caller
from storjfs.server.buckets import Bucket
from storjfs.server.errors import invalid, object_not_found, segment_not_found
from storjfs.server.objects import PENDING, Deletion, Object
from storjfs.server.pb.tokens_pb2 import SegmentToken, StreamToken
from storjfs.server.rpc import checks, replies
from storjfs.server.satellite import Satellite
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb

_Result = pb.DeleteObjectsResponseItem


def begin_delete_object(
    satellite: Satellite, caller: Caller, request: pb.BeginDeleteObjectRequest
) -> pb.BeginDeleteObjectResponse:
    name, key = request.bucket, request.encrypted_object_key
    caller.require(Operation.DELETE, name, key)
    checks.location(name, key)
    deletion = Deletion(None, None)
    if request.status == PENDING:
        deletion = _abort(satellite, _named_upload(satellite, request))
        if deletion.removed is None and caller.may_see(name, key):
            raise object_not_found("no rows deleted")
    elif request.object_version:
        deletion = _remove(
            satellite, satellite.objects.by_version(name, key, checks.version_number(request.object_version))
        )
    elif bucket := satellite.buckets.find(name):
        deletion = satellite.objects.delete_latest(bucket, key)
    response = pb.BeginDeleteObjectResponse()
    if (reported := deletion.marker or deletion.removed) and caller.may_see(name, key):
        response.object.CopyFrom(replies.object_message(satellite, reported))
        if deletion.removed is not None:
            response.stream_id = satellite.tokens.stream_id(deletion.removed, deleted=True)
    return response


def _named_upload(satellite: Satellite, request: pb.BeginDeleteObjectRequest) -> Object | None:
    token = satellite.tokens.stream(request.stream_id)
    if (token.bucket, token.key) != (request.bucket, request.encrypted_object_key):
        raise invalid("the stream ID belongs to another object")
    upload = satellite.objects.by_stream(token.stream)
    return upload if upload is not None and upload.status == PENDING else None


def _abort(satellite: Satellite, upload: Object | None) -> Deletion:
    if upload is not None:
        (satellite.objects.expire if satellite.meter.limits.sweep_delay else satellite.objects.remove)(upload)
    return Deletion(upload, None)


def _remove(satellite: Satellite, record: Object | None) -> Deletion:
    if record is not None:
        satellite.locks.refuse_if_protected(record.stream)
        satellite.objects.remove(record)
    return Deletion(record, None)


def begin_delete_segment(
    satellite: Satellite, caller: Caller, request: pb.BeginDeleteSegmentRequest
) -> pb.BeginDeleteSegmentResponse:
    stream, position = satellite.tokens.stream(request.stream_id), checks.position(request.position)
    _continue_deletion(satellite, caller, stream)
    if satellite.segments.get(stream.stream, position) is None:
        raise segment_not_found()
    token = SegmentToken(stream=stream, position=position, issued=clock.now())
    return pb.BeginDeleteSegmentResponse(segment_id=satellite.tokens.seal(token))


def finish_delete_segment(
    satellite: Satellite, caller: Caller, request: pb.FinishDeleteSegmentRequest
) -> pb.FinishDeleteSegmentResponse:
    token = satellite.tokens.segment(request.segment_id)
    _continue_deletion(satellite, caller, token.stream)
    satellite.segments.remove(token.stream.stream, token.position)
    return pb.FinishDeleteSegmentResponse()


def finish_delete_object(
    satellite: Satellite, caller: Caller, request: pb.FinishDeleteObjectRequest
) -> pb.FinishDeleteObjectResponse:
    stream = satellite.tokens.stream(request.stream_id)
    _continue_deletion(satellite, caller, stream)
    satellite.segments.free_deleted(stream.stream)
    return pb.FinishDeleteObjectResponse()


def _continue_deletion(satellite: Satellite, caller: Caller, stream: StreamToken) -> None:
    caller.require(Operation.DELETE, stream.bucket, stream.key)
    if not stream.deleted:
        raise RpcError(Code.FAILED_PRECONDITION, "the ID does not stem from BeginDeleteObject")
    if satellite.objects.by_stream(stream.stream):  # an upload that was committed after its abort
        raise RpcError(Code.FAILED_PRECONDITION, "the object is not deleted")
    satellite.segments.postpone_freeing(stream.stream, clock.now())


def delete_objects(
    satellite: Satellite, caller: Caller, request: pb.DeleteObjectsRequest
) -> pb.DeleteObjectsResponse:
    _check_bulk_request(request)
    bucket = None
    if caller.may(Operation.READ, request.bucket) and not (bucket := satellite.buckets.find(request.bucket)):
        raise RpcError(Code.BUCKET_NOT_FOUND, "The specified bucket was not found")
    response = pb.DeleteObjectsResponse()
    # Sorted, as Storj's results are not in the request's order either.
    for key, version_id in sorted(
        {(item.encrypted_object_key, item.object_version) for item in request.items}
    ):
        result = _Result(
            encrypted_object_key=key, requested_object_version=version_id, status=_Result.UNAUTHORIZED
        )
        if bucket is not None and caller.may(Operation.DELETE, bucket.name, key):
            _delete_item(satellite, bucket, result)
        if not request.quiet or result.status != _Result.OK:
            response.items.append(result)
    return response


def _check_bulk_request(request: pb.DeleteObjectsRequest) -> None:
    if not request.bucket:
        raise RpcError(Code.BUCKET_NAME_MISSING, "A bucket name is required")
    if not 3 <= len(request.bucket) <= 63:
        text = "The specified bucket name must be at least 3 and no more than 63 characters long"
        raise RpcError(Code.BUCKET_NAME_INVALID, text)
    if not request.items:
        raise RpcError(Code.DELETE_OBJECTS_NO_ITEMS, "The list of objects must contain at least one item")
    if len(request.items) > limits.MAX_DELETE_ITEMS:
        raise RpcError(Code.DELETE_OBJECTS_TOO_MANY_ITEMS, "The list of objects contains too many items")
    for item in request.items:
        if not item.encrypted_object_key:
            raise RpcError(Code.OBJECT_KEY_MISSING, "An object key was not provided")
        if len(item.encrypted_object_key) > limits.MAX_KEY_SIZE:
            raise RpcError(Code.OBJECT_KEY_TOO_LONG, "A provided object key is too long")
        if len(item.object_version) not in (0, checks.VERSION_ID_SIZE):
            raise RpcError(Code.OBJECT_VERSION_INVALID, "A provided object version is invalid")


def _delete_item(satellite: Satellite, bucket: Bucket, result: _Result) -> None:
    key, version_id = result.encrypted_object_key, result.requested_object_version
    if not version_id:
        _report(satellite.objects.delete_latest(bucket, key), result)
        return
    record = satellite.objects.by_version(bucket.name, key, checks.version_number(version_id))
    if record is None or record.version_id != version_id:
        result.status = _Result.NOT_FOUND
    elif satellite.locks.protects(record.stream):
        result.status = _Result.LOCKED
    else:
        _report(_remove(satellite, record), result)


def _report(deletion: Deletion, result: _Result) -> None:
    result.status = _Result.OK if any(deletion) else _Result.NOT_FOUND
    for record, info in ((deletion.removed, result.removed), (deletion.marker, result.marker)):
        if record is not None:
            info.object_version, info.status = record.version_id, record.status
