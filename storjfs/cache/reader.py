"""Reads objects through the block cache, fetching further ahead as a reader proves sequential."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from storjfs.cache.blocks import BLOCK_SIZE, FILE_BLOCKS, BlockCache, block_count
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import RemoteError

# All in blocks.
WHOLE_FILE = 4  # a file this short is fetched in one go
MAX_RANGE = 2 * FILE_BLOCKS
MAX_AHEAD = 3 * MAX_RANGE  # for one reader, and for all that is being fetched ahead
MAX_KEPT = 3 * MAX_RANGE  # in memory, because the reader has yet to come or the disk had no room

SEQUENTIAL_AFTER = 2 * BLOCK_SIZE  # a peek at a file's head, with the kernel's read-ahead, stays within this
SEQUENTIAL_GAP = 1 << 20  # the kernel's parallel reads arrive out of order
KEPT_SECONDS = 10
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
    stored: bool = False
    expected: bool = False  # a sequential reader has yet to reach its end


class Reader:
    def __init__(self, remote: Remote, blocks: BlockCache, nursery: trio.Nursery) -> None:
        self.blocks = blocks
        self._remote = remote
        self._nursery = nursery
        self._fetches: dict[str, list[_Fetch]] = {}
        self._fetching = 0
        self._kept: dict[_Fetch, str] = {}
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
        if index == fetch.end - 1:
            fetch.expected = False
            if fetch.stored:
                self._forget(name, fetch)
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
        room = max(self.blocks.limit // BLOCK_SIZE // 3, FILE_BLOCKS)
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
            for fetch in self._start_missing(name, info, stream.ahead, end):
                fetch.expected = True
            stream.ahead = end

    def _fetch_of(self, name: str, index: int) -> _Fetch | None:
        for fetch in self._fetches.get(name, ()):
            if fetch.first <= index < fetch.end:
                return fetch
        return None

    def _start_missing(self, name: str, info: ObjectInfo, first: int, end: int) -> list[_Fetch]:
        started, run_start = [], None
        for index in range(first, end + 1):
            missing = index < end and not self.blocks.has(name, index) and not self._fetch_of(name, index)
            if missing and run_start is None:
                run_start = index
            elif not missing and run_start is not None:
                started.append(self._start(name, info, run_start, index))
                run_start = None
        return started

    def _start(self, name: str, info: ObjectInfo, first: int, end: int) -> _Fetch:
        fetch = _Fetch(first, end)
        self._fetches.setdefault(name, []).append(fetch)
        self._fetching += end - first
        self._nursery.start_soon(self._run, name, info, fetch)
        return fetch

    async def _run(self, name: str, info: ObjectInfo, fetch: _Fetch) -> None:
        start = fetch.first * BLOCK_SIZE
        length = min(fetch.end * BLOCK_SIZE, info.size) - start
        try:
            fetch.data = memoryview(await self._remote.read(info.key, info.version, start, length))
        except RemoteError as error:
            fetch.error = error
        fetch.arrived.set()
        if fetch.data is not None and length <= BLOCK_SIZE:
            fetch.stored = self.blocks.write(info, fetch.first, fetch.data)
        elif fetch.data is not None:
            fetch.stored = await trio.to_thread.run_sync(self.blocks.write, info, fetch.first, fetch.data)
        self._fetching -= fetch.end - fetch.first
        fetch.settled.set()
        if fetch.error or (fetch.stored and not fetch.expected):
            self._forget(name, fetch)
            return
        self._kept[fetch] = name
        while sum(kept.end - kept.first for kept in self._kept) > MAX_KEPT:
            self._forget_oldest()
        self._nursery.start_soon(self._expire, weakref.ref(fetch))

    def _forget_oldest(self) -> None:
        fetch, name = next(iter(self._kept.items()))
        self._forget(name, fetch)

    async def _expire(self, reference: weakref.ref[_Fetch]) -> None:
        await trio.sleep(KEPT_SECONDS)
        if (fetch := reference()) in self._kept:
            self._forget(self._kept[fetch], fetch)

    def _forget(self, name: str, fetch: _Fetch) -> None:
        self._kept.pop(fetch, None)
        if others := [other for other in self._fetches.pop(name, ()) if other is not fetch]:
            self._fetches[name] = others
