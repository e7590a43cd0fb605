"""Between the satellite's record of an object and the `ObjectInfo` and metadata that callers see."""

from typing import Any

from storjfs.crypto.ciphers import Cipher, WrappedKey
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.metadata import ObjectMetadata, SealedMetadata, seal, unseal
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.remote.errors import MetadataTooLarge, Rejected, Unreadable
from storjfs.remote.storj.options import MAX_METADATA_SIZE
from storjfs.wire.pb import metainfo_pb2 as pb

Record = pb.Object | pb.ObjectListItem

UNDECRYPTABLE = "the object does not decrypt: it is damaged, or was written with another passphrase"


def is_delete_marker(record: Record) -> bool:
    return record.status in (pb.Object.DELETE_MARKER_VERSIONED, pb.Object.DELETE_MARKER_UNVERSIONED)


def created_ns(record: Record) -> int:
    """Satellites store microseconds, though an answer that was not read back may show more."""
    return record.created_at.seconds * 10**9 + record.created_at.nanos // 1000 * 1000


def version_of(record: Record) -> str:
    """Plain listings lack the satellite's own version, but no two contents of a key share a creation time."""
    return f"{created_ns(record) // 1000:x}-{record.plain_size:x}"


def open_metadata(place: PathKey, record: Record) -> tuple[ObjectMetadata, int]:
    """The metadata and the object's size."""
    wrapped = WrappedKey(record.encrypted_metadata_encrypted_key, record.encrypted_metadata_nonce)
    sealed = SealedMetadata(record.encrypted_metadata, wrapped, record.encrypted_etag)
    try:
        metadata, recorded_size = unseal(sealed, place.content_key)
    except CryptoError as error:
        raise Unreadable(UNDECRYPTABLE) from error
    return metadata, record.plain_size or recorded_size


def describe(key: bytes, place: PathKey, record: Record) -> ObjectInfo:
    metadata, size = open_metadata(place, record)
    return ObjectInfo(key, size, version_of(record), created_ns(record), metadata.pairs)


def seal_pairs(place: PathKey, pairs: Metadata) -> SealedMetadata:
    return seal_checked(place, ObjectMetadata(pairs), Cipher.AES_GCM)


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


def if_none_match(replaces: str | None) -> list[str]:
    return ["*"] if replaces is None else []
