"""Spool files that hold the logs of many small files, each of which would take a block of the disk.

Such a log has a label and one write. It is found by its tag, and reaches as far as the next separator. Its
name says which shared file it may be in, so the journal can name it before anybody knows its size.
"""

import os
import re
from collections.abc import Iterable

from storjfs.writeback.spool.logs import Log, read_file

SHARED_SIZE = 32 << 10  # it takes no more logs past this, and stays until the last of them is freed
LARGEST_WRITE = 2 << 10  # a larger one wastes little of its own file, and frees that when it is deleted
LARGEST_LABEL = 1024

_HALVES = (b"\x89sjfs\x1a", b"\xf0\x9clog\xe3")  # of the separator. Either is enough to find it.
_SEPARATOR = b"".join(_HALVES)
_TAG_SIZE = 10
_LONGEST_LOG = LARGEST_WRITE + 2 * LARGEST_LABEL
_LONGEST_FILE = SHARED_SIZE + _LONGEST_LOG
_ERASED = bytes(_TAG_SIZE)
_SERIES = re.compile(r"s[0-9a-f]{11}")  # how the series of such a log begins
_NAME = re.compile(rf"({_SERIES.pattern})([0-9a-f]{{12}})\.0\.([0-9a-f]{{8}})")


def new_shared_name() -> str:
    return "s" + os.urandom(6).hex()[1:]


def is_shared_file(name: str) -> bool:
    return bool(_SERIES.fullmatch(name))


def shared_file_for(name: str) -> str | None:
    """The one that may hold this log. A shared file stands for itself."""
    return match[1] if (match := _NAME.fullmatch(name)) else name if is_shared_file(name) else None


def is_small(label: bytes, write_length: int) -> bool:
    return len(label) <= LARGEST_LABEL and write_length <= LARGEST_WRITE


def has_room(size: int) -> bool:
    return size < SHARED_SIZE


def heading_of(name: str) -> bytes:
    return _SEPARATOR + _tag_of(name)


def _tag_of(name: str) -> bytes:
    match = _NAME.fullmatch(name)
    assert match
    return bytes.fromhex(match[2] + match[3])


def _contents(path: str) -> bytes:
    return read_file(path, 0, _LONGEST_FILE)


def _separators(stored: bytes, start: int = 0, end: int = _LONGEST_FILE) -> list[int]:
    found = set()
    for skip, half in zip((0, len(_HALVES[0])), _HALVES, strict=True):
        at = start + skip - 1
        while (at := stored.find(half, at + 1, end)) >= 0:
            found.add(at - skip)
    return sorted(found)


def names_in(path: str) -> list[str]:
    stored, shared = _contents(path), os.path.basename(path)
    tags = (stored[at + len(_SEPARATOR) :][:_TAG_SIZE] for at in _separators(stored))
    return [
        f"{shared}{tag[:6].hex()}.0.{tag[6:].hex()}" for tag in tags if len(tag) == _TAG_SIZE and any(tag)
    ]


def locate(log: Log, path: str) -> None:
    """Point the log at its place in the shared file, if it has one."""
    stored = _contents(path)
    if (start := _start_of(log, stored)) is not None:
        following = _separators(stored, start, start + _LONGEST_LOG)
        log.path, log.start = path, start
        log.end = following[0] if following else min(len(stored), start + _LONGEST_LOG)


def _start_of(log: Log, stored: bytes) -> int | None:
    if (found := stored.find(_tag_of(log.name))) >= 0:
        return found + _TAG_SIZE
    # The tag may be damaged. A sound header opens only at its own position in the log.
    while (found := stored.find(log.marker, found + 1)) >= 0:
        header = stored[found : found + log.header_size]
        for position in range(min(found, 2 * LARGEST_LABEL) + 1):
            if log.record_at(position, header, 0):
                return found - position
    return None


def erase(names: Iterable[str], path: str) -> None:
    """Blocks. Without their tags these logs are not found again, should the journal be lost."""
    stored = _contents(path)
    if not stored or os.path.islink(path):  # as in the stand-in for a read-only state folder
        return
    places = [at for at in (stored.find(_tag_of(name)) for name in names) if at >= 0]
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for at in places:
            os.pwrite(descriptor, _ERASED, at)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
