"""Between the satellite's record of an object and the `ObjectInfo` and metadata that callers see."""

from typing import Any

from google.protobuf.timestamp_pb2 import Timestamp

from storjfs.crypto.ciphers import Cipher, WrappedKey
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.metadata import ObjectMetadata, SealedMetadata, seal, unseal
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import EXPIRES_KEY, Metadata, ObjectInfo
from storjfs.remote.errors import MetadataTooLarge, Rejected, Unreadable
from storjfs.remote.storj.options import MAX_METADATA_SIZE
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.signed import time_ns

Record = pb.Object | pb.ObjectListItem

UNDECRYPTABLE = "the object does not decrypt: it is damaged, or was written with another passphrase"

_TTL_SLACK_NS = 60 * 10**9  # between the satellite's clock and its database's


def is_delete_marker(record: Record) -> bool:
    return record.status in (pb.Object.DELETE_MARKER_VERSIONED, pb.Object.DELETE_MARKER_UNVERSIONED)


def created_ns(record: Record) -> int:
    """Satellites store microseconds, though an answer that was not read back may show more."""
    return record.created_at.seconds * 10**9 + record.created_at.nanos // 1000 * 1000


def version_of(record: Record) -> str:
    """Plain listings lack the satellite's own version, but no two contents of a key share a creation time."""
    return f"{created_ns(record) // 1000:x}-{record.plain_size:x}"


def open_metadata(place: PathKey, record: Record, checksum: bytes = b"") -> tuple[ObjectMetadata, int]:
    """The metadata and the object's size. A checksum is opened only on demand, so it can spoil no read."""
    wrapped = WrappedKey(record.encrypted_metadata_encrypted_key, record.encrypted_metadata_nonce)
    sealed = SealedMetadata(record.encrypted_metadata, wrapped, record.encrypted_etag, checksum)
    try:
        metadata, recorded_size = unseal(sealed, place.content_key)
    except CryptoError as error:
        raise Unreadable(UNDECRYPTABLE) from error
    return metadata, record.plain_size or recorded_size


def describe(key: bytes, place: PathKey, record: Record, grant_ttl_ns: int | None = None) -> ObjectInfo:
    metadata, size = open_metadata(place, record)
    pairs = stored_pairs(metadata.pairs)
    expires = time_ns(record, "expires_at")
    if expires is not None and not _is_set_by_grant(expires - created_ns(record), grant_ttl_ns):
        pairs = {**pairs, EXPIRES_KEY: str(expires)}
    return ObjectInfo(key, size, version_of(record), created_ns(record), pairs)


def _is_set_by_grant(lifetime_ns: int, grant_ttl_ns: int | None) -> bool:
    """Such an expiry is not carried over to the next save, which so gets the whole lifetime again."""
    if grant_ttl_ns is None:
        return False
    return abs(lifetime_ns - grant_ttl_ns) <= min(_TTL_SLACK_NS, grant_ttl_ns // 10)


def expiry_in(pairs: Metadata) -> Timestamp | None:
    if EXPIRES_KEY not in pairs:
        return None
    expiry = Timestamp()
    try:
        expiry.FromNanoseconds(int(pairs[EXPIRES_KEY]))
    except ValueError:
        return None
    return expiry


def stored_pairs(pairs: Metadata) -> Metadata:
    if EXPIRES_KEY not in pairs:
        return pairs
    return {name: value for name, value in pairs.items() if name != EXPIRES_KEY}


def seal_pairs(place: PathKey, pairs: Metadata) -> SealedMetadata:
    return seal_checked(place, ObjectMetadata(stored_pairs(pairs)), Cipher.AES_GCM)


def surely_fits(pairs: Metadata) -> bool:
    """Far cheaper than sealing, and true of nearly every file."""
    text = "".join([*pairs, *pairs.values()])
    return (
        text.isascii()
        and text.isprintable()
        and "" not in pairs
        and len(text) + 8 * len(pairs) < MAX_METADATA_SIZE // 2
    )


def seal_checked(place: PathKey, metadata: ObjectMetadata, cipher: Cipher) -> SealedMetadata:
    try:
        text = "".join([*metadata.pairs, *metadata.pairs.values()]).encode()
    except UnicodeEncodeError:
        raise Rejected("metadata must be valid Unicode") from None
    if b"\0" in text or "" in metadata.pairs:
        raise Rejected("metadata can hold neither a NUL character nor an empty name")
    sealed = seal(metadata, place.content_key, cipher)
    if sealed.size > MAX_METADATA_SIZE:
        raise MetadataTooLarge(f"the metadata takes {sealed.size} bytes; Storj allows {MAX_METADATA_SIZE}")
    return sealed


def metadata_fields(sealed: SealedMetadata) -> dict[str, Any]:
    """The fields that carry metadata in a begin, a commit or an update."""
    return {
        "encrypted_metadata": sealed.stream_meta,
        "encrypted_metadata_encrypted_key": sealed.key.encrypted,
        "encrypted_metadata_nonce": sealed.key.nonce,
        "encrypted_etag": sealed.etag,
    }
