"""Piece data in and out of piecestore messages, without the two copies that protobuf would make of it.

To send, put the data straight after its prefix: `stream.send(upload_prefix(offset, len(data)), data)`. Other
fields of the message may be serialised separately and sent before or after.
"""

from typing import NamedTuple

from storjfs.wire.frames import FrameError, read_varint, varint

_VARINT, _FIXED64, _SIZED, _FIXED32 = 0, 1, 2, 5
_UPLOAD_CHUNK, _DOWNLOAD_CHUNK = 3 << 3 | _SIZED, 1 << 3 | _SIZED
_OFFSET, _DATA = 1 << 3 | _VARINT, 2 << 3 | _SIZED
_MAX_FIELDS = 32


class Chunk(NamedTuple):
    offset: int
    data: memoryview


def upload_prefix(offset: int, size: int) -> bytes:
    """The start of a PieceUploadRequest whose chunk has `size` bytes."""
    return _prefix(_UPLOAD_CHUNK, offset, size)


def download_prefix(offset: int, size: int) -> bytes:
    """The start of a PieceDownloadResponse whose chunk has `size` bytes."""
    return _prefix(_DOWNLOAD_CHUNK, offset, size)


def split_upload(message: bytes) -> tuple[Chunk | None, bytes]:
    """A PieceUploadRequest's chunk, and the encoding of its other fields."""
    return _split(_UPLOAD_CHUNK, message)


def split_download(message: bytes) -> Chunk | None:
    """A PieceDownloadResponse's chunk."""
    return _split(_DOWNLOAD_CHUNK, message)[0]


def _prefix(tag: int, offset: int, size: int) -> bytes:
    inner = bytes([_OFFSET]) + varint(offset) + bytes([_DATA]) + varint(size)
    return bytes([tag]) + varint(len(inner) + size) + inner


def _split(chunk_tag: int, message: bytes) -> tuple[Chunk | None, bytes]:
    chunk, others = None, []
    for tag, whole, value in _fields(memoryview(message)):
        if tag != chunk_tag:
            others.append(whole)
            continue
        offset, data = chunk or (0, value[:0])
        for inner_tag, _, inner in _fields(value):
            if inner_tag == _OFFSET:
                offset = read_varint(inner, 0)[0]
            elif inner_tag == _DATA:
                data = inner
        chunk = Chunk(offset, data)
    return chunk, b"".join(others)


def _fields(message: memoryview) -> list[tuple[int, memoryview, memoryview]]:
    """Each field's tag, whole encoding and value."""
    fields: list[tuple[int, memoryview, memoryview]] = []
    start = 0
    try:
        while start < len(message) and len(fields) < _MAX_FIELDS:
            tag, position = read_varint(message, start)
            if tag & 7 == _VARINT:
                end = read_varint(message, position)[1]
            elif tag & 7 == _SIZED:
                size, position = read_varint(message, position)
                end = position + size
            else:
                end = position + {_FIXED64: 8, _FIXED32: 4}[tag & 7]
            fields.append((tag, message[start:end], message[position:end]))
            start = end
    except LookupError:
        start = -1
    if start != len(message):
        raise FrameError("the peer sent a malformed piece message")
    return fields
