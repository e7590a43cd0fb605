"""DRPC framing, without I/O: packets become frames, and bytes become packets."""

import enum
from typing import NamedTuple

from storjfs.wire.errors import RpcError, TransportError

Buffer = bytes | bytearray | memoryview

MAX_PACKET_SIZE = 4 * 1024 * 1024
MAX_ERROR_TEXT = 2000

_MAX_VARINT_SIZE = 10
_MAX_PARTS = 256  # a packet in tiny frames must not cost far more memory than its bytes
_REPEATED_SIZE = 1024  # smaller frames go one by one, so that their parts are joined in time
_LAST_FRAME, _CONTROL = 0x01, 0x80


class Kind(enum.IntEnum):
    INVOKE = 1
    MESSAGE = 2
    ERROR = 3
    CANCEL = 4
    CLOSE = 5
    CLOSE_SEND = 6
    INVOKE_METADATA = 7


_KINDS = {kind.value: kind for kind in Kind}


class FrameError(TransportError):
    """The peer's bytes are not DRPC. The connection is of no further use."""


class Packet(NamedTuple):
    stream: int
    kind: Kind
    body: bytes


def varint(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


def read_varint(data: Buffer, position: int) -> tuple[int, int]:
    """The value and the position after it. Raises IndexError if `data` ends first."""
    value = 0
    for shift in range(0, 7 * _MAX_VARINT_SIZE, 7):
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise FrameError("the peer sent a number longer than 64 bits")


def frame_header(kind: Kind, stream: int, message: int, size: int) -> bytes:
    """What precedes a packet's body when it travels as one frame."""
    control = kind << 1 | _LAST_FRAME | (_CONTROL if kind is Kind.CANCEL else 0)
    return bytes([control]) + varint(stream) + varint(message) + varint(size)


def encode_error(error: RpcError) -> bytes:
    return error.code.to_bytes(8) + error.text[:MAX_ERROR_TEXT].encode(errors="replace")


def decode_error(body: bytes) -> RpcError:
    if len(body) < 8:
        return FrameError("the peer sent an error without a code")
    return RpcError(int.from_bytes(body[:8]), body[8 : 8 + MAX_ERROR_TEXT].decode(errors="replace"))


class PacketReader:
    """Reassembles packets. One that would pass `max_size` is refused at its frame header."""

    def __init__(self, max_size: int = MAX_PACKET_SIZE) -> None:
        self._max_size = max_size
        self._partial_header = b""
        self._id = (1, 1)  # stream and message of the packet being read, or the least that the next may have
        self._control: int | None = None  # of the latest frame; None between packets
        self._parts: list[Buffer] = []
        self._joined = 0  # how many of the parts are each made of many
        self._size = 0
        self._missing = 0  # of the current frame's body

    def feed(self, data: bytes) -> list[Packet]:
        if self._missing > len(data):  # the usual case within a large message
            self._missing -= len(data)
            self._keep(data)
            return []
        data, self._partial_header = self._partial_header + data, b""
        packets: list[Packet] = []
        view, position = memoryview(data), 0
        while position < len(data):
            if not self._missing:
                try:
                    body = self._start_frame(data, position)
                except IndexError:
                    self._partial_header = data[position:]
                    break
                position = self._take_repeats(data, data[position:body], body)
            part = view[position : position + self._missing]
            self._keep(part)
            position += len(part)
            self._missing -= len(part)
            if not self._missing and self._control is not None and self._control & _LAST_FRAME:
                self._finish_packet(self._control, packets)
        return packets

    def _keep(self, part: Buffer) -> None:
        if part:
            self._parts.append(part)
        if len(self._parts) > self._joined + _MAX_PARTS:
            self._parts[self._joined :] = [b"".join(self._parts[self._joined :])]
            self._joined += 1

    def _take_repeats(self, data: bytes, header: bytes, position: int) -> int:
        """Go cuts a large packet into 8 kB frames with one header. Take in all of such a run but the last."""
        size, view = self._missing, memoryview(data)
        if header[0] & _LAST_FRAME or size < _REPEATED_SIZE:
            return position
        stride, first = size + len(header), position
        most = position + (self._max_size - self._size) // size * stride
        while position < most and data.startswith(header, position + size):
            position += stride
        self._parts += [view[start : start + size] for start in range(first, position, stride)]
        self._size += (position - first) // stride * size
        return position

    def _start_frame(self, data: bytes, position: int) -> int:
        control = data[position]
        stream, position = read_varint(data, position + 1)
        message, position = read_varint(data, position)
        size, position = read_varint(data, position)
        if (stream, message) < self._id:
            raise FrameError("the peer's stream or message number went backwards")
        if (stream, message) > self._id or self._control is None:
            self._id, self._parts, self._joined, self._size = (stream, message), [], 0, 0
        elif (control ^ self._control) & ~(_LAST_FRAME | _CONTROL):
            raise FrameError("the peer changed a packet's kind between its frames")
        if self._size + size > self._max_size:
            raise FrameError(f"the peer's message is larger than the limit of {self._max_size} bytes")
        self._control, self._missing = control, size
        self._size += size
        return position

    def _finish_packet(self, control: int, packets: list[Packet]) -> None:
        stream, message = self._id
        kind = _KINDS.get(control >> 1 & 0x3F)
        if kind is not None:
            packets.append(Packet(stream, kind, b"".join(self._parts)))
        elif not control & _CONTROL:
            raise FrameError("the peer sent a packet of an unknown kind")
        self._id, self._control, self._parts = (stream, message + 1), None, []
