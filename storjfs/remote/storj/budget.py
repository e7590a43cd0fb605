"""Shares of what is scarce: streams, memory and bandwidth."""

import contextlib
import ctypes
import mmap
import threading
import time
import weakref
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import numpy as np
import trio

from storjfs.crypto.erasure import Bytes
from storjfs.remote.storj.pacing import TokenBucket
from storjfs.remote.storj.refusals import Stalled

SHORT_UPLOAD = 6 << 20  # of buffer, for about 2 MB of content. These do not queue behind longer ones

_MAPPED_SIZE = 1 << 20  # larger buffers are mapped by us, so that they can be reused and given back
_RESULTS_KEPT = 64
_TRIMMED_AFTER = 16 << 20  # a read this long leaves the heap large, until it is trimmed
_HUGE_PAGE = 2 << 20
_MADV_POPULATE_WRITE = 23  # kernels before 5.14 refuse it, which does no harm
_UPLOAD_SHARE = 0.75  # of memory: three full segments of the default budget, and room to read one beside them
_SHORT_UPLOAD_SHARE = 0.1
_BACKLOG_SECONDS = 60  # uploads begin when the link can send them about this soon, for their limits age
_LEAST_BACKLOG = 16 << 20

_libc = ctypes.CDLL(None)


@dataclass(eq=False)
class _Claim:
    amount: int
    settled: trio.Event = field(default_factory=trio.Event)
    error: Stalled | None = None


class Budget:
    """A semaphore with weights, served in order. A claim larger than the whole runs alone."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.used = 0
        self._waiting: deque[_Claim] = deque()

    @contextlib.asynccontextmanager
    async def reserve(self, amount: int) -> AsyncIterator[None]:
        claim = _Claim(amount)
        self._waiting.append(claim)
        self._grant()
        try:
            await claim.settled.wait()
            if claim.error:
                raise claim.error
            yield
        except Stalled as error:
            while self._waiting:  # or each in turn would sit out a timeout of its own
                waiter = self._waiting.popleft()
                waiter.error = error
                waiter.settled.set()
            raise
        finally:
            if not claim.settled.is_set():
                self._waiting.remove(claim)
            elif not claim.error:
                self.used -= claim.amount
            self._grant()

    def resize(self, total: int) -> None:
        self.total = total
        self._grant()

    def _grant(self) -> None:
        while self._waiting and (not self.used or self.used + self._waiting[0].amount <= self.total):
            claim = self._waiting.popleft()
            self.used += claim.amount
            claim.settled.set()


class Memory:
    """Buffers for content. Large ones are reused, since fresh pages cost more than the cipher does."""

    def __init__(self, total: int) -> None:
        self._all = Budget(total)
        self._long_uploads = Budget(int(total * _UPLOAD_SHARE))
        self._short_uploads = Budget(int(total * _SHORT_UPLOAD_SHARE))
        self._spare: list[tuple[Bytes, float]] = []  # with the time of their return, oldest first
        self._returned: deque[mmap.mmap] = deque(maxlen=_RESULTS_KEPT)
        self._heap_has_grown = False

    def fit_uploads(self, rate: float) -> None:
        """To a link that carries so many bytes a second."""
        backlog = max(rate * _BACKLOG_SECONDS, _LEAST_BACKLOG)
        self._long_uploads.resize(int(min(backlog, self._all.total * _UPLOAD_SHARE)))
        self._short_uploads.resize(int(min(backlog, self._all.total * _SHORT_UPLOAD_SHARE)))

    @contextlib.asynccontextmanager
    async def for_upload(self, size: int) -> AsyncIterator[Bytes]:
        uploads = self._short_uploads if size <= SHORT_UPLOAD else self._long_uploads
        async with uploads.reserve(size), self.lease(size) as buffer:
            yield buffer

    @contextlib.asynccontextmanager
    async def reserve(self, size: int) -> AsyncIterator[None]:
        """For memory that the caller allocates bit by bit."""
        async with self._all.reserve(size):
            self._drop_spares()
            self._heap_has_grown |= size >= _TRIMMED_AFTER
            yield

    @contextlib.asynccontextmanager
    async def lease(self, size: int) -> AsyncIterator[Bytes]:
        if size < _MAPPED_SIZE:
            async with self._all.reserve(size):
                yield np.empty(size, np.uint8)
            return
        size = -(-size // _MAPPED_SIZE) * _MAPPED_SIZE
        async with self._all.reserve(size):
            buffer = self._take(size)
            try:
                yield buffer
            finally:
                self._spare.append((buffer, trio.current_time()))

    def for_result(self, size: int) -> memoryview:
        """For the caller to keep, outside the budget. It is reused once the last view of it is gone.

        Safe to call from any thread.
        """
        if size < _MAPPED_SIZE:
            return np.empty(size, np.uint8).data
        try:
            mapping = self._returned.pop()
        except IndexError:
            mapping = None
        if mapping is None or not size <= len(mapping) < 2 * size:
            mapping = _map(size)
        array = np.frombuffer(mapping, np.uint8, size)
        weakref.finalize(array, self._returned.append, mapping)
        return array.data

    def release_idle(self, seconds: float) -> None:
        if not self._all.used:
            self._returned.clear()
            if self._heap_has_grown and hasattr(_libc, "malloc_trim"):
                _libc.malloc_trim(0)
            self._heap_has_grown = False
        self._spare = [entry for entry in self._spare if entry[1] > trio.current_time() - seconds]

    def _take(self, size: int) -> Bytes:
        for index, (buffer, _) in enumerate(self._spare):
            if len(buffer) == size:
                del self._spare[index]
                return buffer
        self._drop_spares()
        fresh = np.frombuffer(_map(size), np.uint8)
        trio.lowlevel.start_thread_soon(lambda: _populate(fresh), lambda _: None)
        return fresh

    def _drop_spares(self) -> None:
        while self._spare and self._all.used + sum(len(each) for each, _ in self._spare) > self._all.total:
            del self._spare[0]


def _map(size: int) -> mmap.mmap:
    mapping = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping


def _populate(buffer: Bytes) -> None:
    """Fault its pages in while the nodes are dialled, or the transfer loop would have to. Changes no byte."""
    for start in range(0, len(buffer), _HUGE_PAGE):  # a longer call would hold up every `mmap` and `munmap`
        page = buffer[start : start + _HUGE_PAGE]
        _libc.madvise(ctypes.c_void_p(page.ctypes.data), ctypes.c_size_t(len(page)), _MADV_POPULATE_WRITE)


class Rows:
    """Cuts a buffer into equal rows, one for each piece under way. Hedges may take a few from the heap."""

    def __init__(self, buffer: Bytes, length: int) -> None:
        self._length = length
        count = len(buffer) // length
        self._free = list(buffer[: count * length].reshape(count, length)[::-1])

    def take(self) -> Bytes:
        return self._free.pop() if self._free else np.empty(self._length, np.uint8)

    def give_back(self, row: Bytes) -> None:
        self._free.append(row)


class Bandwidth:
    """The limit on one direction, for any thread."""

    def __init__(self, rate: int | None) -> None:
        self._rate = rate
        self._bucket = TokenBucket(rate, rate / 4) if rate else None
        self._lock = threading.Lock()

    def step(self, most: int, streams: int = 64) -> int:
        """How much one stream should move at a time, so that hundreds of them still flow evenly."""
        return min(most, max(self._rate // min(4 * streams, 64), 4096)) if self._rate else most

    def delay(self, size: int) -> float:
        """The seconds to wait before moving `size` bytes."""
        if self._bucket is None:
            return 0
        with self._lock:
            return self._bucket.take(size, time.monotonic())
