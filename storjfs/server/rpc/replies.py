"""Records as the messages that clients get."""

from collections.abc import Iterable

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer
from google.protobuf.message import DecodeError

from storjfs.server import clock
from storjfs.server.objects import Object
from storjfs.server.rpc.checks import NO_NONCE
from storjfs.server.satellite import Satellite
from storjfs.server.segments import SegmentKey
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import CipherSuite, EncryptionParameters
from storjfs.wire.pb.streams_pb2 import StreamMeta


def encryption(record: Object) -> EncryptionParameters:
    return EncryptionParameters(
        cipher_suite=CipherSuite.ValueType(record.cipher), block_size=record.block_size
    )


def position(at: int) -> pb.SegmentPosition:
    return pb.SegmentPosition(part_number=at >> 32, index=at & 0xFFFFFFFF)


def stream_meta(record: Object, *, with_key: bool) -> bytes:
    """The stored metadata, with the fields that libuplink expects a satellite to fill in."""
    try:
        meta = StreamMeta.FromString(record.metadata)
    except DecodeError:
        return record.metadata
    meta.encryption_type = record.cipher
    meta.encryption_block_size = record.block_size
    meta.number_of_segments = record.segment_count
    if with_key and record.wrapped_key:
        meta.last_segment_meta.encrypted_key = record.wrapped_key
        meta.last_segment_meta.key_nonce = record.nonce
    return meta.SerializeToString()


def object_message(satellite: Satellite, record: Object) -> pb.Object:
    checksum = satellite.objects.checksum(record)
    message = pb.Object(
        bucket=record.bucket,
        encrypted_object_key=record.key,
        object_version=record.version_id,
        status=record.status,
        stream_id=satellite.tokens.stream_id(record),
        encrypted_metadata=stream_meta(record, with_key=True),
        encrypted_metadata_nonce=record.nonce or NO_NONCE,
        encrypted_metadata_encrypted_key=record.wrapped_key,
        encrypted_etag=record.etag,
        checksum_algorithm=checksum.algorithm,
        is_checksum_composite=checksum.is_composite,
        encrypted_checksum=checksum.value,
        encryption_parameters=encryption(record),
        total_size=record.total_size,
        plain_size=record.plain_size,
    )
    clock.stamp(message.created_at, record.created)
    clock.stamp(message.expires_at, record.expires)
    return message


def add_keys(
    out: RepeatedCompositeFieldContainer[pb.EncryptedKeyAndNonce], keys: Iterable[SegmentKey]
) -> None:
    for key in keys:
        out.add(position=position(key.position), encrypted_key_nonce=key.nonce, encrypted_key=key.wrapped_key)
