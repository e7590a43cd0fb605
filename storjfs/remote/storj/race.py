"""Moves enough of a segment's pieces, and few more than that.

Only as many pieces start as are needed. One that fails is replaced at once. One that falls behind the others
goes on, with a spare started beside it, and whatever is left when enough have finished is cancelled.
"""

import functools
import math
import statistics
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import trio

from storjfs.crypto.signing import PieceKey
from storjfs.remote.errors import RemoteError, Unavailable
from storjfs.remote.storj.nodes import Nodes, run_on
from storjfs.remote.storj.refusals import Stalled
from storjfs.wire.address import Address, AddressError
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb.metainfo_pb2 import AddressedOrderLimit
from storjfs.wire.pb.orders_pb2 import Order, OrderLimit
from storjfs.wire.pool import ClientStream
from storjfs.wire.signed import order_bytes

_Piece = TypeVar("_Piece")
_Piece_co = TypeVar("_Piece_co", covariant=True)

LARGE_PIECE = 2 << 20  # coding a smaller one costs less than a handshake

_REVIEW_SECONDS = 0.5  # between looks at progress, until there are finished pieces to compare with
_JITTER_SECONDS = 0.03
_DIAL_SECONDS = 1  # what a sound node may need to connect
_STALL_SHARE = 1 / 6  # of the timeout: a piece that has not moved for so long has stalled
# In multiples of the time that the median piece took:
_BEHIND = 1.25  # a piece lags if it is not half done by then
_LATE = 1.75  # or not done by then
_UNREACHED = 4  # or, for small pieces, still not connected by then
_QUIET = 0.25  # but not while others still finish this often, for then the bottleneck is on our side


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
    paused_until: float = -math.inf
    stream: ClientStream | None = None
    lagging: bool = False
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)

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

    def is_worth_dialling(self, number: int) -> bool:
        """Whether to keep to the order of numbers, where a connected node could take this one's place."""

    async def transfer(self, attempt: Attempt) -> _Piece_co:
        """Runs on the nodes' loop. Fails with RpcError."""

    async def more(self, offer: Offer, numbers: Sequence[int], short: int) -> Offer:
        """Runs on the caller's loop. New limits for `short` or more of these pieces, if it has any."""


