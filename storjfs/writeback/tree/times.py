"""Times in an object's metadata. A malformed value counts as absent."""

import functools
import re
from datetime import UTC, datetime, timedelta

from storjfs.remote.base import Metadata

MTIME = "rclone:mtime"
ATIME = "storjfs:atime"
CTIME = "storjfs:ctime"
SEEN = "storjfs:seen"  # of a folder: its mtime accounts for the objects that were created until then

TIME_LIMIT = 2**63 - 1  # in nanoseconds either way: the years 1678 to 2262
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)
_RFC3339 = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)", re.ASCII)


def clamped(time_ns: int) -> int:
    return time_ns if abs(time_ns) <= TIME_LIMIT else TIME_LIMIT if time_ns > 0 else -TIME_LIMIT


@functools.lru_cache(maxsize=4)
def _format_seconds(seconds: int) -> str:
    return (_EPOCH + seconds * _SECOND).isoformat()[:19]


def format_time(time_ns: int) -> str:
    seconds, nanos = divmod(clamped(time_ns), 10**9)
    fraction = f".{nanos:09}".rstrip("0") if nanos else ""
    return f"{_format_seconds(seconds)}{fraction}Z"


@functools.lru_cache(maxsize=16)
def _parse_seconds(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // _SECOND


@functools.lru_cache(maxsize=16)
def parse_time(text: str) -> int | None:
    if not (match := _RFC3339.fullmatch(text)):
        return None
    try:
        seconds = _parse_seconds(match[1] + match[3])
    except ValueError:
        return None
    return clamped(seconds * 10**9 + int((match[2] or "")[:9].ljust(9, "0")))


def nanoseconds(metadata: Metadata, key: str) -> int:
    """0 if absent."""
    try:
        return clamped(int(metadata.get(key, 0)))
    except ValueError:
        return 0


def all_at(time_ns: int) -> dict[str, str]:
    return {MTIME: format_time(time_ns), ATIME: str(time_ns), CTIME: str(time_ns)}


def times_in(metadata: Metadata) -> dict[str, str]:
    return {key: metadata[key] for key in (MTIME, ATIME, CTIME) if key in metadata}
