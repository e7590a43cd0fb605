"""Moves enough of a segment's pieces, and few more than that.

Only as many pieces start as are needed. One that fails is replaced at once. One that falls behind the others
goes on, with a spare started beside it, and whatever is left when enough have finished is cancelled. While
our own link is the bottleneck a spare would only make all slower, so then only a long stall counts.
"""

import functools
import math
import statistics
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import trio

from storjfs.crypto.signing import PieceKey
from storjfs.remote.errors import RemoteError, Unavailable
from storjfs.remote.storj.nodes import Nodes, run_on
from storjfs.remote.storj.refusals import Stalled
from storjfs.wire.address import Address, AddressError
from storjfs.wire.errors import Code, RpcError, TransportError
from storjfs.wire.flow import Flow
from storjfs.wire.patience import DOUBT_SECONDS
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
_CROWDED_PATIENCE = 3  # times as long, on a link whose queue is dropping packets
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

    async def queue_for(self, room: Awaitable[int]) -> int:
        """Nor is this wait."""
        self.queued, began = True, trio.current_time()
        size = await room
        self.queued, self.moved_at = False, trio.current_time()
        self.since += self.moved_at - began
        return size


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

    def count_progress(self, attempt: Attempt, flow: Flow) -> None:
        """Add to the traffic's totals what has crossed the network of an unfinished piece."""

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
        self._redialled: set[int] = set()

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
            self._finished_before_refills = 0
            self._refilled: Offer | None = None
            self._error: RemoteError | None = None
            async with trio.open_nursery() as nursery:
                await self._supervise(nursery, missing)
                for attempt in self._running.values():
                    self._drop(attempt)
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
            elif short < 0:
                self._withdraw_queued(-short)
            if short > 0 and not self._refilling and self._may_refill():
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

    def _withdraw_queued(self, count: int) -> None:
        """Spares for pieces that have recovered meanwhile."""
        unbegun = [each for each in self._running.values() if each.queued and each.stream is None]
        for attempt in unbegun[-count:]:
            attempt.scope.cancel()
            del self._running[attempt.number]
            self._spares[attempt.number] = attempt.addressed_limit

    def _drop(self, attempt: Attempt) -> None:
        attempt.scope.cancel()
        if attempt.lagging and not attempt.in_doubt:
            self._nodes.blame(attempt.address.node_id)
        if attempt.stalled and attempt.stream:
            attempt.stream.retire_connection()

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
                    self._note_life(attempt)
                    (self._nodes.blame if attempt.late else self._nodes.forgive)(node_id)
        except RpcError as error:
            if isinstance(error, TransportError) and self._may_redial(attempt):
                self._redialled.add(number)
                self._spares[number] = attempt.addressed_limit
                return
            self.failures[number] = error
            if error.code != Code.NOT_FOUND:
                self._nodes.blame(node_id)
        finally:
            if self._running.get(number) is attempt:
                del self._running[number]
            self._changed.set()

    def _note_life(self, attempt: Attempt) -> None:
        if attempt.stream and attempt.stream.reused:
            self._nodes.last_reuse = trio.current_time()

    def _may_redial(self, attempt: Attempt) -> bool:
        """An old connection broke as soon as it was used, so the node has probably not seen the limit."""
        is_current = self._running.get(attempt.number) is attempt and attempt.key is self.offer.key
        is_stillborn = attempt.stream is not None and attempt.stream.reused and not attempt.moved
        return is_current and is_stillborn and attempt.number not in self._redialled

    def _may_refill(self) -> bool:
        """Before finished pieces are given up, the satellite is asked again for as long as that helps."""
        is_stuck = all(attempt.stalled for attempt in self._running.values())
        if (
            self._refills >= self._max_refills
            and is_stuck
            and len(self.finished) > self._finished_before_refills
        ):
            self._refills, self._error = 0, None
        return self._refills < self._max_refills

    def _ask_for_more(self, nursery: trio.Nursery, short: int) -> None:
        busy = {number for number, attempt in self._running.items() if not attempt.stalled}
        numbers = sorted(self._numbers - self.finished.keys() - busy, key=lambda n: (n in self._running, n))
        if numbers:
            if not self._refills:
                self._finished_before_refills = len(self.finished)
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
                self._drop(stalled)
                self.failures[number] = RpcError(Code.DEADLINE_EXCEEDED, "the node stopped answering")

    def _median(self) -> float:
        return statistics.median(self._durations) if len(self._durations) >= self._quorum else math.inf

    def _review_interval(self) -> float:
        longest = min(_REVIEW_SECONDS, self._nodes.timeout * _STALL_SHARE / 2)
        return min(longest, max(_JITTER_SECONDS, _QUIET * self._median()))

    def _patience(self, attempt: Attempt, median: float) -> float:
        if attempt.stream is None:
            return min(_UNREACHED * median, median + _DIAL_SECONDS) + _JITTER_SECONDS
        return (_LATE if attempt.moved > self._course.piece_size / 2 else _BEHIND) * median + _JITTER_SECONDS

    def _measure(self, attempt: Attempt, now: float) -> Flow:
        progress = attempt.paused_until
        flow = attempt.stream.flow() if attempt.stream else Flow()
        if (moved := flow.acknowledged + flow.received) > attempt.moved:
            if attempt.moved:  # even a node that hangs takes a first gulp
                progress = max(progress, now)
                self._note_life(attempt)
            attempt.moved, attempt.moved_at = moved, max(now, attempt.moved_at)
            attempt.stalled = attempt.in_doubt = False
            self._course.count_progress(attempt, flow)
        self._moved_at = max(self._moved_at, progress)
        self._nodes.last_progress = max(self._nodes.last_progress, progress)
        return flow

    def _would_beat_a_spare(self, attempt: Attempt, now: float, median: float) -> bool:
        rest = self._course.piece_size - attempt.moved
        return attempt.moved_at >= now and rest * (now - attempt.since) < median * attempt.moved

    def _doubt_old_connections(self, attempts: Sequence[Attempt], silent_since: float) -> None:
        """If all the connections that lay idle before are silent, the fault is not with their nodes."""
        if self._nodes.last_reuse > silent_since:
            return
        for attempt in attempts:
            if attempt.stream and attempt.stream.reused and attempt.moved_at < silent_since:
                attempt.stalled = attempt.in_doubt = True
                self._nodes.pool.doubt(attempt.stream)

    def _review(self) -> bool:
        """Mark the pieces that lag. False if nothing has moved for the whole timeout."""
        now, median, crowded = trio.current_time(), self._median(), self._nodes.uplink.is_crowded()
        quiet = now - self._finished_at >= _QUIET * median
        stall_seconds = self._nodes.timeout * _STALL_SHARE
        active = [attempt for attempt in self._running.values() if not attempt.queued]
        for attempt in active:
            flow = self._measure(attempt, now)
            silence = now - attempt.moved_at
            in_our_queue = crowded and flow.packets_under_way > 0
            attempt.stalled |= silence > stall_seconds * (_CROWDED_PATIENCE if in_our_queue else 1)
            if crowded and (
                in_our_queue or silence < _DIAL_SECONDS * (1 if attempt.stream else _CROWDED_PATIENCE)
            ):
                continue
            if quiet and now - attempt.since > self._patience(attempt, median):
                attempt.late |= not self._would_beat_a_spare(attempt, now, median)
        leeway = _CROWDED_PATIENCE if crowded else 1
        self._doubt_old_connections(active, now - leeway * min(DOUBT_SECONDS, stall_seconds))
        if crowded or len(active) < len(self._running):  # then it is other segments' turn
            self._moved_at = max(self._moved_at, self._nodes.last_progress)
        if now - self._moved_at < self._nodes.timeout:
            return True
        kind = Unavailable if self._nodes.last_progress > now - self._nodes.timeout / 2 else Stalled
        self._error = kind(f"too few storage nodes answered in {self._nodes.timeout:g} seconds")
        return False