class Race(Generic[_Piece]):
    def __init__(self, nodes: Nodes, course: Course[_Piece], offer: Offer, total: int, refills: int) -> None:
        self.offer = offer  # the latest
        self.finished: dict[int, _Piece] = {}
        self.winners: dict[int, AddressedOrderLimit] = {}
        self.failures: dict[int, RpcError] = {}
        self._nodes = nodes
        self._course = course
        self._numbers = set(range(total))
        self._max_refills = refills
        self._home = trio.lowlevel.current_trio_token()
        self._spares = dict(offer.limits)
        self._corrupt_nodes: list[bytes] = []
        self._running: dict[int, Attempt] = {}
        self._durations: list[float] = []

    async def run(self, missing: Callable[[Collection[AddressedOrderLimit]], int]) -> bool:
        """Go on until no piece is `missing` from those finished. False if the nodes run out first."""
        return await self._nodes.run(lambda: self._run(missing))

    def disqualify(self, number: int) -> None:
        """Drop a finished piece that turned out to be corrupt."""
        del self.finished[number]
        self._numbers.remove(number)
        self._corrupt_nodes.append(self.winners.pop(number).limit.storage_node_id)

    async def _run(self, missing: Callable[[Collection[AddressedOrderLimit]], int]) -> bool:
        while self._corrupt_nodes:
            self._nodes.blame(self._corrupt_nodes.pop())
        needed = missing(self.winners.values())
        async with self._nodes.streams.reserve(needed):
            self._quorum = len(self._durations) + (needed + 1) // 2
            self._moved_at = self._finished_at = trio.current_time()
            self._refills, self._refilling = 0, False
            self._refilled: Offer | None = None
            self._error: RemoteError | None = None
            async with trio.open_nursery() as nursery:
                await self._supervise(nursery, missing)
                for attempt in self._running.values():
                    if attempt.lagging:
                        self._nodes.blame(attempt.address.node_id)
                nursery.cancel_scope.cancel()
            if missing(self.winners.values()) <= 0:
                return True
            if self._error:
                raise self._error
            return False

    async def _supervise(
        self, nursery: trio.Nursery, missing: Callable[[Collection[AddressedOrderLimit]], int]
    ) -> None:
        while missing(self.winners.values()) > 0:
            self._changed = trio.Event()
            if self._refilled:
                self._accept(self._refilled)
            lagging = sum(each.lagging for each in self._running.values())
            short = missing(self.winners.values()) - len(self._running) + lagging
            if short > 0:
                # Some spares will lag too, and finding that out would take as long again.
                short -= self._start_spares(nursery, short + min(short, lagging) // 3)
            if short > 0 and not self._refilling and self._refills < self._max_refills:
                self._ask_for_more(nursery, short)
            if not self._running and not self._refilling:
                return
            with trio.move_on_after(self._review_interval()) as quiet:
                await self._changed.wait()
            if quiet.cancelled_caught and not self._review():
                return

    def _start_spares(self, nursery: trio.Nursery, count: int) -> int:
        candidates = []
        for number, addressed in list(self._spares.items()):
            try:
                node_id, place = addressed.limit.storage_node_id, addressed.storage_node_address.address
                candidates.append((number, self._nodes.satellite.node(node_id, place)))
            except AddressError as error:
                del self._spares[number]
                self.failures[number] = RpcError(Code.INVALID_ARGUMENT, str(error))
        candidates.sort(key=lambda candidate: self._rank(*candidate))
        now = trio.current_time()
        for number, address in candidates[:count]:
            addressed = self._spares.pop(number)
            attempt = Attempt(number, address, addressed, addressed.limit, self.offer.key, now, now)
            self._running[number] = attempt
            nursery.start_soon(self._attempt, attempt)
        return min(count, len(candidates))

    def _rank(self, number: int, address: Address) -> tuple[bool, int, bool, int]:
        must_dial = not (self._course.is_worth_dialling(number) or self._nodes.pool.has_idle(address))
        return number in self.failures, self._nodes.faults(address.node_id), must_dial, number

    async def _attempt(self, attempt: Attempt) -> None:
        number, node_id = attempt.number, attempt.address.node_id
        try:
            with attempt.scope:
                piece = await self._course.transfer(attempt)
                if self._running.get(number) is attempt:
                    self.finished[number], self.winners[number] = piece, attempt.addressed_limit
                    self.failures.pop(number, None)
                    self._nodes.last_progress = self._moved_at = self._finished_at = trio.current_time()
                    self._durations.append(self._finished_at - attempt.since)
                    (self._nodes.blame if attempt.lagging else self._nodes.forgive)(node_id)
        except RpcError as error:
            self.failures[number] = error
            if error.code != Code.NOT_FOUND:
                self._nodes.blame(node_id)
        finally:
            if self._running.get(number) is attempt:
                del self._running[number]
            self._changed.set()

    def _ask_for_more(self, nursery: trio.Nursery, short: int) -> None:
        busy = {number for number, attempt in self._running.items() if not self._has_stalled(attempt)}
        numbers = sorted(self._numbers - self.finished.keys() - busy)
        if numbers:
            self._refilling = True
            nursery.start_soon(self._refill, numbers, short)

    async def _refill(self, numbers: list[int], short: int) -> None:
        await trio.sleep(0.1 * self._refills)
        self._refills += 1
        try:
            self._refilled = await run_on(self._home, lambda: self._course.more(self.offer, numbers, short))
        except RemoteError as error:
            self._error, self._refills, self._refilling = error, self._max_refills, False
        self._changed.set()

    def _accept(self, offer: Offer) -> None:
        """An upload's new limit voids the old one for that piece, even if the piece has just arrived."""
        self.offer, self._spares = offer, dict(offer.limits)
        self._refilled, self._refilling = None, False
        for number in offer.limits:
            self.finished.pop(number, None)
            self.winners.pop(number, None)
            if stalled := self._running.pop(number, None):
                stalled.scope.cancel()
                self._nodes.blame(stalled.address.node_id)
                self.failures[number] = RpcError(Code.DEADLINE_EXCEEDED, "the node stopped answering")

    def _median(self) -> float:
        return statistics.median(self._durations) if len(self._durations) >= self._quorum else math.inf

    def _review_interval(self) -> float:
        longest = min(_REVIEW_SECONDS, self._nodes.timeout * _STALL_SHARE / 2)
        return min(longest, max(_JITTER_SECONDS, _QUIET * self._median()))

    def _has_stalled(self, attempt: Attempt) -> bool:
        return trio.current_time() - attempt.moved_at > self._nodes.timeout * _STALL_SHARE

    def _patience(self, attempt: Attempt, median: float) -> float:
        if attempt.stream is None:
            return min(_UNREACHED * median, median + _DIAL_SECONDS) + _JITTER_SECONDS
        return (_LATE if attempt.moved > self._course.piece_size / 2 else _BEHIND) * median + _JITTER_SECONDS

    def _review(self) -> bool:
        """Mark the pieces that lag. False if nothing has moved for the whole timeout."""
        now, median = trio.current_time(), self._median()
        quiet = now - self._finished_at >= _QUIET * median
        for attempt in self._running.values():
            if attempt.stream and (moved := attempt.stream.bytes_moved()) > attempt.moved:
                if attempt.moved:  # even a node that hangs takes a first gulp
                    self._moved_at = max(now, self._moved_at)
                attempt.moved, attempt.moved_at = moved, max(now, attempt.moved_at)
            self._moved_at = max(self._moved_at, attempt.paused_until)
            if self._has_stalled(attempt) or (
                quiet and now - attempt.since > self._patience(attempt, median)
            ):
                attempt.lagging = True
        self._nodes.last_progress = max(self._nodes.last_progress, self._moved_at)
        if now - self._moved_at < self._nodes.timeout:
            return True
        kind = Unavailable if self._nodes.last_progress > now - self._nodes.timeout / 2 else Stalled
        self._error = kind(f"too few storage nodes answered in {self._nodes.timeout:g} seconds")
        return False
