"""Translates between a `Remote`'s metadata and the keys that other GCS clients know.

`from_stored(to_stored(m)) == m` for every `m`.
"""

import re
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl, urlencode

from storjfs.remote.base import Metadata
from storjfs.remote.errors import MetadataTooLarge, Rejected
from storjfs.remote.gcs import headers, posix
from storjfs.remote.gcs.options import MAX_METADATA_SIZE

TAGS = "s3:tags"
MTIME = "rclone:mtime"

TAG_PREFIX = "aws-tag-"
GCSFUSE_MTIME = "gcsfuse_mtime"
RCLONE_MTIME = "mtime"
GCLOUD_MTIME = "goog-reserved-file-mtime"  # whole seconds
OUR_MTIME = "storjfs:mtime"  # no other client updates it, so it tells which of the three was changed since
_TIME_KEYS = (GCSFUSE_MTIME, RCLONE_MTIME, GCLOUD_MTIME, OUR_MTIME)

# The remote's own notes on an object, which callers neither see nor replace.
NOTE_PREFIX = "storjfs:gcs:"
ETAG = NOTE_PREFIX + "etag"
UPLOAD = NOTE_PREFIX + "upload"
CONTENT = NOTE_PREFIX + "crc32c"  # of what the token was written with: gcsfuse keeps all keys in an edit
SUSPENDED_ENCODING = NOTE_PREFIX + "encoding"  # the header comes back with content that fits it

_LITERAL = "storjfs:literal:"  # before a caller's key that would be mistaken for one of the above
_RESERVE = 448  # bytes for the times, the notes and other clients' keys

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RFC3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)", re.ASCII)


def to_stored(metadata: Metadata) -> dict[str, str]:
    stored = posix.mode_keys(metadata)
    rest = dict(metadata)
    tags = dict(parse_qsl(rest.get(TAGS, ""), keep_blank_values=True))
    if tags and _query(tags) == rest[TAGS]:
        del rest[TAGS]
        stored |= {TAG_PREFIX + name: value for name, value in tags.items()}
    if times := _time_keys(rest.get(MTIME, "")):
        del rest[MTIME]
        stored |= times
    for key, value in rest.items():
        is_reserved = key in posix.KEYS or key.startswith((TAG_PREFIX, NOTE_PREFIX, _LITERAL))
        ambiguous = key in stored or is_reserved or _time(key, value)
        stored[_LITERAL + key if ambiguous else key] = value
    return stored


def from_stored(stored: Metadata, size: int = 0, crc: int | None = None) -> dict[str, str]:
    metadata, tags, times = {}, {}, {}
    for key, value in stored.items():
        if key.startswith(TAG_PREFIX):
            tags[key.removeprefix(TAG_PREFIX)] = value
        elif time := _time(key, value):
            times[key] = time
        elif key not in posix.KEYS and not key.startswith(NOTE_PREFIX):
            metadata[key.removeprefix(_LITERAL)] = value
    if tags:
        metadata[TAGS] = _query(tags)
    if times:
        written = _time_keys(times.get(OUR_MTIME, ""))
        changed = (key for key in _TIME_KEYS if key in times and stored[key] != written.get(key))
        metadata[MTIME] = times[next(changed, OUR_MTIME)]
    if CONTENT in stored and bound_to(stored, crc) != stored:
        metadata.pop(posix.TOKEN, None)
    if SUSPENDED_ENCODING in stored:
        metadata.setdefault(headers.ENCODING, stored[SUSPENDED_ENCODING])
    return metadata | posix.set_by_others(stored, size)


def bound_to(stored: Metadata, crc: int | None) -> dict[str, str]:
    """Equal tokens are taken for equal content, so a token counts only with the content that it came with."""
    return {**stored, CONTENT: f"{crc:08x}"} if posix.TOKEN in stored and crc is not None else dict(stored)


def updated(stored: Metadata, size: int, wanted: Metadata) -> dict[str, str]:
    """What is wanted, and what belongs to the content: its headers, the notes, and that it is a link."""
    is_link = wanted.get(posix.TYPE) == posix.SYMLINK
    kept = {
        key: value
        for key, value in stored.items()
        if (key.startswith(NOTE_PREFIX) and key != posix.OUR_MODE)
        or (is_link and key in (posix.LINK_FLAG, posix.LINK_TARGET))
    }
    flag = {posix.LINK_FLAG: "true"} if is_link and size else {}
    return headers.without(wanted) | headers.of(stored) | kept | flag


def room_beside(stored: Metadata) -> int:
    """Bytes that a later change of attributes cannot need, unless it adds extended ones."""
    return MAX_METADATA_SIZE - 2 * _RESERVE - _size(stored)


def _size(stored: Metadata) -> int:
    counted = headers.without(stored).items()
    own = (posix.GCLOUD_MODE, posix.OUR_MODE)
    return sum(
        len((key + value).encode()) for key, value in counted if key not in own and not _time(key, value)
    )


def check(metadata: Metadata) -> None:
    try:
        size = _size(to_stored(metadata))
    except UnicodeError:
        raise Rejected("Google Cloud Storage takes only UTF-8 metadata") from None
    if size > MAX_METADATA_SIZE - _RESERVE:
        raise MetadataTooLarge(f"attributes and tags may take {MAX_METADATA_SIZE - _RESERVE} bytes in all")


def _query(tags: Metadata) -> str:
    return urlencode(sorted(tags.items()))


def _seconds(text: str) -> int | None:
    try:
        return (
            (datetime.fromisoformat(text) - _EPOCH) // timedelta(seconds=1)
            if _RFC3339.fullmatch(text)
            else None
        )
    except ValueError:
        return None


def _time_keys(text: str) -> dict[str, str]:
    if (seconds := _seconds(text)) is None or abs(seconds) >= 10**10:
        return {}
    return dict.fromkeys(_TIME_KEYS, text) | {GCLOUD_MTIME: str(seconds)}


def _time(key: str, value: str) -> str | None:
    """The RFC 3339 form of a stored pair, if it is a well-formed modification time."""
    if key == GCLOUD_MTIME:
        if not re.fullmatch(r"-?[0-9]{1,10}", value):
            return None
        return f"{(_EPOCH + timedelta(seconds=int(value))).isoformat()[:19]}Z"
    return value if key in _TIME_KEYS and _seconds(value) is not None else None
