"""Piece files, one folder for each node.

A piece's ID is its segment's root, its number and its attempt, and a root starts with its stream. So a file's
name alone tells the collector where to look for a segment that needs it. A file ends in its hash.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import struct
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import NamedTuple, Protocol, Self

import blake3
import trio

from storjfs.server import clock
from storjfs.server.disks import Disk, Disks, device_of
from storjfs.server.flush import GroupFlush, start_writeback, sync_filesystem, sync_path
from storjfs.server.objects import STREAM_SIZE
from storjfs.wire.pb import orders_pb2

log = logging.getLogger(__name__)

ROOT_SIZE = 28
FIRST_REBUILT_ATTEMPT = 1024  # above an upload's: it marks a piece that a repair gave to another node
TRAILER_SIZE = 33  # the algorithm and the hash
PIECE_NAME = re.compile(r"[0-9a-f]{64}")

_SLOT = struct.Struct(">HHH")
# Past this many files one syncfs beats an fsync of each, though it also writes other programs' data.
_MAX_SEPARATE_SYNCS = 16
_WORTH_A_THREAD = 256 * 1024
_RWF_NOWAIT = 8  # a Python built on old headers, as conda's is, lacks the name
_RUN_SIZE = 4 << 20  # moved by a thread at a time: the hand-over costs as much as moving 1 MiB
_MAX_RUN_CHUNKS = 64


class Piece(NamedTuple):
    root: bytes
    node: int
    number: int
    attempt: int

    @classmethod
    def from_id(cls, node: int, piece_id: bytes) -> Self:
        return cls(piece_id[:ROOT_SIZE], node, *struct.unpack(">HH", piece_id[ROOT_SIZE:]))

    @property
    def id(self) -> bytes:
        return self.root + struct.pack(">HH", self.number, self.attempt)

    @property
    def stream(self) -> bytes:
        return self.root[:STREAM_SIZE]


def new_root(stream: bytes) -> bytes:
    return stream + os.urandom(ROOT_SIZE - STREAM_SIZE)


def pack_slots(pieces: Iterable[Piece]) -> bytes:
    return b"".join(_SLOT.pack(*piece[1:]) for piece in pieces)


def unpack_slots(root: bytes, slots: bytes) -> list[Piece]:
    return [Piece(root, *slot) for slot in _SLOT.iter_unpack(slots)]


def has_slot(slots: bytes, piece: Piece) -> bool:
    return piece[1:] in _SLOT.iter_unpack(slots)


class Hasher(Protocol):
    def update(self, data: bytes | memoryview, /) -> object: ...

    def digest(self) -> bytes: ...


def new_hasher(algorithm: int) -> Hasher:
    return blake3.blake3() if algorithm == orders_pb2.BLAKE3 else hashlib.sha256()


def trailer_for(data: memoryview, algorithm: int) -> bytes:
    hasher = new_hasher(algorithm)
    hasher.update(data)
    return bytes([algorithm]) + hasher.digest()


def pieces_in(disk: Disk) -> Iterator[Piece]:
    """Whatever piece files its folder shows. Blocks."""
    with contextlib.suppress(OSError), os.scandir(disk.path) as entries:
        for entry in entries:
            if PIECE_NAME.fullmatch(entry.name):
                yield Piece.from_id(disk.node, bytes.fromhex(entry.name))


class PieceWriter:
    def __init__(self, descriptor: int, algorithm: int, threads: trio.CapacityLimiter) -> None:
        self._descriptor = descriptor
        self._threads = threads
        self._hasher = new_hasher(algorithm)
        self.algorithm = algorithm
        self.size = 0
        self._waiting: list[memoryview] = []
        self._written = 0

    async def write(self, data: memoryview) -> None:
        """The caller must leave the buffer as it is."""
        self._hasher.update(data)
        self._waiting.append(data)
        self.size += len(data)
        if self.size - self._written >= _RUN_SIZE or len(self._waiting) >= _MAX_RUN_CHUNKS:
            await self._drain()

    def digest(self) -> bytes:
        return self._hasher.digest()

    async def finish(self) -> None:
        self._waiting.append(memoryview(bytes([self.algorithm]) + self.digest()))
        await self._drain()

    async def _drain(self) -> None:
        if self.size - self._written < _WORTH_A_THREAD:
            self._write_waiting()
        else:
            await trio.to_thread.run_sync(self._write_waiting, limiter=self._threads)

    def _write_waiting(self) -> None:
        waiting, start = self._waiting, self._written
        while waiting:
            count = os.writev(self._descriptor, waiting)
            self._written += count
            while waiting and count >= len(waiting[0]):
                count -= len(waiting.pop(0))
            if count:
                waiting[0] = waiting[0][count:]
        if self._written - start >= _RUN_SIZE:
            start_writeback(self._descriptor, start, self._written - start)


class PieceReader:
    def __init__(self, descriptor: int, threads: trio.CapacityLimiter) -> None:
        self._descriptor = descriptor
        self._threads = threads
        self.size = max(0, os.fstat(descriptor).st_size - TRAILER_SIZE)
        self._buffer = memoryview(b"")

    async def read(self, offset: int, size: int, end: int) -> memoryview:
        """About `size` bytes if they are in memory, and otherwise a longer run, which stops at `end`.

        They last until the next call.
        """
        # Not in memory, or the filesystem or this build of Python cannot tell.
        with contextlib.suppress(OSError, NotImplementedError):
            if count := os.preadv(self._descriptor, [self._room(size)], offset, _RWF_NOWAIT):
                return self._buffer[:count]
        run = self._room(min(end - offset, _RUN_SIZE))
        read = functools.partial(os.preadv, self._descriptor, [run], offset)
        return run[: await trio.to_thread.run_sync(read, limiter=self._threads)]

    def _room(self, size: int) -> memoryview:
        if len(self._buffer) < size:
            self._buffer = memoryview(bytearray(size))
        return self._buffer[:size]


class PieceStore:
    def __init__(self, disks: Disks, *, after_crash: bool = False) -> None:
        self.disks = disks
        self._threads = trio.CapacityLimiter(8)
        self._flusher = GroupFlush(self._flush_finished)
        self._unflushed: list[Piece] = []
        self._flush_everything = after_crash  # what the last process left unflushed is not known
        self._finished_count = int(after_crash)
        # Stored, and not known to belong to a segment: each with the time when it was finished.
        self.loose: dict[Piece, int] = {}
        # About to be removed. A commit must not claim these.
        self.condemned: set[Piece] = set()

    def path(self, piece: Piece) -> str:
        return f"{self.disks[piece.node].path}/{piece.id.hex()}"

    def written_at(self, piece: Piece) -> int:
        """0 if it is not there."""
        try:
            return os.stat(self.path(piece)).st_mtime_ns // 1000
        except OSError:
            return 0

    @contextlib.asynccontextmanager
    async def create(self, piece: Piece, algorithm: int) -> AsyncIterator[PieceWriter]:
        """The piece is kept if the block ends without an exception. It never replaces another."""
        path = self.path(piece)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            writer = PieceWriter(descriptor, algorithm, self._threads)
            yield writer
            await writer.finish()
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(path)
            raise
        finally:
            os.close(descriptor)
        self.loose[piece] = clock.now()
        self._finished_count += 1
        if len(self._unflushed) < _MAX_SEPARATE_SYNCS:
            self._unflushed.append(piece)
        else:
            self._flush_everything = True

    @contextlib.contextmanager
    def open(self, piece: Piece) -> Iterator[PieceReader]:
        descriptor = os.open(self.path(piece), os.O_RDONLY)
        try:
            yield PieceReader(descriptor, self._threads)
        finally:
            os.close(descriptor)

    def has(self, piece: Piece, size: int) -> bool:
        try:
            return os.stat(self.path(piece)).st_size == size + TRAILER_SIZE
        except OSError:
            return False

    def may_commit(self, piece: Piece, size: int) -> bool:
        is_doubtful = piece in self.condemned or self.disks[piece.node].has_lost_writes
        return not is_doubtful and self.has(piece, size)

    def remove(self, pieces: Iterable[Piece]) -> None:
        """What stays on a disk that is away or read-only is found by a later scan. Blocks."""
        for piece in pieces:
            with contextlib.suppress(OSError):
                os.unlink(self.path(piece))

    def walk(self) -> Iterator[Piece]:
        """Every piece file on the nodes' own disks. Blocks."""
        for disk in self.disks:
            if not disk.absence():
                yield from pieces_in(disk)

    async def flush(self) -> None:
        """Put every finished piece on the disk."""
        await self._flusher.up_to(lambda: self._finished_count)

    async def _flush_finished(self) -> None:
        pieces, everything = self._unflushed, self._flush_everything
        self._unflushed, self._flush_everything = [], False
        if everything:
            await trio.to_thread.run_sync(self._sync_disks)
        else:
            await trio.to_thread.run_sync(self._sync_files, pieces)

    def _sync_disks(self) -> None:
        by_device: dict[int | None, list[Disk]] = {}
        for disk in self.disks:
            if not disk.absence():
                by_device.setdefault(device_of(disk.path), []).append(disk)
        for disks in by_device.values():
            with _blaming(disks):
                sync_filesystem(disks[0].path)

    def _sync_files(self, pieces: list[Piece]) -> None:
        paths = {self.path(piece): piece.node for piece in pieces}
        for path, node in (paths | {self.disks[node].path: node for node in paths.values()}).items():
            with _blaming([self.disks[node]]):
                sync_path(path)


@contextlib.contextmanager
def _blaming(disks: list[Disk]) -> Iterator[None]:
    """The kernel reports a lost write once, so commits do without these disks from then on."""
    try:
        yield
    except FileNotFoundError:
        pass
    except OSError as error:
        for disk in disks:
            log.error("cannot flush %s, so it takes no more pieces: %s", disk.path, error.strerror)
            disk.flush_failed(error)
