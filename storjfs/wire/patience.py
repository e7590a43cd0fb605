"""Times a unary call by its progress, and gets it past a connection that died unnoticed."""

import math
from dataclasses import dataclass, field

import trio

from storjfs.wire.channel import Channel
from storjfs.wire.errors import RpcError, TransportError
from storjfs.wire.watch import Watch

DOUBT_SECONDS = 2  # of silence, after which a connection may be dead: the network changed, or we slept

_LOOK_SECONDS = 0.5
_SLOWNESS_REMEMBERED_SECONDS = 60
_MOST_TIMEOUTS = 20  # the longest call, however steadily its bytes trickle


class Silence(Exception):
    """Not a byte of the call moved for the whole timeout. It may or may not have taken effect."""


class Patience:
    """How long to bear one peer's silence. A peer that has lately been slow is doubted later."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._slowest, self._slowest_at = 0.0, -math.inf

    def answered_after(self, seconds: float) -> None:
        if seconds > self._lately_slowest():
            self._slowest, self._slowest_at = seconds, trio.current_time()

    def doubt_seconds(self) -> float:
        return min(max(DOUBT_SECONDS, 2 * self._lately_slowest()), self.timeout / 3)

    def _lately_slowest(self) -> float:
        return self._slowest if trio.current_time() < self._slowest_at + _SLOWNESS_REMEMBERED_SECONDS else 0


@dataclass(eq=False)
class PatientCall:
    """A `repeatable` call is made a second time, on a new connection, if an old one stays silent."""

    channel: Channel
    rpc: str
    request: bytes
    patience: Patience
    repeatable: bool
    silent_seconds: float = 0  # leaves out any time for which this process was stopped
    failed_on_old_connection: bool = False  # which says little about the peer
    _tries: dict[Watch, int] = field(default_factory=dict)  # with the bytes moved at the latest look
    _outcome: bytes | RpcError | None = None

    async def run(self) -> bytes:
        """Fails with RpcError or Silence."""
        async with trio.open_nursery() as nursery:
            self._start_try(nursery)
            await self._supervise(nursery)
            nursery.cancel_scope.cancel()
        if self._outcome is None:
            raise Silence
        if isinstance(self._outcome, RpcError):
            raise self._outcome
        return self._outcome

    def _start_try(self, nursery: trio.Nursery) -> None:
        self._tries[watch := Watch()] = 0
        nursery.start_soon(self._try, watch, nursery.cancel_scope)

    async def _try(self, watch: Watch, whole_call: trio.CancelScope) -> None:
        outcome: bytes | RpcError
        silent_before = self.silent_seconds
        try:
            outcome = await self.channel.call(self.rpc, self.request, watch)
            self.patience.answered_after(self.silent_seconds - silent_before)
        except RpcError as error:
            outcome, self.failed_on_old_connection = error, watch.reused
        del self._tries[watch]
        if self._outcome is None and not (self._tries and isinstance(outcome, TransportError)):
            self._outcome = outcome
            whole_call.cancel()

    async def _supervise(self, nursery: trio.Nursery) -> None:
        timeout = self.patience.timeout
        step, doubted = min(_LOOK_SECONDS, timeout / 8), False
        for _ in range(int(_MOST_TIMEOUTS * timeout / step)):
            await trio.sleep(step)
            before, self._tries = self._tries, {watch: watch.bytes_moved() for watch in self._tries}
            # A peer that hangs still takes the request, so the first look says nothing.
            has_moved = any(0 < before[watch] < moved for watch, moved in self._tries.items())
            self.silent_seconds = 0 if has_moved else self.silent_seconds + step
            if self._outcome is not None or self.silent_seconds >= timeout:
                return
            first = next(iter(self._tries))
            if first.doubt and not doubted and self.silent_seconds >= self.patience.doubt_seconds():
                doubted = True
                first.doubt()
                if first.reused and self.repeatable:
                    self._start_try(nursery)
