"""Judges a race's pieces by their progress: which of them lag, and whether there is still hope.

A node is slow only against its peers. While our own link is the bottleneck, a spare would only make all of
them slower, so a piece that may be waiting in our own queue is not called slow.
"""

import math
import statistics
from collections.abc import Collection

import trio

from storjfs.remote.errors import Unavailable
from storjfs.remote.storj.attempt import Attempt, Course
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.refusals import Stalled
from storjfs.wire.flow import NO_FLOW, Flow
from storjfs.wire.patience import DOUBT_SECONDS

_REVIEW_SECONDS = 0.5  # between looks at progress, until there are finished pieces to compare with
_JITTER_SECONDS = 0.03
_DIAL_SECONDS = 1  # what a sound node may need to connect, or to answer
_STALL_SHARE = 1 / 6  # of the timeout: a piece that has not moved for so long has stalled
_CROWDED_PATIENCE = 3  # times as long, on a link whose queue is dropping packets
_LONGEST_OUTAGE = 600  # seconds that an upload waits for the network, to keep what it has sent
# In multiples of the time that the median piece took:
_BEHIND = 1.25  # a piece lags if it is not half done by then
_LATE = 1.75  # or not done by then
_UNREACHED = 4  # or, for small pieces, still not connected by then
_QUIET = 0.25  # but not while others still finish this often, for then the bottleneck is on our side


class Referee:
    """Works on the nodes' loop."""

    def __init__(self, nodes: Nodes, course: Course[object]) -> None:
        self._nodes = nodes
        self._course = course
        self._stall_seconds = nodes.timeout * _STALL_SHARE
        self._durations: list[float] = []
        self._first_progress, self._last_progress = math.inf, -math.inf

    def start(self, needed: int) -> None:
        self._quorum = len(self._durations) + (needed + 1) // 2
        self._timed_from = self._finished_at = trio.current_time()

    def finished(self, attempt: Attempt) -> None:
        self._finished_at = trio.current_time()
        self._durations.append(self._finished_at - attempt.since)
        self._note_progress(attempt, self._finished_at)

    def review_interval(self) -> float:
        return min(_REVIEW_SECONDS, self._stall_seconds / 2, max(_JITTER_SECONDS, _QUIET * self._median()))

    def is_worth_waiting(self) -> bool:
        """An upload waits out an outage for as long as it would take to repeat."""
        invested = min(self._last_progress - self._first_progress, _LONGEST_OUTAGE)
        return self._course.is_upload and trio.current_time() - self._last_progress < invested

    def review(self, attempts: Collection[Attempt]) -> Unavailable | None:
        """Mark the pieces that lag. An error if nothing has moved for the whole timeout."""
        now, median, lossy = trio.current_time(), self._median(), self._nodes.downlink.is_crowded()
        crowded = lossy or self._nodes.uplink.is_crowded()
        quiet = now - self._finished_at >= _QUIET * median
        active = {attempt: self._measure(attempt, now) for attempt in attempts if not attempt.queued}
        for attempt, flow in active.items():
            silence = now - attempt.moved_at
            in_our_queue = lossy or (crowded and flow.packets_under_way > 0)
            attempt.stalled |= silence > self._stall_seconds * (_CROWDED_PATIENCE if in_our_queue else 1)
            answer_seconds = _DIAL_SECONDS * (1 if attempt.stream else _CROWDED_PATIENCE)
            if quiet and not (in_our_queue or (crowded and silence < answer_seconds)):
                attempt.late |= self._is_late(attempt, now, median)
            self._doubt_if_silent(attempt, flow, now, crowded)
        if crowded or len(active) < len(attempts):  # then it may be other segments' turn
            self._timed_from = max(self._timed_from, self._nodes.last_progress)
        if now - max(self._timed_from, self._last_progress) < self._nodes.timeout or self.is_worth_waiting():
            return None
        kind = Unavailable if self._nodes.last_progress > now - self._nodes.timeout / 2 else Stalled
        return kind(f"too few storage nodes answered in {self._nodes.timeout:g} seconds")

    def _median(self) -> float:
        return statistics.median(self._durations) if len(self._durations) >= self._quorum else math.inf

    def _measure(self, attempt: Attempt, now: float) -> Flow:
        flow = attempt.stream.flow() if attempt.stream else NO_FLOW
        if (moved := flow.acknowledged + flow.received) > attempt.moved:
            if attempt.moved:  # even a node that hangs takes a first gulp
                self._note_progress(attempt, now)
            attempt.moved, attempt.moved_at = moved, max(now, attempt.moved_at)
            attempt.stalled = attempt.in_doubt = False
            self._course.count_progress(attempt, flow)
        if attempt.paused_until > self._last_progress:
            self._note_progress(attempt, attempt.paused_until)
        return flow

    def _note_progress(self, attempt: Attempt, time: float) -> None:
        self._first_progress = min(self._first_progress, time)
        self._last_progress = max(self._last_progress, time)
        self._nodes.last_progress = max(self._nodes.last_progress, time)
        if attempt.stream and attempt.stream.reused:
            self._nodes.last_reuse = time

    def _is_late(self, attempt: Attempt, now: float, median: float) -> bool:
        took, size = now - attempt.since, self._course.piece_size
        if attempt.stream is None:
            return took > min(_UNREACHED * median, median + _DIAL_SECONDS) + _JITTER_SECONDS
        if attempt.moved_at >= now and (size - attempt.moved) * took < median * attempt.moved:
            return False  # it would beat a spare
        return took > (_LATE if attempt.moved > size / 2 else _BEHIND) * median + _JITTER_SECONDS

    def _doubt_if_silent(self, attempt: Attempt, flow: Flow, now: float, crowded: bool) -> None:
        """If all the connections that lay idle before are silent, the fault is not with their nodes."""
        if not (attempt.stream and attempt.stream.reused):
            return
        may_be_storing = self._course.is_upload and not flow.packets_under_way
        leeway = _CROWDED_PATIENCE if crowded else 2 if may_be_storing else 1
        silence = now - max(attempt.moved_at, self._nodes.last_reuse)
        if silence > leeway * min(DOUBT_SECONDS, self._stall_seconds):
            attempt.stalled = attempt.in_doubt = True
            if self._nodes.pool.doubt(attempt.stream):
                self._nodes.uplink.start_over()
