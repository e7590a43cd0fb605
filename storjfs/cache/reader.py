"""Reads objects through the block cache, fetching further ahead as a reader proves sequential."""

import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from storjfs.cache.blocks import BLOCK_SIZE, FILE_BLOCKS, BlockCache, block_count
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import RemoteError

# All in blocks.
WHOLE_FILE = 4  # a file this short is fetched in one go
MAX_RANGE = FILE_BLOCKS
MAX_AHEAD = 4 * MAX_RANGE  # for one reader, and for all that is being fetched ahead
MAX_UNCACHED = 5 * MAX_RANGE  # kept in memory because the disk had no room

SEQUENTIAL_AFTER = 2 * BLOCK_SIZE  # a peek at a file's head, with the kernel's read-ahead, stays within this
SEQUENTIAL_GAP = 1 << 20  # the kernel's parallel reads arrive out of order
UNCACHED_SECONDS = 10
PARALLEL_SMALL = 24


@dataclass(slots=True)
class Stream:
    """How one open file has been read."""

    position: int = 0
    run: int = 0
    ahead: int = 0  # the block up to which fetches were started


@dataclass(eq=False)
class _Fetch:
    first: int
    end: int
    arrived: trio.Event = field(default_factory=trio.Event)
    settled: trio.Event = field(default_factory=trio.Event)
    data: memoryview | None = None
    error: RemoteError | None = None


