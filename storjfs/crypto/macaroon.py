"""API keys: macaroons that anyone can narrow and only their satellite can verify."""

import enum
import hmac
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import DecodeError
from google.protobuf.timestamp_pb2 import Timestamp

from storjfs.crypto import base58check
from storjfs.crypto.errors import FormatError
from storjfs.crypto.pb.access_pb2 import Caveat

MAX_MACAROON_SIZE = 16 * 1024

_VERSION = b"\x02"
_END, _LOCATION, _IDENTIFIER, _VERIFICATION_ID, _SIGNATURE = 0, 1, 2, 4, 6
_TAIL_SIZE = 32


class Operation(enum.Enum):
    READ = "read"
    WRITE = "write"
    LIST = "list"
    DELETE = "delete"
    PROJECT_INFO = "project info"


@dataclass(frozen=True, slots=True)
class Action:
    operation: Operation
    time_ns: int
    bucket: bytes = b""
    encrypted_path: bytes = b""


@dataclass(frozen=True)
class Macaroon:
    head: bytes = field(repr=False)
    raw_caveats: tuple[bytes, ...] = field(repr=False)  # as received, since the tail covers these bytes
    tail: bytes = field(repr=False)

    @classmethod
    def mint(cls, secret: bytes, head: bytes | None = None) -> Self:
        """An unrestricted key. Its issuer finds `secret` again by the head."""
        head = os.urandom(32) if head is None else head
        return cls(head, (), _advance(secret, head))

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if len(data) > MAX_MACAROON_SIZE:
            raise FormatError(f"the API key is larger than {MAX_MACAROON_SIZE} bytes")
        if data[:1] != _VERSION:
            raise FormatError("the API key is not a version 2 macaroon")
        reader = _Reader(data, 1)
        head = _identifier(reader.section(), {_LOCATION})
        caveats = []
        while section := reader.section():
            caveats.append(_identifier(section, {_LOCATION, _VERIFICATION_ID}))
        if reader.varint() != _SIGNATURE or len(tail := reader.sized()) != _TAIL_SIZE:
            raise FormatError("the API key has no valid signature")
        for caveat in caveats:
            _parse_caveat(caveat)
        return cls(head, tuple(caveats), tail)

    @classmethod
    def from_text(cls, text: str) -> Self:
        try:
            data = base58check.decode(text)
        except FormatError as error:
            raise FormatError(f"not an API key: {error}") from None
        return cls.parse(data)

    def serialize(self) -> bytes:
        end = bytes([_END])
        sections = b"".join(_item(_IDENTIFIER, data) + end for data in (self.head, *self.raw_caveats))
        return _VERSION + sections + end + _item(_SIGNATURE, self.tail)

    def to_text(self) -> str:
        return base58check.encode(self.serialize())

    @cached_property
    def caveats(self) -> tuple[Caveat, ...]:
        return tuple(_parse_caveat(raw) for raw in self.raw_caveats)

    def restrict(self, caveat: Caveat) -> Self:
        raw = caveat.SerializeToString()
        return type(self)(self.head, (*self.raw_caveats, raw), _advance(self.tail, raw))

    def tails(self, secret: bytes) -> list[bytes]:
        """The tail of each ancestor and of this key. Revoking any of them revokes this key."""
        tails = [_advance(secret, self.head)]
        for raw in self.raw_caveats:
            tails.append(_advance(tails[-1], raw))
        return tails

    def verify(self, secret: bytes) -> bool:
        return hmac.compare_digest(self.tails(secret)[-1], self.tail)

    def allows(self, action: Action) -> bool:
        """Whether the caveats permit it. Says nothing of the signature: see `verify`."""
        return all(_permits(caveat, action) for caveat in self.caveats)

    def allowed_buckets(self) -> frozenset[bytes] | None:
        """None when no caveat names buckets."""
        named = [frozenset(path.bucket for path in caveat.allowed_paths) for caveat in self.caveats]
        limiting = [buckets for buckets in named if buckets]
        return frozenset.intersection(*limiting) if limiting else None

    @property
    def not_before_ns(self) -> int | None:
        return max((_ns(c.not_before) for c in self.caveats if c.HasField("not_before")), default=None)

    @property
    def not_after_ns(self) -> int | None:
        return min((_ns(c.not_after) for c in self.caveats if c.HasField("not_after")), default=None)

    @property
    def max_object_ttl_ns(self) -> int | None:
        lifetimes = (_ns(c.max_object_ttl) for c in self.caveats if c.HasField("max_object_ttl"))
        return min(lifetimes, default=None)


def _permits(caveat: Caveat, action: Action) -> bool:
    if caveat.HasField("not_after") and action.time_ns > _ns(caveat.not_after):
        return False
    if caveat.HasField("not_before") and action.time_ns < _ns(caveat.not_before):
        return False
    if action.operation is Operation.PROJECT_INFO:
        return True
    prefixes = [path.encrypted_prefix for path in caveat.allowed_paths if path.bucket == action.bucket]
    if action.operation is Operation.READ and not action.encrypted_path:
        # Any key that reaches into a bucket may see that the bucket exists.
        return not caveat.allowed_paths or not action.bucket or bool(prefixes)
    forbidden = {
        Operation.READ: caveat.disallow_reads,
        Operation.WRITE: caveat.disallow_writes,
        Operation.LIST: caveat.disallow_lists,
        Operation.DELETE: caveat.disallow_deletes,
    }
    if forbidden[action.operation]:
        return False
    return not caveat.allowed_paths or action.encrypted_path.startswith(tuple(prefixes))


def _ns(time: Timestamp | Duration) -> int:
    # ToNanoseconds raises on values that a hand-made caveat can hold.
    return time.seconds * 10**9 + time.nanos


def _advance(tail: bytes, data: bytes) -> bytes:
    return hmac.digest(tail, data, "sha256")


def _parse_caveat(raw: bytes) -> Caveat:
    try:
        return Caveat.FromString(raw)
    except DecodeError:
        raise FormatError("the API key holds a malformed caveat") from None


def _identifier(section: dict[int, bytes], optional: set[int]) -> bytes:
    if section.keys() - optional != {_IDENTIFIER}:
        raise FormatError("the API key holds a malformed section")
    return section[_IDENTIFIER]


def _item(kind: int, data: bytes) -> bytes:
    header = bytearray([kind])
    length = len(data)
    while length >= 0x80:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + data


@dataclass(slots=True)
class _Reader:
    data: bytes
    position: int

    def take(self, size: int) -> bytes:
        if self.position + size > len(self.data):
            raise FormatError("the API key is cut short")
        self.position += size
        return self.data[self.position - size : self.position]

    def varint(self) -> int:
        value = 0
        for shift in range(0, 35, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise FormatError("the API key holds an oversized number")

    def sized(self) -> bytes:
        return self.take(self.varint())

    def section(self) -> dict[int, bytes]:
        items: dict[int, bytes] = {}
        previous = _END
        while (kind := self.varint()) != _END:
            if kind <= previous:
                raise FormatError("the API key's fields are out of order")
            items[kind] = self.sized()
            previous = kind
        return items
