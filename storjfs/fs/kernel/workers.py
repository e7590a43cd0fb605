"""pyfuse3's worker tasks, made to wait for requests in a function of ours.

pyfuse3 lets its `trio` be replaced; that is how it runs on asyncio. Each worker calls `wait_readable`, reads
one request, runs its handler and writes the reply, over and over. It yields only where we or the handler do.
"""

import contextlib
from collections.abc import Awaitable, Callable
from types import SimpleNamespace

import pyfuse3
import trio

# With an upper limit, calls that wait for the network could hold every worker; the kernel limits how many
# there are. With a lower one, a worker could retire before we have passed on its last reply.
_NO_LIMIT = 1 << 30


async def run_workers(wait_readable: Callable[[int], Awaitable[None]]) -> None:
    """Each worker ends when `wait_readable` raises `trio.ClosedResourceError`."""
    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait_readable})
    # pyfuse3's only lock is around `wait_readable`, and would cost each request a pass of the event loop.
    replaced = {"lowlevel": lowlevel, "Lock": contextlib.nullcontext}
    pyfuse3.trio = SimpleNamespace(**vars(trio) | replaced)  # type: ignore[attr-defined]
    await pyfuse3.main(min_tasks=_NO_LIMIT, max_tasks=_NO_LIMIT)


async def session_descriptor() -> int:
    """The descriptor that pyfuse3 reads and writes, which it tells only to `wait_readable`."""
    told = []

    async def note(descriptor: int) -> None:
        told.append(descriptor)
        raise trio.ClosedResourceError

    await run_workers(note)
    return told[0]


class Watch(trio.abc.Instrument):
    """One idle worker waits for the device, and another takes over only once that one's handler has to wait.

    Most handlers never do, and handing over at each request would cost it a second pass of the event loop.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._idle = trio.lowlevel.ParkingLot()
        self._kept = False

    def __enter__(self) -> None:
        trio.lowlevel.add_instrument(self)

    def __exit__(self, *_: object) -> None:
        trio.lowlevel.remove_instrument(self)

    async def wait_readable(self) -> None:
        if self._kept:
            await self._idle.park()
        self._kept = True
        try:
            await trio.lowlevel.wait_readable(self._descriptor)
        finally:
            self._kept = False

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if not self._kept and self._idle:
            self._kept = True
            self._idle.unpark()
