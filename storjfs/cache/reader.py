"""Reads objects through the block cache, fetching further ahead as a reader proves sequential."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from storjfs.cache.blocks import BLOCK_SIZE, FILE_BLOCKS, BlockCache, block_count
from storjfs.remote.base import ObjectInfo, Remote, Streamer
from storjfs.remote.errors import RemoteError, Unavailable

# All in blocks.
WHOLE_FILE = 4  # a file this short is fetched in one go
PART = 16  # of a range: it is read and stored while the rest still arrives
MAX_RANGE = 2 * FILE_BLOCKS
MAX_STREAMED_RANGE = 4 * FILE_BLOCKS  # a segment; as it comes in parts, its length delays nobody
FIRST_AHEAD = 64  # for a reader who began at the head, until `STEADY_AFTER`
MAX_AHEAD = 6 * FILE_BLOCKS  # for one reader, and for all that is being fetched ahead
MAX_KEPT = 8 * FILE_BLOCKS  # in memory, because the reader has yet to come or the disk had no room

SEQUENTIAL_AFTER = 2 * BLOCK_SIZE  # a peek at a file's head, with the kernel's read-ahead, stays within this
STEADY_AFTER = 4 << 20  # whoever reads this far from the head will probably read to the end
SEQUENTIAL_GAP = 1 << 20  # the kernel's parallel reads arrive out of order
KEPT_SECONDS = 10
REOPEN_SECONDS = 1  # some programs open a file anew for each range
PARALLEL_SMALL = 24


@dataclass(eq=False, slots=True)
class Stream:
    """How one open file has been read."""

    start: int = 0
    position: int = 0
    run: int = 0
    ahead: int = 0  # the block up to which fetches were started
    name: str | None = None  # of the object that it last read

    def notice_read(self, offset: int, length: int) -> None:
        if abs(offset - self.position) <= min(SEQUENTIAL_GAP, 4 * length):
            self.run += length
            self.position = max(self.position, offset + length)
        else:
            self.start, self.position, self.run, self.ahead = offset, offset + length, length, 0

    @property
    def window(self) -> int:
        """How many blocks to fetch ahead. From the head it grows in two leaps, as each takes round trips."""
        if self.run <= SEQUENTIAL_AFTER:
            return 0
        if self.start:
            return min(8 * self.run // BLOCK_SIZE, MAX_AHEAD)
        return FIRST_AHEAD if self.run < STEADY_AFTER else MAX_AHEAD


@dataclass(eq=False)
class _Part:
    first: int
    end: int
    arrived: trio.Event = field(default_factory=trio.Event)
    settled: trio.Event = field(default_factory=trio.Event)
    data: memoryview | None = None
    error: RemoteError | None = None
    stored: bool = False
    expected: bool = False  # a sequential reader has yet to reach its end
    is_skipped: bool = False  # it counts as stored, but was not worth it
    demanded: bool = False  # by more than a guess


@dataclass(eq=False)
class _Fetch:
    awaited: dict[int, _Part]  # by place in the range. A part leaves on arrival, or its memory would stay
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class Reader:
    def __init__(self, remote: Remote, blocks: BlockCache, nursery: trio.Nursery) -> None:
        self.blocks = blocks
        self._remote = remote
        self._nursery = nursery
        self._streamer = remote if isinstance(remote, Streamer) else None
        self._max_range = MAX_STREAMED_RANGE if self._streamer else MAX_RANGE
        self._parts: dict[tuple[str, int], _Part] = {}  # by name and block
        self._fetching = 0
        self._fetches: dict[_Fetch, str] = {}
        self._streams: dict[str, set[Stream]] = {}
        self._last_closed: dict[str, Stream] = {}
        self._kept: dict[_Part, str] = {}
        self._small_limiter = trio.CapacityLimiter(PARALLEL_SMALL)
        self._large_limiter = trio.CapacityLimiter(3)
        self._writers = trio.CapacityLimiter(1)  # more would only take the GIL from each other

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

    def close(self, stream: Stream) -> None:
        """Once an object has no reader left, what is being fetched ahead of it is given up."""
        if (name := stream.name) is None:
            return
        stream.name = None
        self._streams[name].remove(stream)
        if not self._streams[name]:
            del self._streams[name]
            if name in self._fetches.values():
                self._last_closed[name] = stream
                self._nursery.start_soon(self._give_up_guesses, name, stream)

    async def _give_up_guesses(self, name: str, closed: Stream) -> None:
        await trio.sleep(REOPEN_SECONDS)
        if self._last_closed.get(name) is not closed:
            return
        del self._last_closed[name]
        if name in self._streams:
            return
        for fetch, owner in self._fetches.items():
            if owner == name and not any(part.demanded for part in fetch.awaited.values()):
                fetch.scope.cancel()
                for part in fetch.awaited.values():
                    self._forget(name, part)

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
                parts = {part for index in range(first, end) if (part := self._parts.get((name, index)))}
                for part in parts:
                    part.demanded = True
                for part in parts:
                    await part.settled.wait()
                    if part.error:
                        raise part.error
                    if part.is_skipped:
                        await self._write(info, part)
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
        part = self._parts.get((name, index))
        if part is None:
            if (block := self.blocks.read(name, info, index)) is not None:
                return block
            count = block_count(info.size)
            first, end = (0, count) if count <= WHOLE_FILE else (index, min(wanted_end, index + MAX_RANGE))
            self._start_missing(name, info, first, end)
            part = self._parts.get((name, index)) or self._start(name, info, index, index + 1)[0]
        if not part.arrived.is_set():
            part.demanded = True
            await part.arrived.wait()
        if part.data is None:
            assert part.error
            raise part.error
        if index == part.end - 1:
            part.expected = False
            if part.stored:
                self._forget(name, part)
        start = (index - part.first) * BLOCK_SIZE
        return part.data[start : start + BLOCK_SIZE]

    def _read_ahead(self, name: str, info: ObjectInfo, offset: int, length: int, stream: Stream) -> None:
        if stream.name != name:
            self.close(stream)
            stream.name = name
            self._streams.setdefault(name, set()).add(stream)
        stream.notice_read(offset, length)
        room = max(self.blocks.limit // BLOCK_SIZE // 3, FILE_BLOCKS)
        if not (window := min(stream.window, room)):
            return
        # Few, aligned ranges: each costs a satellite call and a stream from every node.
        step = min(1 << window.bit_length() - 1, self._max_range)
        current, count = offset // BLOCK_SIZE, block_count(info.size)
        stream.ahead = max(stream.ahead, current)
        while stream.ahead < count:
            end = min((stream.ahead // step + 1) * step, count)
            at_reader = stream.ahead <= current + 1
            if end > current + window + step // 2 or (self._fetching >= MAX_AHEAD and not at_reader):
                break
            for part in self._start_missing(name, info, stream.ahead, end):
                part.expected = True
            stream.ahead = end

    def _start_missing(self, name: str, info: ObjectInfo, first: int, end: int) -> list[_Part]:
        started, run_start = [], None
        for index in range(first, end + 1):
            missing = index < end and not self.blocks.has(name, index) and (name, index) not in self._parts
            if missing and run_start is None:
                run_start = index
            elif not missing and run_start is not None:
                started += self._start(name, info, run_start, index)
                run_start = None
        return started

    def _start(self, name: str, info: ObjectInfo, first: int, end: int) -> list[_Part]:
        size = PART if self._streamer else end - first
        parts = [_Part(start, min(start + size, end)) for start in range(first, end, size)]
        for part in parts:
            self._parts.update(((name, index), part) for index in range(part.first, part.end))
        self._fetching += end - first
        fetch = _Fetch({(part.first - first) * BLOCK_SIZE: part for part in parts})
        self._fetches[fetch] = name
        self._nursery.start_soon(self._fetch, name, info, fetch)
        return parts

    async def _fetch(self, name: str, info: ObjectInfo, fetch: _Fetch) -> None:
        awaited = fetch.awaited

        def deliver(place: int, data: memoryview) -> None:
            part = awaited.pop(place)
            part.data = data
            part.arrived.set()
            self._nursery.start_soon(self._store, name, info, part)

        start = awaited[0].first * BLOCK_SIZE
        length = min(awaited[max(awaited)].end * BLOCK_SIZE, info.size) - start
        failure: RemoteError = Unavailable("the read was given up")
        try:
            with fetch.scope:
                if self._streamer:
                    await self._streamer.read_in_parts(
                        info.key, info.version, start, length, PART * BLOCK_SIZE, deliver
                    )
                else:
                    deliver(0, memoryview(await self._remote.read(info.key, info.version, start, length)))
        except RemoteError as error:
            failure = error
        finally:
            del self._fetches[fetch]
        for part in awaited.values():
            part.error = failure
            part.arrived.set()
            self._settle(name, part)

    async def _store(self, name: str, info: ObjectInfo, part: _Part) -> None:
        if self._remote.traits.is_local and part.expected:  # the store is on this disk too
            part.stored = part.is_skipped = True
        else:
            await self._write(info, part)
        self._settle(name, part)

    async def _write(self, info: ObjectInfo, part: _Part) -> None:
        assert part.data is not None
        if len(part.data) <= BLOCK_SIZE:
            part.stored = self.blocks.write(info, part.first, part.data)
        else:
            part.stored = await trio.to_thread.run_sync(
                self.blocks.write, info, part.first, part.data, limiter=self._writers
            )

    def _settle(self, name: str, part: _Part) -> None:
        self._fetching -= part.end - part.first
        part.settled.set()
        if part.error or (part.stored and not part.expected):
            self._forget(name, part)
            return
        self._kept[part] = name
        while sum(kept.end - kept.first for kept in self._kept) > MAX_KEPT:
            self._forget_oldest()
        self._nursery.start_soon(self._expire, weakref.ref(part))

    def _forget_oldest(self) -> None:
        part, name = next(iter(self._kept.items()))
        self._forget(name, part)

    async def _expire(self, reference: weakref.ref[_Part]) -> None:
        await trio.sleep(KEPT_SECONDS)
        if (part := reference()) in self._kept:
            self._forget(self._kept[part], part)

    def _forget(self, name: str, part: _Part) -> None:
        self._kept.pop(part, None)
        for index in range(part.first, part.end):
            if self._parts.get((name, index)) is part:
                del self._parts[name, index]
