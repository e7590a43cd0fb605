"""Checks on what requests hold."""

from collections.abc import Iterable, Sequence

from google.protobuf.message import Message

from storjfs.server import limits
from storjfs.server.errors import invalid, object_not_found
from storjfs.server.objects import Checksum, Object, UserData
from storjfs.server.satellite import Satellite
from storjfs.server.segments import SegmentKey
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb

NONCE_SIZE = 24
NO_NONCE = bytes(NONCE_SIZE)
VERSION_ID_SIZE = 16
_WRAPPED_KEY_SIZE = 48
_MAX_SEGMENT_KEY_SIZE = 256
_CHECKSUM_ALGORITHMS = range(1, 6)


def bucket_name(name: bytes) -> None:
    if not name:
        raise invalid("no bucket specified")
    if not 3 <= len(name) <= 63:
        raise invalid("bucket name must be at least 3 and no more than 63 characters long")


def location(bucket: bytes, key: bytes) -> None:
    bucket_name(bucket)
    if not key:
        raise invalid("ObjectKey missing")


def new_location(bucket: bytes, key: bytes) -> None:
    location(bucket, key)
    if len(key) > limits.MAX_KEY_SIZE:
        raise invalid(f"key length is too big, got {len(key)}, maximum allowed is {limits.MAX_KEY_SIZE}")


def present(request: Message, field: str) -> None:
    """For fields that Storj's satellites fail without."""
    if not request.HasField(field):
        raise invalid(f"{field} missing: send it even when it is empty")


def page_size(limit: int, most: int = limits.MAX_PAGE) -> int:
    if limit < 0:
        raise invalid("limit is negative")
    return min(limit or most, most)


def position(given: pb.SegmentPosition) -> int:
    if given.index < 0 or given.part_number < 0:
        raise invalid("segment index and part number must not be negative")
    return given.part_number << 32 | given.index


def version_number(version_id: bytes) -> int:
    if len(version_id) != VERSION_ID_SIZE:
        raise invalid("invalid object version")
    return int.from_bytes(version_id[:8], signed=True)


def nonce(given: bytes) -> bytes:
    """Empty if it is unset, which Go writes as zeros."""
    if len(given) not in (0, NONCE_SIZE):
        raise invalid(f"a nonce must have {NONCE_SIZE} bytes")
    return b"" if given == NO_NONCE else given


def user_data(
    given_nonce: bytes, wrapped_key: bytes, metadata: bytes, etag: bytes, checksum_value: bytes = b""
) -> UserData:
    data = UserData(nonce(given_nonce), wrapped_key, metadata, etag)
    if (size := len(metadata) + len(etag) + len(checksum_value)) > limits.MAX_METADATA_SIZE:
        raise invalid(
            f"Encrypted metadata is too large, got {size}, maximum allowed is {limits.MAX_METADATA_SIZE}"
        )
    if len(wrapped_key) not in (0, _WRAPPED_KEY_SIZE):
        raise invalid(
            f"Encrypted metadata key size is invalid, got {len(wrapped_key)}, expected {_WRAPPED_KEY_SIZE}"
        )
    if not bool(data.nonce) == bool(wrapped_key) == bool(size):
        raise invalid(
            "the metadata's nonce and key must be set if there is metadata or an ETag, and only then"
        )
    return data


def checksum(
    satellite: Satellite,
    request: pb.BeginObjectRequest | pb.CommitObjectRequest | pb.UpdateObjectMetadataRequest,
) -> Checksum:
    given = Checksum(request.checksum_algorithm, request.is_checksum_composite, request.encrypted_checksum)
    if not any(given):
        return given
    if not satellite.meter.limits.checksums:
        raise RpcError(Code.CHECKSUMS_UNSUPPORTED, "Checksum options may not be provided at this time")
    if given.algorithm not in _CHECKSUM_ALGORITHMS:
        raise invalid("a checksum needs an algorithm from 1 to 5")
    if not given.value and not isinstance(request, pb.BeginObjectRequest):
        raise invalid("a checksum algorithm needs a checksum")
    return given


def segment_key(at: int, given_nonce: bytes, wrapped_key: bytes) -> SegmentKey:
    if not wrapped_key:
        raise invalid("EncryptedKey missing")
    if len(wrapped_key) > _MAX_SEGMENT_KEY_SIZE:
        raise invalid(f"a segment's encrypted key must not be over {_MAX_SEGMENT_KEY_SIZE} bytes")
    return SegmentKey(at, nonce(given_nonce) or NO_NONCE, wrapped_key)


def segment_keys(given: Iterable[pb.EncryptedKeyAndNonce]) -> list[SegmentKey]:
    keys = [
        segment_key(position(each.position), each.encrypted_key_nonce, each.encrypted_key) for each in given
    ]
    if len({key.position for key in keys}) != len(keys):
        raise invalid("a segment has two keys")
    return keys


def if_none_match(satellite: Satellite, condition: Sequence[str], bucket: bytes, key: bytes) -> None:
    if list(condition) not in ([], ["*"]):
        raise RpcError(Code.UNIMPLEMENTED, "IfNoneMatch only supports a single value of '*'")
    find = satellite.objects.highest if satellite.meter.limits.sweep_delay else satellite.objects.latest
    if condition and (top := find(bucket, key)) and not top.is_marker:
        raise RpcError(Code.FAILED_PRECONDITION, "object already exists")


def existing_object(satellite: Satellite, bucket: bytes, key: bytes, version_id: bytes = b"") -> Object:
    """As on Storj, only the number in a version counts here, and an overwrite may have kept it."""
    if version_id:
        record = satellite.objects.by_version(bucket, key, version_number(version_id))
    else:
        record = satellite.objects.current(bucket, key)
    if record is None:
        raise object_not_found()
    if record.is_marker:
        raise RpcError(Code.METHOD_NOT_ALLOWED, "method not allowed")
    return record