class Reader:
    def __init__(self, remote: Remote, blocks: BlockCache, nursery: trio.Nursery) -> None:
        self.blocks = blocks
        self._remote = remote
        self._nursery = nursery
        self._fetches: dict[str, list[_Fetch]] = {}
        self._fetching = 0
        self._uncached: deque[tuple[str, _Fetch]] = deque()
        self._small_limiter = trio.CapacityLimiter(PARALLEL_SMALL)
        self._large_limiter = trio.CapacityLimiter(3)

    async def read(
        self, info: ObjectInfo, offset: int, length: int, stream: Stream | None = None
    ) -> bytes | memoryview:
        """A range that lies within the object."""
        name = self.blocks.name_of(info)
        first, end = offset // BLOCK_SIZE, block_count(offset + length)
        if stream:
            self._read_ahead(name, info, offset, length, stream)
        parts: list[bytes | memoryview] = []
        for index in range(first, end):
            block = await self._block(name, info, index, end)
            start = index * BLOCK_SIZE
            parts.append(memoryview(block)[max(offset - start, 0) : offset + length - start])
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def is_cached(self, info: ObjectInfo) -> bool:
        name = self.blocks.name_of(info)
        return all(self.blocks.has(name, index) for index in range(block_count(info.size)))

    async def fill(self, info: ObjectInfo, progress: Callable[[int], None] = lambda _: None) -> bool:
        """Bring an object to disk, telling `progress` of each further byte count. False if out of room."""
        name, count = self.blocks.name_of(info), block_count(info.size)
        limiter = self._small_limiter if count <= WHOLE_FILE else self._large_limiter
        for first in range(0, count, MAX_RANGE):
            end = min(first + MAX_RANGE, count)
            async with limiter:
                self._start_missing(name, info, first, end)
                for fetch in [f for f in self._fetches.get(name, ()) if f.first < end and f.end > first]:
                    await fetch.settled.wait()
                    if fetch.error:
                        raise fetch.error
            if not all(self.blocks.has(name, index) for index in range(first, end)):
                return False
            progress(min(end * BLOCK_SIZE, info.size) - first * BLOCK_SIZE)
        return True

    def prefetch(self, infos: Sequence[ObjectInfo]) -> None:
        async def quietly(info: ObjectInfo) -> None:
            with contextlib.suppress(RemoteError):
                await self.fill(info)

        for info in infos:
            self._nursery.start_soon(quietly, info)

    async def _block(self, name: str, info: ObjectInfo, index: int, wanted_end: int) -> bytes | memoryview:
        fetch = self._fetch_of(name, index)
        if fetch is None:
            if (block := self.blocks.read(name, info, index)) is not None:
                return block
            count = block_count(info.size)
            first, end = (0, count) if count <= WHOLE_FILE else (index, min(wanted_end, index + MAX_RANGE))
            self._start_missing(name, info, first, end)
            fetch = self._fetch_of(name, index) or self._start(name, info, index, index + 1)
        if not fetch.arrived.is_set():
            await fetch.arrived.wait()
        if fetch.data is None:
            assert fetch.error
            raise fetch.error
        start = (index - fetch.first) * BLOCK_SIZE
        return fetch.data[start : start + BLOCK_SIZE]

    def _read_ahead(self, name: str, info: ObjectInfo, offset: int, length: int, stream: Stream) -> None:
        if abs(offset - stream.position) <= min(SEQUENTIAL_GAP, 4 * length):
            stream.run += length
            stream.position = max(stream.position, offset + length)
        else:
            stream.run, stream.position, stream.ahead = length, offset + length, 0
        if stream.run <= SEQUENTIAL_AFTER:
            return
        room = max(self.blocks.limit // BLOCK_SIZE // 3, MAX_RANGE)
        window = min(8 * stream.run // BLOCK_SIZE, MAX_AHEAD, room)
        # Few, aligned ranges: each costs a satellite call and a stream from every node.
        step = min(1 << window.bit_length() - 1, MAX_RANGE)
        current, count = offset // BLOCK_SIZE, block_count(info.size)
        stream.ahead = max(stream.ahead, current)
        while stream.ahead < count:
            end = min((stream.ahead // step + 1) * step, count)
            at_reader = stream.ahead <= current + 1
            if end > current + window + step // 2 or (self._fetching >= MAX_AHEAD and not at_reader):
                break
            self._start_missing(name, info, stream.ahead, end)
            stream.ahead = end

    def _fetch_of(self, name: str, index: int) -> _Fetch | None:
        for fetch in self._fetches.get(name, ()):
            if fetch.first <= index < fetch.end:
                return fetch
        return None

    def _start_missing(self, name: str, info: ObjectInfo, first: int, end: int) -> None:
        run_start = None
        for index in range(first, end + 1):
            missing = index < end and not self.blocks.has(name, index) and not self._fetch_of(name, index)
            if missing and run_start is None:
                run_start = index
            elif not missing and run_start is not None:
                self._start(name, info, run_start, index)
                run_start = None

    def _start(self, name: str, info: ObjectInfo, first: int, end: int) -> _Fetch:
        fetch = _Fetch(first, end)
        self._fetches.setdefault(name, []).append(fetch)
        self._fetching += end - first
        self._nursery.start_soon(self._run, name, info, fetch)
        return fetch

    async def _run(self, name: str, info: ObjectInfo, fetch: _Fetch) -> None:
        start = fetch.first * BLOCK_SIZE
        length = min(fetch.end * BLOCK_SIZE, info.size) - start
        stored = False
        try:
            fetch.data = memoryview(await self._remote.read(info.key, info.version, start, length))
        except RemoteError as error:
            fetch.error = error
        fetch.arrived.set()
        if fetch.data is not None and length <= BLOCK_SIZE:
            stored = self.blocks.write(info, fetch.first, fetch.data)
        elif fetch.data is not None:
            stored = await trio.to_thread.run_sync(self.blocks.write, info, fetch.first, fetch.data)
        self._fetching -= fetch.end - fetch.first
        fetch.settled.set()
        if stored or fetch.error:
            self._forget(name, fetch)
            return
        self._uncached.append((name, fetch))
        while sum(kept.end - kept.first for _, kept in self._uncached) > MAX_UNCACHED:
            self._forget(*self._uncached.popleft())
        self._nursery.start_soon(self._expire_uncached)

    async def _expire_uncached(self) -> None:
        await trio.sleep(UNCACHED_SECONDS)
        if self._uncached:
            self._forget(*self._uncached.popleft())

    def _forget(self, name: str, fetch: _Fetch) -> None:
        self._fetches[name].remove(fetch)
        if not self._fetches[name]:
            del self._fetches[name]
