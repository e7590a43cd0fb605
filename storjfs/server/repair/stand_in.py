"""Answers a download from the other pieces when a node's disk fails under it.

libuplink fails a whole read over one node's error, even when the other nodes have given it enough.
"""

import contextlib
from collections.abc import AsyncIterator

import trio

from storjfs.server.pieces import Piece, PieceReader, PieceStore
from storjfs.server.repair.rebuild import Lost, Rebuilder
from storjfs.server.segments import Segments

_AT_ONCE = 2  # each holds a segment in memory


class StandIn:
    def __init__(self, store: PieceStore, segments: Segments) -> None:
        self._store = store
        self._segments = segments
        self._threads = trio.CapacityLimiter(_AT_ONCE)

    @contextlib.asynccontextmanager
    async def open(self, piece: Piece) -> AsyncIterator["Reader"]:
        """Raises the disk's OSError if the other pieces cannot make up for it."""
        with contextlib.ExitStack() as stack:
            try:
                reader = Reader(self, piece, stack.enter_context(self._store.open(piece)))
            except OSError as error:
                if isinstance(error, FileNotFoundError) and not self._store.disks[piece.node].absence():
                    raise  # it has been deleted, or the reader was told of the sound pieces first
                reader = Reader(self, piece, await self.rebuild(piece, error))
            yield reader

    async def rebuild(self, piece: Piece, error: OSError) -> memoryview:
        self._store.disks[piece.node].failed(error)
        if segment := self._segments.with_root(piece.root):
            others = [other for other in segment.pieces if other != piece]
            with contextlib.suppress(Lost):
                return await trio.to_thread.run_sync(
                    lambda: Rebuilder(self._store, segment, others).compute(piece.number),
                    limiter=self._threads,
                )
        raise error


class Reader:
    def __init__(self, stand_in: StandIn, piece: Piece, source: PieceReader | memoryview) -> None:
        self._stand_in = stand_in
        self._piece = piece
        self._source = source
        self.size = len(source) if isinstance(source, memoryview) else source.size

    async def read(self, offset: int, size: int, end: int) -> memoryview:
        if isinstance(self._source, PieceReader):
            try:
                return await self._source.read(offset, size, end)
            except OSError as error:
                self._source = await self._stand_in.rebuild(self._piece, error)
        return self._source[offset:end]
