"""Object Lock, as far as a client meets it: retention that nobody can shorten, and legal holds."""

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock
from storjfs.server.access import Caller
from storjfs.server.buckets import Versioning
from storjfs.server.errors import invalid, unauthorized
from storjfs.server.locks import Lock
from storjfs.server.objects import Object
from storjfs.server.rpc import checks
from storjfs.server.satellite import Satellite
from storjfs.wire import signed
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb

_MAX_DAYS = 36_500
_NOT_WITH_EXPIRY = "Object Lock settings must not be placed on an object with an expiration date"


def check_offered(satellite: Satellite) -> None:
    if not satellite.meter.limits.object_lock:
        raise RpcError(Code.UNIMPLEMENTED, "this satellite has no Object Lock")


def set_bucket_configuration(
    satellite: Satellite, caller: Caller, request: pb.SetBucketObjectLockConfigurationRequest
) -> pb.SetBucketObjectLockConfigurationResponse:
    check_offered(satellite)
    caller.require(Operation.WRITE, request.name)
    _require_right(caller, "disallow_put_lock_settings")
    if satellite.buckets.get(request.name).versioning != Versioning.ENABLED:
        raise RpcError(Code.LOCK_BUCKET_STATE, "Object Lock needs a bucket with versioning enabled")
    retention = request.configuration.default_retention
    days = retention.days or retention.years * 365
    if not request.configuration.enabled:
        raise invalid("Object Lock cannot be turned off")
    if not 0 <= days <= _MAX_DAYS or bool(days) != bool(retention.mode):
        raise invalid(f"a default retention needs a mode, and from 1 to {_MAX_DAYS} days")
    satellite.locks.enable(request.name, days)
    return pb.SetBucketObjectLockConfigurationResponse()


def set_legal_hold(
    satellite: Satellite, caller: Caller, request: pb.SetObjectLegalHoldRequest
) -> pb.SetObjectLegalHoldResponse:
    bucket, key = request.bucket, request.encrypted_object_key
    caller.require(Operation.WRITE, bucket, key)
    _require_right(caller, "disallow_put_legal_hold")
    _check_enabled(satellite, bucket)
    record = checks.existing_object(satellite, bucket, key, request.object_version)
    if record.expires is not None:
        raise invalid(_NOT_WITH_EXPIRY)
    lock = satellite.locks.get(record.stream)
    satellite.locks.put(record.stream, lock._replace(legal_hold=request.enabled))
    return pb.SetObjectLegalHoldResponse()


def lock_upload(satellite: Satellite, caller: Caller, upload: Object, request: pb.BeginObjectRequest) -> None:
    until = (signed.time_ns(request.retention, "retain_until") or 0) // 1000 if request.retention.mode else 0
    if request.retention.mode:
        _require_right(caller, "disallow_put_retention")
        if not clock.now() < until <= clock.now() + _MAX_DAYS * clock.DAY:
            raise invalid(f"a retention must end within the next {_MAX_DAYS} days")
    if request.legal_hold:
        _require_right(caller, "disallow_put_legal_hold")
    if until or request.legal_hold:
        _check_enabled(satellite, upload.bucket)
    elif upload.expires is not None and satellite.locks.default_days(upload.bucket):
        by_key = caller.api_key.max_object_ttl_ns is not None
        raise RpcError(
            Code.RETENTION_WITH_TTL_KEY if by_key else Code.RETENTION_WITH_EXPIRY,
            "an object in a bucket with default retention settings cannot have an expiration time",
        )
    lock_new_version(satellite, upload, Lock(until, request.legal_hold))


def lock_new_version(satellite: Satellite, record: Object, asked: Lock | None = None) -> None:
    lock = asked or Lock()
    if not lock.retained_until and (days := satellite.locks.default_days(record.bucket)):
        lock = lock._replace(retained_until=clock.now() + days * clock.DAY)
    if any(lock):
        if record.expires is not None:
            raise invalid(_NOT_WITH_EXPIRY)
        satellite.locks.put(record.stream, lock)


def _check_enabled(satellite: Satellite, bucket: bytes) -> None:
    if satellite.locks.default_days(bucket) is None:
        raise RpcError(Code.LOCK_NOT_ENABLED, "Object Lock is not enabled for this bucket")


def _require_right(caller: Caller, denial: str) -> None:
    if any(getattr(caveat, denial) for caveat in caller.api_key.caveats):
        raise unauthorized()
