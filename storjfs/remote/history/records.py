"""What a store's versions leave out: when a version was moved and where to, and what was pruned.

A record is a version of the object `.storjfs-history` in the folder that it is about. It is deleted as soon
as it is written, so only a listing of versions shows it.
"""

import base64
import binascii
import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from storjfs.remote.base import BytesSource, ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Rejected, Unavailable

RECORD_NAME = b".storjfs-history"
FORMAT_KEY = "storjfs:history"
FORMAT = "1"

_EVENTS_KEY = "storjfs:events"
_FITS_METADATA = 1700  # then a listing brings the events along, and reading them costs no request
_MAX_SIZE = 8 << 20  # of a record, packed or not
_TRIES = 3


@dataclass(frozen=True, slots=True)
class Arrival:
    key: bytes
    version: str


@dataclass(frozen=True, slots=True)
class Departure:
    key: bytes
    version: str
    created_ns: int
    size: int
    new_key: bytes | None  # None if it lies above the remote's prefix


@dataclass(frozen=True, slots=True)
class Pruning:
    key: bytes  # of a file or a folder
    until_ns: int  # what was there before this time may be erased


Event = Arrival | Departure | Pruning


def folder_of(key: bytes) -> bytes:
    return key[: key.rfind(b"/") + 1]


def covers(outer: bytes, key: bytes) -> bool:
    """Whether a key is that file, or lies in that folder."""
    return key == outer or (outer == folder_of(outer) and key.startswith(outer))


def is_record_key(key: bytes) -> bool:
    return key.rpartition(b"/")[2] == RECORD_NAME


def is_record(info: ObjectInfo) -> bool:
    return FORMAT_KEY in info.metadata and is_record_key(info.key)


async def write(remote: Remote, folder: bytes, events: Sequence[Event]) -> None:
    """This also covers a record that a crash has left showing."""
    packed = zlib.compress(json.dumps([_encode(folder, event) for event in events]).encode())
    text = base64.b64encode(packed).decode()
    metadata, content = {FORMAT_KEY: FORMAT}, packed
    if len(text) <= _FITS_METADATA:
        metadata[_EVENTS_KEY], content = text, b""
    key, replaces = folder + RECORD_NAME, None
    for _ in range(_TRIES):
        try:
            written = await remote.put(key, BytesSource(content), metadata, replaces)
        except DestinationChanged:
            replaces = None
            with suppress(ObjectNotFound):
                if not is_record(showing := await remote.stat(key)):
                    raise Rejected(
                        f"a file has the name {RECORD_NAME.decode()}, which storjfs needs"
                    ) from None
                replaces = showing.version
            continue
        [error] = await remote.delete_many([(key, written.version)])
        if error and not isinstance(error, DestinationChanged):  # whoever wrote over it deletes the key
            raise error
        return
    raise Unavailable("other clients keep writing to the folder's history")


async def read(remote: Remote, record: ObjectInfo) -> list[Event]:
    """A damaged record counts as missing: its moves then show as ones that cannot be traced."""
    if record.metadata[FORMAT_KEY] != FORMAT:
        raise Rejected("a newer storjfs has written to this bucket's history; upgrade storjfs to read it")
    try:
        if _EVENTS_KEY in record.metadata:
            packed = base64.b64decode(record.metadata[_EVENTS_KEY])
        else:
            packed = bytes(await remote.read(record.key, record.version, 0, min(record.size, _MAX_SIZE)))
        rows = json.loads(zlib.decompressobj().decompress(packed, _MAX_SIZE))
        return [_decode(folder_of(record.key), row) for row in rows]
    except (ObjectNotFound, binascii.Error, zlib.error, ValueError, TypeError, RecursionError):
        return []


def _encode(folder: bytes, event: Event) -> list[str | int]:
    """Keys are relative to the record's folder, so that mounts of any prefix read them alike."""
    name = _text(event.key[len(folder) :])
    match event:
        case Arrival():
            return ["in", name, event.version]
        case Departure():
            assert event.new_key is not None
            shared = folder_of(os.path.commonprefix([folder, event.new_key]) or b"")  # noqa: RUF071
            levels_up, rest = folder[len(shared) :].count(b"/"), _text(event.new_key[len(shared) :])
            return ["out", name, event.version, event.created_ns, event.size, levels_up, rest]
        case Pruning():
            return ["pruned", name, event.until_ns]


def _decode(folder: bytes, row: object) -> Event:
    match row:
        case ["in", str(name), str(version)] if "/" not in name:
            return Arrival(folder + _bytes(name), version)
        case ["out", str(name), str(version), int(created), int(size), int(up), str(rest)] if "/" not in name:
            above = folder.split(b"/")[:-1]
            new_key = b"/".join([*above[: len(above) - up], _bytes(rest)]) if up <= len(above) else None
            return Departure(folder + _bytes(name), version, created, size, new_key)
        case ["pruned", str(name), int(until)]:
            return Pruning(folder + _bytes(name), until)
    raise ValueError("not an event")


def _text(key: bytes) -> str:
    return key.decode("utf-8", "surrogateescape")


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
