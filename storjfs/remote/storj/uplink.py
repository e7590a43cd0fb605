"""Shares the uplink among piece uploads, so that only as many run as fill it.

A stream sends its piece in slices. Each slice takes room in the window until the node's host has acknowledged
it. Streams that are open go first; the others connect when there is room to spare, oldest segment first.
Short segments and long ones each get half of the window if both want it. On a wide link nothing waits.
"""

import enum
import heapq
import itertools
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from storjfs.remote.storj.window import WIDE, Window
from storjfs.wire.clocks import wall_seconds
from storjfs.wire.pool import ClientStream

_STREAMS = range(4, 17)  # that share the window, while slices are within their bounds
_SLICES = range(8 << 10, (256 << 10) + 1)
_WELL_TIMED_SIZE = 32 << 10  # enough packets to renew the kernel's smoothed round trip
_OPENING_SIZE = 1000  # a stream's limit, order and hash
_HANDSHAKE_SIZE = 3000
_BUSY_LOOK_SECONDS = 0.01
_CALM_LOOK_SECONDS = 0.1
_WIDE_LOOK_SECONDS = 0.5
_HOLD_SECONDS = 1.5  # a slice that does not move for so long gives its room to others
_STALE_SECONDS = 60  # unused for so long, the link has to be measured again
_OPEN_WITHIN_SECONDS = 30 * 60  # a node takes an order limit for an hour, and a replacement is no younger


class _State(enum.Enum):
    IDLE = enum.auto()
    WAITING = enum.auto()  # for room
    GRANTED = enum.auto()
    SENT = enum.auto()  # and not yet acknowledged


@dataclass(eq=False, slots=True)
class _Queue:
    """Of the lanes of short segments, or of long ones."""

    waiting: list[tuple[bool, float, int, "Lane"]] = field(default_factory=list)  # a heap
    held: int = 0


class Lane:
    """One stream's use of the uplink."""

    def __init__(self, uplink: "Uplink", queue: _Queue, age: float, must_dial: bool) -> None:
        self.queue = queue
        self.age = age  # when its order limit came, by `wall_seconds`
        self.state = _State.IDLE
        self.stream: ClientStream | None = None
        self.extra = _OPENING_SIZE + _HANDSHAKE_SIZE * must_dial  # what travels beside the next slice
        self.wanted = self.size = self.held = 0
        self.acknowledged = self.resent = 0  # at the latest look
        self.granted_at = self.sent_at = self.moved_at = 0.0
        self.queued = 0.0  # at least this long, before the slice's first byte was acknowledged
        self.changed: trio.Event | None = None
        self._uplink = uplink

    def __enter__(self) -> "Lane":
        self._uplink.lanes.add(self)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._uplink.leave(self, delivered=failure is None)

    async def await_delivery(self) -> None:
        while self.state is _State.SENT and not self._uplink.window.is_wide:
            await self._change()

    def ask(self, most: int) -> bool:
        """Whether there is room at once. Once there is, `size` is that of the next slice."""
        self._uplink.ask(self, most)
        return self.state is _State.GRANTED

    async def await_room(self) -> None:
        while self.state is _State.WAITING:
            await self._change()

    def sending(self, stream: ClientStream) -> None:
        self.stream, self.state, self.queued = stream, _State.SENT, 0
        self.sent_at = self.moved_at = trio.current_time()
        if not self.held:  # connecting took long
            self._uplink.hold(self)

    def become(self, state: _State) -> None:
        self.state = state
        if self.changed is not None:
            self.changed.set()
            self.changed = None

    async def _change(self) -> None:
        self.changed = trio.Event()
        self._uplink.look_soon()
        await self.changed.wait()


