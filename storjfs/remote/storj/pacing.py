"""Keeps requests under a satellite's rate limits. Nothing announces them, so refusals teach them."""

import enum
import math
from collections import deque
from dataclasses import dataclass

import trio
from cachetools import LRUCache

_STORJ_RATE = 100.0  # requests a second for a project, unless it was given another
_BURST_SECONDS = 0.7  # of the rate; the satellite allows a whole second's worth
_PAUSE_SECONDS = 0.25  # after a refusal, so that the satellite has tokens in hand for uneven arrivals
_FORGET_SECONDS = 600
_KEYS_TRACKED = 4096


class TokenBucket:
    def __init__(self, rate: float, burst: float) -> None:
        self.rate = rate
        self.burst = burst
        self._tokens = burst
        self._updated = -math.inf

    def take(self, amount: float, now: float) -> float:
        """Take the tokens, on credit if need be. Returns the seconds until they are earned."""
        self._tokens = min(self.burst, self._tokens + (now - self._updated) * self.rate) - amount
        self._updated = now
        return max(0.0, -self._tokens / self.rate)

    def empty(self, now: float, seconds: float = 0) -> None:
        """Hold no tokens until `seconds` from now."""
        self._tokens, self._updated = -seconds * self.rate, now


class KeyLimit(enum.Enum):
    """Calls a second on one object key, and their burst: a little under Storj's."""

    UPLOAD = (0.95, 3)
    DOWNLOAD = (500, 2)


@dataclass(frozen=True, slots=True)
class Ticket:
    issued: float
    exceeded: KeyLimit | None  # a limit on its key that the request passes, if the satellite has that limit


class Pacer:
    """Holds nothing back until the satellite first refuses a request."""

    def __init__(self) -> None:
        self._project: TokenBucket | None = None
        self._slowed_at = -math.inf
        self._last_second: deque[tuple[float, int]] = deque()
        self._keys: LRUCache[tuple[KeyLimit, bytes], TokenBucket] = LRUCache(_KEYS_TRACKED)
        self._enforced: set[KeyLimit] = set()
        # Each queue has one claim on the bucket at a time, so urgent and other requests take turns.
        self._queues = {True: trio.Lock(), False: trio.Lock()}

    async def admit(self, cost: int, urgent: bool, key: tuple[KeyLimit, bytes] | None = None) -> Ticket:
        exceeded = await self._pace_key(key) if key else None
        if trio.current_time() > self._slowed_at + _FORGET_SECONDS:
            self._project = None
        if bucket := self._project:
            await self._pace_project(bucket, cost, self._queues[urgent])
        now = trio.current_time()
        self._last_second.append((now, cost))
        while self._last_second[0][0] < now - 1:
            self._last_second.popleft()
        return Ticket(now, exceeded)

    def refused(self, ticket: Ticket) -> None:
        if ticket.exceeded:
            self._enforced.add(ticket.exceeded)
            return
        if ticket.issued <= self._slowed_at:
            return  # it left before we last slowed down
        now = trio.current_time()
        if self._project is None:
            # The last second held one second's allowance and at most one burst.
            rate = max(_STORJ_RATE, sum(cost for _, cost in self._last_second) / 2)
            self._project = TokenBucket(rate, 0)
        else:
            rate = max(1.0, self._project.rate * (0.7 if now < self._slowed_at + 1 else 0.9))
        self._project.rate, self._project.burst = rate, rate * _BURST_SECONDS
        self._project.empty(now, _PAUSE_SECONDS)
        self._slowed_at = now

    async def _pace_project(self, bucket: TokenBucket, cost: int, queue: trio.Lock) -> None:
        try:
            queue.acquire_nowait()  # without yielding, so that requests made together can share a batch
        except trio.WouldBlock:
            await queue.acquire()
        try:
            if delay := bucket.take(cost, trio.current_time()):
                await trio.sleep(delay)
                # We are what holds requests back, so try a little more: the limit may be higher by now.
                growth = 0.1 if bucket.rate < 0.9 * _STORJ_RATE else 0.02
                bucket.rate += growth * cost
        finally:
            queue.release()

    async def _pace_key(self, key: tuple[KeyLimit, bytes]) -> KeyLimit | None:
        limit = key[0]
        bucket = self._keys.setdefault(key, TokenBucket(*limit.value))
        delay = bucket.take(1, trio.current_time())
        if not delay:
            return None
        if limit not in self._enforced:
            bucket.empty(trio.current_time())  # run up no debt under a limit that may not exist
            return limit
        await trio.sleep(delay)
        return None
