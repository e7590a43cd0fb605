"""pyfuse3's worker tasks, started by us and made to wait for requests in a function of ours.

pyfuse3 lets its `trio` be replaced; that is how it runs on asyncio. Each worker calls `wait_readable`, reads
one request, runs its handler and writes the reply, over and over. It yields only where we or the handler do.
"""

import contextlib
import functools
from collections.abc import AsyncIterator, Awaitable, Callable
from types import SimpleNamespace

import pyfuse3
import trio

Work = Callable[[], Awaitable[None]]  # a worker's life, until `wait_readable` raises ClosedResourceError
WaitReadable = Callable[[int], Awaitable[None]]


async def with_work(wait_readable: WaitReadable, use: Callable[[Work], Awaitable[None]]) -> None:
    """Run pyfuse3's main loop, but hand over the first worker that it would start."""

    @contextlib.asynccontextmanager
    async def open_nursery() -> AsyncIterator[SimpleNamespace]:
        asked: list[Work] = []
        yield SimpleNamespace(start_soon=lambda *call, name: asked.append(functools.partial(*call)))
        await use(asked[0])

    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait_readable})
    # pyfuse3's only lock is around `wait_readable`, and would cost each request a pass of the event loop.
    replaced = {"lowlevel": lowlevel, "Lock": contextlib.nullcontext, "open_nursery": open_nursery}
    pyfuse3.trio = SimpleNamespace(**vars(trio) | replaced)  # type: ignore[attr-defined]
    await pyfuse3.main(min_tasks=1 << 30, max_tasks=-(1 << 30))  # it neither retires workers nor adds any


async def session_descriptor() -> int:
    """The descriptor that pyfuse3 reads and writes, which it tells only to `wait_readable`."""
    told = []

    async def note(descriptor: int) -> None:
        told.append(descriptor)
        raise trio.ClosedResourceError

    await with_work(note, lambda work: work())
    return told[0]


class Workers(trio.abc.Instrument):
    """One idle worker waits for the device, and another takes over only once that one's handler has to wait.

    Most handlers never do, and handing over at each request would cost it a second pass of the event loop.
    There is no limit, or calls that wait for the network could hold every worker; the kernel has one.
    """

    def __init__(self, descriptor: int) -> None:
        # A scope for each call would cost more than most calls, so a worker keeps its own until it is used.
        self.scopes: dict[trio.lowlevel.Task, trio.CancelScope] = {}
        self._descriptor = descriptor
        self._idle = trio.lowlevel.ParkingLot()
        self._is_watched = False  # or about to be
        self._add: Callable[[], None] | None = None

    async def run(self, work: Work) -> None:
        """Until the mount is gone."""
        trio.lowlevel.add_instrument(self)
        try:
            async with trio.open_nursery() as nursery:
                self._add = functools.partial(nursery.start_soon, self._live, work)
                self._hand_over()
        finally:
            trio.lowlevel.remove_instrument(self)

    async def _live(self, work: Work) -> None:
        self._is_watched = False
        task = trio.lowlevel.current_task()
        try:
            while task not in self.scopes or self.scopes[task].cancel_called:
                with trio.CancelScope() as self.scopes[task]:
                    await work()
        finally:
            self._add = None

    async def wait_readable(self) -> None:
        if self._is_watched:
            await self._idle.park()
        self._is_watched = True
        try:
            await trio.lowlevel.wait_readable(self._descriptor)
        finally:
            self._is_watched = False

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if not self._is_watched:
            self._hand_over()

    def _hand_over(self) -> None:
        if self._idle:
            self._is_watched = True
            self._idle.unpark()
        elif self._add:
            self._is_watched = True
            self._add()
