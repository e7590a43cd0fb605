"""Doing many calls at once: side by side, or gathered into batches."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

from storjfs.remote.errors import RemoteError
from storjfs.remote.storj.refusals import Stalled

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


async def for_each(call: Callable[[_Item], Awaitable[None]], items: Sequence[_Item], at_once: int) -> None:
    """The first `RemoteError` ends all the calls, and is raised outside any group."""
    if len(items) == 1:
        await call(items[0])
        return
    remaining = iter(items)
    failures: list[RemoteError] = []

    async def work() -> None:
        try:
            for item in remaining:
                await call(item)
        except RemoteError as error:
            failures.append(error)
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for _ in range(min(at_once, len(items))):
            nursery.start_soon(work)
    if failures:
        raise failures[0]


@dataclass(eq=False)
class _Call(Generic[_Item, _Result]):
    item: _Item
    done: trio.Event = field(default_factory=trio.Event)
    result: _Result = field(init=False)
    error: Exception | None = None


class Batcher(Generic[_Item, _Result]):
    """Up to `lanes` batches travel at once. Whatever arrives while all are busy shares the next one."""

    def __init__(
        self,
        nursery: trio.Nursery,
        send: Callable[[Sequence[_Item]], Awaitable[Sequence[_Result]]],
        lanes: int,
        max_items: int,
    ) -> None:
        self._nursery = nursery  # a batch must outlive a caller that is cancelled
        self._send = send
        self._free_lanes = lanes
        self._max_items = max_items
        self._queue: deque[_Call[_Item, _Result]] = deque()

    async def submit(self, item: _Item) -> _Result:
        """Every call in a batch fails with whatever `send` raises."""
        call = _Call[_Item, _Result](item)
        self._queue.append(call)
        if self._free_lanes:
            self._free_lanes -= 1
            self._nursery.start_soon(self._run_lane)
        try:
            await call.done.wait()
        except trio.Cancelled:
            if call in self._queue:
                self._queue.remove(call)
            raise
        if call.error:
            raise call.error
        return call.result

    async def _run_lane(self) -> None:
        while self._queue:
            calls = [self._queue.popleft() for _ in range(min(len(self._queue), self._max_items))]
            try:
                for call, result in zip(calls, await self._send([each.item for each in calls]), strict=True):
                    call.result = result
            except Exception as error:
                if isinstance(error, Stalled):
                    calls += self._queue
                    self._queue.clear()
                for call in calls:
                    call.error = error
            for call in calls:
                call.done.set()
        self._free_lanes += 1
