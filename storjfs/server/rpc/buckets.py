"""Calls about buckets."""

import re

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock, limits
from storjfs.server.access import Caller
from storjfs.server.buckets import Bucket, Versioning
from storjfs.server.errors import invalid, unauthorized
from storjfs.server.rpc import checks, locks
from storjfs.server.satellite import Satellite
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import ENC_AESGCM, EncryptionParameters

_LABEL = re.compile(rb"[a-z0-9]([a-z0-9-]*[a-z0-9])?")
_IPV4 = re.compile(rb"([0-9]{1,3}\.){3}[0-9]{1,3}")
_MAX_PARTNER_SIZE = 256


def create_bucket(
    satellite: Satellite, caller: Caller, request: pb.CreateBucketRequest
) -> pb.CreateBucketResponse:
    caller.require(Operation.WRITE, request.name)
    checks.bucket_name(request.name)
    if not all(map(_LABEL.fullmatch, request.name.split(b"."))):
        raise invalid(
            "bucket name must be labels of lowercase letters, numbers and inner hyphens, joined by dots"
        )
    if _IPV4.fullmatch(request.name):
        raise invalid("bucket name cannot be formatted as an IP address")
    if request.object_lock_enabled:
        locks.check_offered(satellite)
    if satellite.buckets.find(request.name):
        raise RpcError(Code.ALREADY_EXISTS, "bucket already exists")
    satellite.meter.check_buckets(satellite.buckets.count() + 1)
    bucket = Bucket(request.name, clock.now(), Versioning.NEVER_ENABLED, _partner(request.partner_id))
    if request.object_lock_enabled:
        bucket = bucket._replace(versioning=Versioning.ENABLED)
        satellite.locks.enable(bucket.name)
    satellite.buckets.save(bucket)
    return pb.CreateBucketResponse(bucket=_message(satellite, bucket))


def get_bucket(satellite: Satellite, caller: Caller, request: pb.GetBucketRequest) -> pb.GetBucketResponse:
    return pb.GetBucketResponse(
        bucket=_message(satellite, _reach(satellite, caller, Operation.READ, request.name))
    )


def delete_bucket(
    satellite: Satellite, caller: Caller, request: pb.DeleteBucketRequest
) -> pb.DeleteBucketResponse:
    bucket = _reach(satellite, caller, Operation.DELETE, request.name)
    if request.delete_all and satellite.locks.default_days(bucket.name) is not None:
        raise unauthorized()
    if satellite.objects.any_in(bucket.name) and not (
        request.delete_all and caller.may(Operation.LIST, bucket.name)
    ):
        raise RpcError(Code.FAILED_PRECONDITION, "bucket not empty")
    count = satellite.objects.remove_all_in(bucket.name)
    satellite.buckets.remove(bucket.name)
    return pb.DeleteBucketResponse(bucket=_message(satellite, bucket), deleted_objects_count=count)


def list_buckets(
    satellite: Satellite, caller: Caller, request: pb.ListBucketsRequest
) -> pb.ListBucketsResponse:
    caller.require(Operation.READ)
    if request.direction not in (pb.FORWARD, pb.AFTER):
        raise invalid("unknown list direction")
    size = checks.page_size(request.limit, limits.MAX_BUCKET_PAGE)
    first = request.cursor + b"\0" if request.direction == pb.AFTER else request.cursor
    buckets = satellite.buckets.page(first, caller.api_key.allowed_buckets(), size + 1)
    response = pb.ListBucketsResponse(more=len(buckets) > size)
    for bucket in buckets[:size]:
        clock.stamp(
            response.items.add(name=bucket.name, user_agent=bucket.partner).created_at, bucket.created
        )
    return response


def set_bucket_attribution(
    satellite: Satellite, caller: Caller, request: pb.SetBucketAttributionRequest
) -> pb.SetBucketAttributionResponse:
    bucket = _reach(satellite, caller, Operation.WRITE, request.name)
    if not request.partner_id:
        raise invalid("partner_id missing")
    if bucket.partner not in (b"", request.partner_id):
        raise RpcError(Code.ALREADY_EXISTS, "bucket already has an attribution")
    satellite.buckets.save(bucket._replace(partner=_partner(request.partner_id)))
    return pb.SetBucketAttributionResponse()


def get_bucket_versioning(
    satellite: Satellite, caller: Caller, request: pb.GetBucketVersioningRequest
) -> pb.GetBucketVersioningResponse:
    return pb.GetBucketVersioningResponse(
        versioning=_reach(satellite, caller, Operation.READ, request.name).versioning
    )


def set_bucket_versioning(
    satellite: Satellite, caller: Caller, request: pb.SetBucketVersioningRequest
) -> pb.SetBucketVersioningResponse:
    bucket = _reach(satellite, caller, Operation.WRITE, request.name)
    if not request.versioning and bucket.versioning == Versioning.NEVER_ENABLED:
        raise RpcError(Code.FAILED_PRECONDITION, "versioning can be suspended only after it was enabled")
    if not request.versioning and satellite.locks.default_days(bucket.name) is not None:
        raise RpcError(Code.LOCK_BUCKET_STATE, "versioning cannot be suspended in a bucket with Object Lock")
    state = Versioning.ENABLED if request.versioning else Versioning.SUSPENDED
    satellite.buckets.save(bucket._replace(versioning=state))
    return pb.SetBucketVersioningResponse()


def _reach(satellite: Satellite, caller: Caller, operation: Operation, name: bytes) -> Bucket:
    caller.require(operation, name)
    checks.bucket_name(name)
    return satellite.buckets.get(name)


def _partner(partner_id: bytes) -> bytes:
    if len(partner_id) > _MAX_PARTNER_SIZE:
        raise invalid(f"partner_id must not be over {_MAX_PARTNER_SIZE} bytes")
    return partner_id


def _message(satellite: Satellite, bucket: Bucket) -> pb.Bucket:
    stripe = satellite.scheme.min_req * satellite.scheme.erasure_share_size
    message = pb.Bucket(
        name=bucket.name,
        path_cipher=ENC_AESGCM,
        partner_id=bucket.partner,
        default_segment_size=64 * 1024 * 1024,
        default_redundancy_scheme=satellite.scheme,
        default_encryption_parameters=EncryptionParameters(cipher_suite=ENC_AESGCM, block_size=stripe),
    )
    clock.stamp(message.created_at, bucket.created)
    return message
