"""CRC32C, which is the one checksum that every object has."""

import base64
import functools
from dataclasses import dataclass, field

import google_crc32c
from cachetools import LRUCache

from storjfs.remote.errors import Unreadable

_POLYNOMIAL = 0x82F63B78
_ONE = 1 << 31  # polynomials are bit-reversed
_OBJECTS_FOLLOWED = 256
_RANGES_AHEAD = 256

MISMATCH = "the object's bytes do not match its CRC32C"


def extend(crc: int, data: bytes) -> int:
    return int(google_crc32c.extend(crc, data))


def encode(crc: int) -> str:
    return base64.b64encode(crc.to_bytes(4)).decode()


def decode(text: str) -> int:
    raw = base64.b64decode(text, validate=True)
    if len(raw) != 4:
        raise ValueError("a CRC32C has four bytes")
    return int.from_bytes(raw)


def joined(first: int, second: int, second_size: int) -> int:
    """The CRC of two runs of bytes, one after the other."""
    return _multiply(_shift(second_size), first) ^ second


def _multiply(a: int, b: int) -> int:
    product = 0
    for bit in range(32):
        if a & (_ONE >> bit):
            product ^= b
        b = (b >> 1) ^ (_POLYNOMIAL if b & 1 else 0)
    return product


@functools.lru_cache(256)
def _shift(size: int) -> int:
    """x to the power of 8 * size."""
    result, square = _ONE, _ONE >> 8
    while size:
        if size & 1:
            result = _multiply(result, square)
        square, size = _multiply(square, square), size >> 1
    return result


@dataclass(slots=True)
class _Progress:
    end: int = 0
    crc: int = 0
    ahead: dict[int, tuple[int, int]] = field(default_factory=dict)  # offset: length, CRC


class RangeChecker:
    """Checks an object that is read range by range, once the ranges join up from its start to its end."""

    def __init__(self) -> None:
        self._objects: LRUCache[object, _Progress] = LRUCache(_OBJECTS_FOLLOWED)

    def add(self, identity: object, size: int, expected: int, offset: int, length: int, crc: int) -> None:
        """After a mismatch every range fails, or a read-ahead would swallow the one error."""
        seen = self._objects.setdefault(identity, _Progress())
        if offset == seen.end or (offset > seen.end and len(seen.ahead) < _RANGES_AHEAD):
            seen.ahead[offset] = length, crc
        while seen.end in seen.ahead:
            length, crc = seen.ahead.pop(seen.end)
            seen.end, seen.crc = seen.end + length, joined(seen.crc, crc, length)
        if seen.end == size:
            if seen.crc != expected:
                raise Unreadable(MISMATCH)
            del self._objects[identity]
