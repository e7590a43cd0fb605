"""The part of trio that pyfuse3 waits for requests with, made to take a queued request at once.

On plain trio each request costs two passes of the event loop, and each pass offers the GIL to the transfer
threads. pyfuse3 lets its `trio` be replaced; that is how it runs on asyncio.
"""

import contextlib
import select
from typing import Any

import trio

MAX_IN_A_ROW = 8  # requests, before other tasks get their turn


class _Lowlevel:
    def __init__(self) -> None:
        self._watching = trio.Lock()  # trio lets only one task wait for a descriptor
        self._in_a_row = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(trio.lowlevel, name)

    async def wait_readable(self, descriptor: int) -> None:
        """No other task runs between the last look and the return, so the caller's read will not block."""
        queued = select.poll()
        queued.register(descriptor, select.POLLIN)
        self._in_a_row += 1
        if self._in_a_row > MAX_IN_A_ROW:
            await trio.lowlevel.checkpoint()
            self._in_a_row = 0
        while not queued.poll(0):
            await self._watch(descriptor)
            self._in_a_row = 0

    async def _watch(self, descriptor: int) -> None:
        try:
            self._watching.acquire_nowait()
        except trio.WouldBlock:
            await self._watching.acquire()
        try:
            await trio.lowlevel.wait_readable(descriptor)
        finally:
            self._watching.release()


class EagerTrio:
    # pyfuse3's only lock is around `wait_readable`, which here needs none.
    Lock = contextlib.nullcontext

    def __init__(self) -> None:
        self.lowlevel = _Lowlevel()

    def __getattr__(self, name: str) -> Any:
        return getattr(trio, name)
