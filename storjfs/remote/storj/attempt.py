"""One try at moving one piece, and what uploads and downloads each supply for it."""

import functools
import math
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import trio

from storjfs.crypto.signing import PieceKey
from storjfs.wire.address import Address
from storjfs.wire.flow import Flow
from storjfs.wire.pb.metainfo_pb2 import AddressedOrderLimit
from storjfs.wire.pb.orders_pb2 import Order, OrderLimit
from storjfs.wire.pool import ClientStream
from storjfs.wire.signed import order_bytes

_Piece_co = TypeVar("_Piece_co", covariant=True)

LARGE_PIECE = 2 << 20  # coding a smaller one costs less than a handshake


@dataclass(frozen=True, slots=True)
class Offer:
    """Order limits from the satellite, by piece number. Each is good for one stream."""

    limits: Mapping[int, AddressedOrderLimit]
    key: PieceKey
    segment_id: bytes = b""  # to commit an upload with


@dataclass(eq=False, slots=True)
class Attempt:
    number: int
    address: Address
    addressed_limit: AddressedOrderLimit
    limit: OrderLimit
    key: PieceKey
    since: float = 0  # of the start or the connection, not counting pauses
    moved_at: float = 0
    moved: int = 0
    out_of_order: int = 0  # packets
    counted: int = 0  # bytes of it that are in the traffic's totals
    paused_until: float = -math.inf
    queued: bool = False  # it waits for room on our own link
    stream: ClientStream | None = None
    stalled: bool = False
    late: bool = False
    in_doubt: bool = False  # it is stalled, but probably by a change of network on our side
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)

    @property
    def lagging(self) -> bool:
        return self.stalled or self.late

    def count_up_to(self, size: int) -> int:
        """How many of these bytes are not counted yet."""
        more = max(size - self.counted, 0)
        self.counted += more
        return more

    def order(self, amount: int) -> Order:
        return _signed_order(self.key, self.limit.serial_number, amount)

    def connected(self, stream: ClientStream) -> None:
        self.stream = stream
        self.since = self.moved_at = trio.current_time()

    async def pause(self, seconds: float) -> None:
        """Wait for the bandwidth limit, which is no fault of the node's."""
        if seconds:
            self.since += seconds
            self.moved_at = self.paused_until = trio.current_time() + seconds
            await trio.sleep(seconds)

    async def queue_for(self, room: Awaitable[None]) -> None:
        """Nor is this wait."""
        self.queued, began = True, trio.current_time()
        await room
        self.queued, self.moved_at = False, trio.current_time()
        self.since += self.moved_at - began


@functools.lru_cache(maxsize=64)
def _signed_order(key: PieceKey, serial_number: bytes, amount: int) -> Order:
    """The pieces of a segment share a serial number, so one signature serves them all."""
    order = Order(serial_number=serial_number, amount=amount)
    order.uplink_signature = key.sign(order_bytes(order))
    return order


class Course(Protocol[_Piece_co]):
    """What differs between uploads and downloads."""

    @property
    def piece_size(self) -> int: ...

    @property
    def is_upload(self) -> bool:
        """Nobody waits for an upload's bytes, and it is costly to repeat, so it is given more patience."""

    def admission(self, streams: int) -> AbstractAsyncContextManager[None]:
        """Entered on the nodes' loop, before the first of so many streams begins."""

    def is_worth_dialling(self, number: int) -> bool:
        """Whether to keep to the order of numbers, where a connected node could take this one's place."""

    async def transfer(self, attempt: Attempt) -> _Piece_co:
        """Runs on the nodes' loop. Fails with RpcError."""

    def count_progress(self, attempt: Attempt, flow: Flow) -> None:
        """Take note of what has crossed the network of an unfinished piece."""

    async def more(self, offer: Offer, numbers: Sequence[int], short: int) -> Offer:
        """Runs on the caller's loop. New limits for `short` or more of these pieces, if it has any."""
