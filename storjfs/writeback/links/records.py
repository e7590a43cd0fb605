"""The record of one name of a hard-linked file: an empty object, in a hidden folder of that file's own."""

import base64
import secrets
from typing import NamedTuple

from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY, LINKS_SLOT
from storjfs.writeback.tree.times import CTIME, nanoseconds

MAX_NAMES = 1000  # one page of a listing

_NAME = "storjfs:name"
_RANK = "storjfs:rank"


class Record(NamedTuple):
    rank: int  # the lowest is the name at which edits are committed
    name: bytes
    changed_ns: int
    info: ObjectInfo


def folder_of(group: int) -> bytes:
    return LINKS_SLOT + b"%x/" % group


def new_key(group: int) -> bytes:
    """Random, so that a late deletion of an earlier record cannot take this one."""
    return folder_of(group) + secrets.token_hex(8).encode()


def metadata_for(name: bytes, rank: int, changed_ns: int) -> Metadata:
    encoded = base64.b64encode(name).decode()
    return {FORMAT_KEY: FORMAT, _NAME: encoded, _RANK: str(rank), CTIME: str(changed_ns)}


def name_in(info: ObjectInfo) -> bytes:
    """Empty if it is no record that this release knows."""
    if info.metadata.get(FORMAT_KEY) != FORMAT:
        return b""
    try:
        return base64.b64decode(info.metadata.get(_NAME, ""), validate=True)
    except ValueError:
        return b""


def read(info: ObjectInfo) -> Record:
    return Record(nanoseconds(info.metadata, _RANK), name_in(info), nanoseconds(info.metadata, CTIME), info)
