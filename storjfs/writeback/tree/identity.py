"""What an object's metadata says about which file it is.

Other tools copy metadata along and keep it through edits. So an ID counts only at the key that it was written
for, and a link only with the content that it was written for.
"""

import hashlib
import re
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.tree.markers import ID_KEY, TOKEN_KEY, TOKEN_LENGTH
from storjfs.writeback.tree.times import CTIME, nanoseconds

LINK_KEY = "storjfs:link"
ROOT_NUMBER = 1
MAX_SUPERSEDED = 4

_HEX = "[0-9a-f]{1,16}"
_ID = re.compile(rf"({_HEX}) ([0-9a-f]{{10}})(?: ({_HEX}))?")
_LINK = re.compile(rf"{_HEX}(?: {_HEX}){{1,{1 + MAX_SUPERSEDED}}}")
LARGEST_LINK = {LINK_KEY: "x" * (TOKEN_LENGTH + 1) * (2 + MAX_SUPERSEDED)}


class Id(NamedTuple):
    number: int
    arrived_ns: int  # 0: its folder's stored time accounts for it


class Membership(NamedTuple):
    group: int  # the file's inode number
    token: str
    superseded: tuple[str, ...]  # tokens that its other names may still hold


def _as_number(bits: int) -> int:
    """Programs keep inode numbers in signed integers too."""
    return max(bits & (2**63 - 1), ROOT_NUMBER + 1)


def fresh_number() -> int:
    return _as_number(int(secrets.token_hex(8), 16))


def derived_number(number: int, name: bytes) -> int:
    return _as_number(int.from_bytes(hashlib.blake2b(b"%d %s" % (number, name), digest_size=8).digest()))


def _key_hash(key: bytes) -> str:
    return hashlib.blake2b(key, digest_size=5).hexdigest()


def id_at(key: bytes, metadata: Metadata) -> Id | None:
    match = _ID.fullmatch(metadata.get(ID_KEY, ""))
    if not match or match[2] != _key_hash(key):
        return None
    return Id(_as_number(int(match[1], 16)), int(match[3] or "0", 16) & (2**63 - 1))


def id_text(key: bytes, found: Id) -> str:
    return f"{found.number:x} {_key_hash(key)}" + (f" {found.arrived_ns:x}" if found.arrived_ns > 0 else "")


def own_number(info: ObjectInfo) -> int:
    """As a file with one name. A former link must not get the number that it once gave its group."""
    if (link := info.metadata.get(LINK_KEY)) is not None:
        return derived_number(info.created_ns, info.key + link[:16].encode(errors="replace"))
    found = id_at(info.key, info.metadata)
    return found.number if found else derived_number(info.created_ns, info.key)


def arrival_of(info: ObjectInfo) -> int:
    """When the object came into its folder, or 0 if a mount that stores folder times put it there."""
    metadata = info.metadata
    if found := id_at(info.key, metadata):
        return found.arrived_ns
    if membership_of(info):
        return 0
    if TOKEN_KEY in metadata and ID_KEY not in metadata:  # an earlier release, which uploads after a rest
        return min(nanoseconds(metadata, CTIME) or info.created_ns, info.created_ns)
    return info.created_ns


def membership_of(info: ObjectInfo | None) -> Membership | None:
    if not (info and (text := info.metadata.get(LINK_KEY)) and _LINK.fullmatch(text)):
        return None
    group, token, *superseded = text.split()
    is_current = token == info.metadata.get(TOKEN_KEY)
    return Membership(_as_number(int(group, 16)), token, tuple(superseded)) if is_current else None


def is_member(info: ObjectInfo | None, group: int) -> bool:
    return bool((found := membership_of(info)) and found.group == group)


def link_text(group: int, token: str, superseded: Iterable[str]) -> str:
    earlier = [each for each in dict.fromkeys(superseded) if each != token and re.fullmatch(_HEX, each)]
    return " ".join([f"{group:x}", token, *earlier[:MAX_SUPERSEDED]])


def is_token(text: str) -> bool:
    return bool(re.fullmatch(_HEX, text))


def has_same_content(one: ObjectInfo, other: ObjectInfo) -> bool:
    token = one.metadata.get(TOKEN_KEY)
    return bool(token) and (token, one.size) == (other.metadata.get(TOKEN_KEY), other.size)


def supersedes(newer: ObjectInfo, older: ObjectInfo) -> bool:
    return bool((found := membership_of(newer)) and older.metadata.get(TOKEN_KEY) in found.superseded)


def follows(name: ObjectInfo, file: ObjectInfo) -> bool:
    """Whether a name holds the file's content, or lags behind it. One restored since does neither."""
    return has_same_content(name, file) or (supersedes(file, name) and name.created_ns <= file.created_ns)


def without_identity(metadata: Metadata) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if key not in (ID_KEY, LINK_KEY)}