class Uplink:
    """Belongs to the upload loop. `report` hears the bytes a second that it carries, or infinity if wide."""

    def __init__(self, local: bool, report: Callable[[float], None]) -> None:
        self.window = Window()
        self.lanes: set[Lane] = set()
        self._local = local
        self._report = report
        self._queues = self._short, self._long = _Queue(), _Queue()
        self._active: set[Lane] = set()  # with a slice granted or sent
        self._numbers = itertools.count()
        self._full_at = self._delivered_at = self._used_at = self._reported_at = -math.inf
        self._crowded_at = -math.inf
        self._needed = trio.Event()
        self._nap = trio.CancelScope()
        if local:
            self.window.size = WIDE

    @property
    def _held(self) -> int:
        return self._short.held + self._long.held

    @property
    def _has_waiting(self) -> bool:
        return bool(self._short.waiting or self._long.waiting)

    def lane(self, age: float, must_dial: bool, is_short: bool) -> Lane:
        if not self.lanes:
            if wall_seconds() > self._used_at + _STALE_SECONDS:
                self.start_over()
            self._needed.set()
        return Lane(self, self._short if is_short else self._long, age, must_dial)

    def start_over(self) -> None:
        if not self._local:
            self.window.start_over()
            self._report(0)

    def is_crowded(self) -> bool:
        """Whether our own link is what holds pieces up, so that a spare would only add to the queue."""
        lately = trio.current_time() - 1
        return self._delivered_at > lately and max(self._full_at, self.window.queue_seen_at) > lately

    def was_crowded_just_now(self) -> bool:
        """For any thread."""
        return wall_seconds() < self._crowded_at + 1

    def ask(self, lane: Lane, most: int) -> None:
        self._release(lane)
        lane.wanted, lane.state = most, _State.WAITING
        if self.window.is_wide:
            self._grant(lane, most)
            self.window.meter.add(most, lane.granted_at)
            return
        if most <= _SLICES[0] and not self._has_waiting and self._held + most <= self.window.size:
            self._grant(lane, most)
            return
        is_new = lane.stream is None
        heapq.heappush(lane.queue.waiting, (is_new, lane.age if is_new else 0, next(self._numbers), lane))
        self._grant_what_fits()

    def hold(self, lane: Lane) -> None:
        lane.held = lane.size + lane.extra
        lane.queue.held += lane.held

    def leave(self, lane: Lane, delivered: bool) -> None:
        tells_something = lane.queued > 0 or self._full_at >= lane.granted_at
        if delivered and tells_something and lane.state is _State.SENT and not self.window.is_wide:
            self._note_delivery(lane, 0, trio.current_time())
        self._release(lane)
        self.lanes.remove(lane)
        self._active.discard(lane)
        lane.state = _State.IDLE
        self._grant_what_fits()
        if not self.lanes:
            self._used_at = wall_seconds()

    def look_soon(self) -> None:
        if (soon := trio.current_time() + _BUSY_LOOK_SECONDS) < self._nap.deadline:
            self._nap.deadline = soon

    async def watch(self) -> None:
        """Nothing tells a program when its bytes are acknowledged, so look."""
        while not self._local:
            if not self.lanes:
                self._needed = trio.Event()
                await self._needed.wait()
            if self.window.is_wide:
                await trio.sleep(_WIDE_LOOK_SECONDS)
                self._look_for_flood()
                continue
            is_awaited = self._is_awaited()
            with trio.move_on_after(_BUSY_LOOK_SECONDS if is_awaited else _CALM_LOOK_SECONDS) as self._nap:
                await trio.sleep_forever()
            now = trio.current_time()
            # While no stream waits, a few show well enough whether a queue is building.
            is_urgent = is_awaited or self._is_awaited() or self.window.queue_seen_at > now - 1
            for lane in list(itertools.islice(self._active, None if is_urgent else 2 * _STREAMS[-1])):
                self._look_at(lane, now)
            await trio.lowlevel.checkpoint()  # the streams that may go on ask before new ones are let in
            self._grant_what_fits()
            if self.is_crowded():
                self._crowded_at = wall_seconds()
            if self.window.is_wide:
                for lane in self._active:
                    lane.become(lane.state)
                self._report(math.inf)
            elif now > self._reported_at + 1:
                self._reported_at = now
                self._report(self.window.meter.rate(now))
                self._hurry_old_lanes()

    def _is_awaited(self) -> bool:
        return self._has_waiting or any(lane.changed is not None for lane in self._active)

    def _hurry_old_lanes(self) -> None:
        """They take turns with the open ones from now on, and so connect while their limits are good."""
        old = wall_seconds() - _OPEN_WITHIN_SECONDS
        for queue in self._queues:
            if any(is_new and age < old for is_new, age, _, _ in queue.waiting):
                queue.waiting = sorted(
                    (False, 0, number, lane) if age < old else (is_new, age, number, lane)
                    for is_new, age, number, lane in queue.waiting
                )

    def _look_at(self, lane: Lane, now: float) -> None:
        if lane.state is _State.SENT and lane.stream:
            flow = lane.stream.flow()
            if flow.acknowledged > lane.acknowledged:
                self.window.meter.add(flow.acknowledged - lane.acknowledged, now)
                lane.acknowledged, lane.moved_at, self._delivered_at = flow.acknowledged, now, now
            elif flow.packets_under_way and lane.moved_at == lane.sent_at:
                # The last look that saw no answer, and not the first that saw one: this loop may be late.
                lane.queued = now - lane.sent_at - flow.shortest_round_trip
            # A connection that has broken shows no round trip, and its stream should find that out.
            if not (flow.unsent or flow.packets_under_way) and (
                lane.moved_at > lane.sent_at or now > lane.sent_at + _CALM_LOOK_SECONDS
            ):
                if lane.size >= _WELL_TIMED_SIZE:  # its own last packets queue behind its first
                    lane.queued = max(lane.queued, flow.round_trip - flow.shortest_round_trip)
                self._note_delivery(lane, max(flow.resent - lane.resent, 0), now)
                lane.resent = flow.resent
                self._active.remove(lane)
                self._release(lane)
                lane.become(_State.IDLE)
                return
        if now > lane.moved_at + _HOLD_SECONDS:
            self._release(lane)

    def _note_delivery(self, lane: Lane, resent: int, now: float) -> None:
        self._delivered_at = now
        full = self._full_at >= lane.granted_at or lane.changed is not None
        self.window.delivered(lane.size + lane.extra, lane.queued, now - lane.granted_at, resent, full, now)
        lane.extra = 0

    def _look_for_flood(self) -> None:
        flows = [lane.stream.flow() for lane in itertools.islice(self._active, _STREAMS[-1]) if lane.stream]
        queued = [flow.round_trip - flow.shortest_round_trip for flow in flows if flow.packets_under_way]
        if len(queued) >= _STREAMS[0] and self.window.is_flood(statistics.median(queued)):
            self.window.flooded(trio.current_time())
            for lane in self._active:
                if lane.stream:
                    lane.acknowledged, _, lane.resent, *_ = lane.stream.flow()

    def _grant_what_fits(self) -> None:
        if not self._has_waiting:
            return
        streams = min(max(len(self.lanes), _STREAMS[0]), _STREAMS[-1])
        slice_size = min(max(int(self.window.size) // streams, _SLICES[0]), _SLICES[-1])
        while self._has_waiting:
            queue = min((each for each in self._queues if each.waiting), key=lambda each: each.held)
            lane = queue.waiting[0][-1]
            if lane.state is _State.WAITING:
                size = lane.wanted if self.window.is_wide else min(lane.wanted, slice_size)
                fits = self.window.is_wide or not self._held or self._held + size <= self.window.size
                if not fits:
                    self._full_at = trio.current_time()
                    return
                self._grant(lane, size)
            heapq.heappop(queue.waiting)

    def _grant(self, lane: Lane, size: int) -> None:
        lane.size = size
        lane.granted_at = lane.moved_at = trio.current_time()
        self.hold(lane)
        self._active.add(lane)
        lane.become(_State.GRANTED)

    def _release(self, lane: Lane) -> None:
        lane.queue.held -= lane.held
        lane.held = 0
