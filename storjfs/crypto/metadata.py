"""An object's custom metadata, ETag and S3 checksum, encrypted under a key of their own."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

from google.protobuf.message import DecodeError

from storjfs.crypto.ciphers import NONCE_SIZE, ZERO_NONCE, Cipher, WrappedKey, random_key
from storjfs.crypto.errors import FormatError
from storjfs.crypto.pb.stream_pb2 import StreamInfo, StreamMeta, UserMetadata

MAX_SEALED_SIZE = 1 << 20  # for reading; satellites store far less

_ETAG_NONCE = (1).to_bytes(NONCE_SIZE, "little")
_CHECKSUM_NONCE = (2).to_bytes(NONCE_SIZE, "little")


@dataclass(frozen=True, slots=True)
class ObjectMetadata:
    pairs: Mapping[str, str] = field(default_factory=dict)
    etag: bytes = b""
    # Other clients record the segment sizes here. Only for the oldest objects is there no other record.
    segment_size: int = 0
    last_segment_size: int = 0
    checksum: bytes = b""


@dataclass(frozen=True, slots=True)
class SealedMetadata:
    """The form that the satellite holds."""

    stream_meta: bytes
    key: WrappedKey
    etag: bytes = b""
    checksum: bytes = b""

    @property
    def size(self) -> int:
        """What counts against the satellite's limit."""
        return len(self.stream_meta) + len(self.etag) + len(self.checksum)


def seal(metadata: ObjectMetadata, content_key: bytes, cipher: Cipher = Cipher.AES_GCM) -> SealedMetadata:
    key = random_key()  # fresh each time, because the nonces are fixed
    user = UserMetadata()
    for name, value in metadata.pairs.items():
        user.pairs.add(
            name=name.encode(errors="surrogateescape"), value=value.encode(errors="surrogateescape")
        )
    info = StreamInfo(
        segments_size=metadata.segment_size,
        last_segment_size=metadata.last_segment_size,
        metadata=user.SerializeToString(),
    )
    meta = StreamMeta(encrypted_stream_info=cipher.encrypt(key, ZERO_NONCE, info.SerializeToString()))
    wrapped = WrappedKey.wrap(key, content_key, cipher)
    etag = cipher.encrypt(key, _ETAG_NONCE, metadata.etag)
    checksum = cipher.encrypt(key, _CHECKSUM_NONCE, metadata.checksum)
    return SealedMetadata(meta.SerializeToString(), wrapped, etag, checksum)


def unseal(sealed: SealedMetadata, content_key: bytes) -> tuple[ObjectMetadata, int]:
    """The metadata, and the size that it records for objects whose size the satellite does not know."""
    if sealed.size > MAX_SEALED_SIZE:
        raise FormatError("an object's metadata is too large")
    try:
        meta = StreamMeta.FromString(sealed.stream_meta)
        wrapped = sealed.key
        if not wrapped.encrypted:
            wrapped = WrappedKey(meta.last_segment_meta.encrypted_key, meta.last_segment_meta.key_nonce)
        if not meta.encrypted_stream_info and not sealed.etag and not sealed.checksum:
            return ObjectMetadata(), 0
        cipher = Cipher.from_wire(meta.encryption_type)
        key = wrapped.unwrap(content_key, cipher)
        info = StreamInfo.FromString(cipher.decrypt(key, ZERO_NONCE, meta.encrypted_stream_info))
        user = UserMetadata.FromString(info.metadata)
    except DecodeError:
        raise FormatError("an object's metadata is malformed") from None
    pairs = {_text(pair.name): _text(pair.value) for pair in user.pairs}
    if user.content_type:
        pairs.setdefault("content-type", user.content_type)
    etag = cipher.decrypt(key, _ETAG_NONCE, sealed.etag)
    checksum = cipher.decrypt(key, _CHECKSUM_NONCE, sealed.checksum)
    segments = meta.number_of_segments or info.legacy_segment_count
    size = max(segments - 1, 0) * info.segments_size + info.last_segment_size
    return ObjectMetadata(pairs, etag, info.segments_size, info.last_segment_size, checksum), max(size, 0)


@functools.lru_cache(maxsize=256)  # so that listed objects share their names and usual values
def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")
