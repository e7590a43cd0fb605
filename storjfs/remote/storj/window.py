"""How many bytes of pieces may be under way: enough to fill the uplink, and too few to flood its queue.

TCP cannot do this for us. Each of a segment's 80 connections insists on a few packets under way, and
together that is more than a home router holds. This decides only; `uplink.py` measures and enforces.
"""

import math

WIDE = 8 << 20  # a link that takes this much at once needs no limit

_FIRST = 384 << 10
_LEAST = 24 << 10
_TARGET_SECONDS = 0.08  # that a packet waits in the link's queue: what uploads add to every other call
_LOSS_WEIGHT = 10  # bytes of window given up for each that was sent again
_MEMORY_SECONDS = 1


class Meter:
    """Bytes a second, over about the last second."""

    def __init__(self) -> None:
        self._sum = 0.0
        self._updated = -math.inf

    def add(self, size: int, now: float) -> None:
        self._sum = self._sum * math.exp((self._updated - now) / _MEMORY_SECONDS) + size
        self._updated = now

    def rate(self, now: float) -> float:
        return self._sum * math.exp((self._updated - now) / _MEMORY_SECONDS) / _MEMORY_SECONDS


class Window:
    """Steers by the time that slices wait in the queue, and by loss where the queue is too short for that."""

    def __init__(self) -> None:
        self.size: float = _FIRST
        self.meter = Meter()
        self.queue_seen_at = -math.inf
        self._doubling = True  # until the link first shows its limit

    @property
    def is_wide(self) -> bool:
        return self.size >= WIDE

    def start_over(self) -> None:
        """The link may be another one by now."""
        self.size, self._doubling = min(self.size, _FIRST), True

    def delivered(self, size: int, queued: float, took: float, resent: int, full: bool, now: float) -> None:
        """A slice arrived after `took` seconds, `queued` of them in a queue. `full`: others had to wait."""
        if queued > _TARGET_SECONDS / 2 or resent:
            self._doubling = False
        if queued > _TARGET_SECONDS / 2:
            self.queue_seen_at = now
        # Over one round of slices, this closes half of the gap to the target.
        gain = (_TARGET_SECONDS - queued) / max(took, 0.001) / 2
        if queued < _TARGET_SECONDS / 4:
            gain = max(gain, 0.25)  # far nodes make rounds long
        gain = 1 if self._doubling else min(gain, 0.5) - _LOSS_WEIGHT * resent / size
        if gain < 0 or full:  # a window that was not used has proved nothing
            self.size = min(max(self.size + max(gain, -0.5) * size, _LEAST), WIDE)
        if queued > 2 * _TARGET_SECONDS:
            self.flooded(now)

    def flooded(self, now: float) -> None:
        """The queue is far too long. If the link has just become much slower, small steps would take ages."""
        self.size = max(min(self.size, self.meter.rate(now) * _MEMORY_SECONDS, WIDE / 2), _LEAST)
        self.queue_seen_at, self._doubling = now, False

    def is_flood(self, queued: float) -> bool:
        return queued > 2 * _TARGET_SECONDS
