"""POSIX ACLs in an object's metadata. The kernel enforces them; inheriting them is left to us.

An access ACL is stored without the three entries that the mode holds, so no chmod can leave the two at odds.
"""

import errno
import re
import stat
from collections.abc import Mapping
from struct import Struct

from storjfs.fs.errors import refusal
from storjfs.remote.base import Metadata

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"
KEYS = {ACCESS: "storjfs:acl", DEFAULT: "storjfs:default-acl"}

# The kernel's form: a version, then entries in the order of their tags.
_HEADER = (2).to_bytes(4, "little")
_ENTRY = Struct("<HHI")  # tag, permissions, ID
_NO_ID = 2**32 - 1
_OWNER, _GROUP, _MASK, _OTHERS = ((tag, _NO_ID) for tag in (1, 4, 16, 32))
_LETTERS = {1: "u", 2: "u", 4: "g", 8: "g", 16: "m", 32: "o"}
_UNNAMED = {"u": _OWNER, "g": _GROUP, "m": _MASK, "o": _OTHERS}
_NAMED_TAGS = {"u": 2, "g": 8}
_TEXT = re.compile(r"([ugmo])::([0-7])|([ug]):([0-9]{1,10}):([0-7])")

Acl = Mapping[tuple[int, int], int]  # permissions by tag and ID


def _from_kernel(value: bytes) -> Acl:
    """It has checked the entries."""
    if not value.startswith(_HEADER) or len(value) % _ENTRY.size != len(_HEADER):
        raise refusal(errno.EINVAL)
    return {(tag, who): allowed for tag, allowed, who in _ENTRY.iter_unpack(value[len(_HEADER) :])}


def _for_kernel(acl: Acl) -> bytes:
    return _HEADER + b"".join(_ENTRY.pack(tag, acl[tag, who], who) for tag, who in sorted(acl))


def _as_text(acl: Acl) -> str:
    return ",".join(
        f"{_LETTERS[tag]}:{'' if who == _NO_ID else who}:{acl[tag, who]}" for tag, who in sorted(acl)
    )


def _stored(metadata: Metadata, name: bytes, mode: int) -> Acl | None:
    """A malformed one counts as absent: the kernel would fail every access to its file."""
    if (text := metadata.get(KEYS[name])) is None:
        return None
    acl = {}
    for part in text.split(","):
        if not (match := _TEXT.fullmatch(part)) or int(match[4] or 0) >= _NO_ID:
            return None
        entry = _UNNAMED[match[1]] if match[1] else (_NAMED_TAGS[match[3]], int(match[4]))
        acl[entry] = int(match[2] or match[5])
    if name == ACCESS:
        acl |= {_OWNER: mode >> 6 & 7, _MASK: mode >> 3 & 7, _OTHERS: mode & 7}
    is_whole = acl.keys() >= {_OWNER, _GROUP, _OTHERS} and (_MASK in acl or len(acl) == 3)
    return acl if is_whole else None


def _permissions(acl: Acl) -> int:
    return acl[_OWNER] << 6 | acl.get(_MASK, acl[_GROUP]) << 3 | acl[_OTHERS]


def _as_metadata(name: bytes, acl: Acl) -> dict[str, str]:
    if name == ACCESS:
        in_mode = (_OWNER, _MASK, _OTHERS)
        acl = {entry: acl[entry] for entry in acl if entry not in in_mode} if _MASK in acl else {}
    return {KEYS[name]: _as_text(acl)} if acl else {}


def xattrs(metadata: Metadata, mode: int) -> dict[bytes, bytes]:
    names = KEYS if stat.S_ISDIR(mode) else [ACCESS]
    return {name: _for_kernel(acl) for name in names if (acl := _stored(metadata, name, mode))}


def assigned(metadata: Metadata, mode: int, name: bytes, value: bytes | None) -> tuple[dict[str, str], int]:
    """The metadata and the mode once an ACL is set, or with None removed."""
    acl = {} if value is None else _from_kernel(value)
    others = {key: text for key, text in metadata.items() if key != KEYS[name]}
    if acl and name == ACCESS:
        mode = mode & ~0o777 | _permissions(acl)
    return others | _as_metadata(name, acl), mode


def inherited(folder: Metadata, mode: int, umask: int) -> tuple[dict[str, str], int]:
    """The ACLs and the mode of what is made in a folder. A default ACL takes the place of the umask."""
    if stat.S_ISLNK(mode):
        return {}, mode
    if not (default := _stored(folder, DEFAULT, 0)):
        return {}, mode & ~umask
    passed_on = _as_metadata(DEFAULT, default) if stat.S_ISDIR(mode) else {}
    return _as_metadata(ACCESS, default) | passed_on, mode & (~0o777 | _permissions(default))
