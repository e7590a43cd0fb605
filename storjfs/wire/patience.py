"""Times a unary call by its progress, and gets it past a connection that died unnoticed."""

from dataclasses import dataclass, field

import trio

from storjfs.wire.channel import Channel
from storjfs.wire.errors import RpcError, TransportError
from storjfs.wire.watch import Watch

DOUBT_SECONDS = 2  # of silence, after which a connection may be dead: the network changed, or we slept

_LOOK_SECONDS = 0.5
_MOST_TIMEOUTS = 20  # the longest call, however steadily its bytes trickle


class Silence(Exception):
    """Not a byte of the call moved for the whole timeout. It may or may not have taken effect."""


@dataclass(eq=False)
class PatientCall:
    """A `repeatable` call is made a second time, on a new connection, if an old one stays silent."""

    channel: Channel
    rpc: str
    request: bytes
    timeout: float
    repeatable: bool
    silent_seconds: float = 0  # leaves out any time for which this process was stopped
    _tries: list[Watch] = field(default_factory=list)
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
        self._tries.append(watch := Watch())
        nursery.start_soon(self._try, watch, nursery.cancel_scope)

    async def _try(self, watch: Watch, whole_call: trio.CancelScope) -> None:
        outcome: bytes | RpcError
        try:
            outcome = await self.channel.call(self.rpc, self.request, watch)
        except RpcError as error:
            outcome = error
        self._tries.remove(watch)
        if self._outcome is None and not (self._tries and isinstance(outcome, TransportError)):
            self._outcome = outcome
            whole_call.cancel()

    async def _supervise(self, nursery: trio.Nursery) -> None:
        step, doubted, moved = min(_LOOK_SECONDS, self.timeout / 8), False, 0
        for _ in range(int(_MOST_TIMEOUTS * self.timeout / step)):
            await trio.sleep(step)
            before, moved = moved, sum(watch.bytes_moved() for watch in self._tries)
            # A peer that hangs still takes the request, so the first look says nothing.
            self.silent_seconds = 0 if 0 < before < moved else self.silent_seconds + step
            if self._outcome is not None or self.silent_seconds >= self.timeout:
                return
            first = self._tries[0]
            if first.doubt and not doubted and self.silent_seconds >= min(DOUBT_SECONDS, self.timeout / 3):
                doubted = True
                first.doubt()
                if first.reused and self.repeatable:
                    self._start_try(nursery)
