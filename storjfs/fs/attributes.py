"""POSIX attributes in an object's metadata. Other keys are kept; a malformed value counts as absent."""

import base64
import binascii
import errno
import functools
import os
import stat
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode

from storjfs.fs.defaults import Defaults
from storjfs.fs.errors import refusal
from storjfs.remote.base import Metadata
from storjfs.writeback.tree.times import ATIME, CTIME, MTIME, TIME_LIMIT, clamped, format_time, parse_time

MODE = "storjfs:mode"
UID = "storjfs:uid"
GID = "storjfs:gid"
TYPE = "storjfs:type"
RDEV = "storjfs:rdev"
XATTR = "storjfs:xattr:"
TAGS = "s3:tags"

_TYPES = {
    "symlink": stat.S_IFLNK,
    "fifo": stat.S_IFIFO,
    "socket": stat.S_IFSOCK,
    "char": stat.S_IFCHR,
    "block": stat.S_IFBLK,
}
_TYPE_NAMES = {bits: name for name, bits in _TYPES.items()}
_USER = b"user."
_TAG = b"user.tag."

# What chmod, chown and utimens can add, so that extended attributes never leave too little room for them.
LARGEST = {
    MTIME: "x" * 30,
    **dict.fromkeys((ATIME, CTIME), "x" * 20),
    **dict.fromkeys((UID, GID), "x" * 10),
    MODE: "7777",
}


class Owner(NamedTuple):
    uid: int
    gid: int
    umask: int = 0  # of the program that makes a file

    @classmethod
    def of_process(cls) -> "Owner":
        return cls(os.getuid(), os.getgid())


class Stat(NamedTuple):
    mode: int
    uid: int
    gid: int
    rdev: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int


class Changes(NamedTuple):
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    size: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    ctime_ns: int | None = None


def _number(metadata: Metadata, key: str, default: int, valid: range, base: int = 10) -> int:
    if (text := metadata.get(key)) is None:
        return default
    try:
        number = int(text, base)
    except ValueError:
        return default
    return number if number in valid else default


_IDS = range(2**32 - 1)
_TIMES = range(-TIME_LIMIT, TIME_LIMIT + 1)
_MODES = range(0o10000)


def decode(metadata: Metadata, defaults: Defaults, default_ns: int, *, folder: bool) -> Stat:
    mtime = metadata.get(MTIME)
    mtime_ns = None if mtime is None else parse_time(mtime)
    return Stat(
        *_decode_kind(tuple(map(metadata.get, _KIND_KEYS)), defaults, folder),
        _number(metadata, ATIME, default_ns, _TIMES),
        default_ns if mtime_ns is None else mtime_ns,
        _number(metadata, CTIME, default_ns, _TIMES),
    )


_KIND_KEYS = (TYPE, MODE, UID, GID, RDEV)


@functools.lru_cache(maxsize=64)  # most files have the same
def _decode_kind(
    values: tuple[str | None, ...], defaults: Defaults, folder: bool
) -> tuple[int, int, int, int]:
    metadata = {key: value for key, value in zip(_KIND_KEYS, values, strict=True) if value is not None}
    kind = stat.S_IFDIR if folder else _TYPES.get(metadata.get(TYPE, ""), stat.S_IFREG)
    return (
        kind | _number(metadata, MODE, defaults.mode(folder=folder).shown, _MODES, 8),
        _number(metadata, UID, defaults.uid.shown, _IDS),
        _number(metadata, GID, defaults.gid.shown, _IDS),
        _number(metadata, RDEV, 0, _IDS),
    )


def _put(metadata: dict[str, str], key: str, value: int, default: int | None, form: str = "d") -> None:
    if value == default:
        metadata.pop(key, None)
    else:
        metadata[key] = format(value, form)


def applied(metadata: Metadata, changes: Changes, defaults: Defaults, *, folder: bool) -> dict[str, str]:
    """What is the default is not stored, so that a bucket can move between users and machines."""
    result = dict(metadata)
    mode, uid, gid, _, atime_ns, _, ctime_ns = changes
    if mode is not None:
        _put(result, MODE, stat.S_IMODE(mode), defaults.mode(folder=folder).implied, "o")
    if uid is not None:
        _put(result, UID, uid, defaults.uid.implied)
    if gid is not None:
        _put(result, GID, gid, defaults.gid.implied)
    if atime_ns is not None:
        result[ATIME] = str(clamped(atime_ns))
    if ctime_ns is not None:
        result[CTIME] = str(clamped(ctime_ns))
    if changes.mtime_ns is not None:
        result[MTIME] = format_time(changes.mtime_ns)
    return result


def of_type(mode: int, rdev: int) -> dict[str, str]:
    name = _TYPE_NAMES.get(stat.S_IFMT(mode))
    return ({TYPE: name} if name else {}) | ({RDEV: str(rdev)} if name and rdev else {})


def _tags(metadata: Metadata) -> dict[str, str]:
    return dict(parse_qsl(metadata.get(TAGS, ""), keep_blank_values=True))


def xattrs(metadata: Metadata) -> dict[bytes, bytes]:
    found = {_TAG + name.encode(): value.encode() for name, value in _tags(metadata).items()}
    for key, value in metadata.items():
        if key.startswith(XATTR):
            try:
                found[_USER + unquote_to_bytes(key[len(XATTR) :])] = base64.b64decode(value, validate=True)
            except (binascii.Error, ValueError):
                continue
    return {name: value for name, value in found.items() if b"\0" not in name and len(name) <= 255}


def with_xattr(metadata: Metadata, name: bytes, value: bytes | None) -> dict[str, str]:
    """Set an extended attribute, or with None remove it."""
    if not name.startswith(_USER):
        raise refusal(errno.ENOTSUP)
    if value is None and name not in xattrs(metadata):
        raise refusal(errno.ENODATA)
    key = XATTR + quote(name[len(_USER) :], safe="")
    text = None if value is None else base64.b64encode(value).decode()
    if name.startswith(_TAG) and name != _TAG:
        try:
            tags = _tags(metadata) | {name[len(_TAG) :].decode(): None if value is None else value.decode()}
        except UnicodeDecodeError:
            raise refusal(errno.EINVAL, "a tag must be UTF-8") from None
        key, text = TAGS, urlencode(sorted(item for item in tags.items() if item[1] is not None)) or None
    result = {k: v for k, v in metadata.items() if k != key}
    return result if text is None else result | {key: text}
