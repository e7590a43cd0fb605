"""Getting things onto the disk: one flush for all who wait at the same time."""

import ctypes
import logging
import os
import stat
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from storjfs.wire.errors import Code, RpcError

log = logging.getLogger(__name__)

_libc = ctypes.CDLL(None, use_errno=True)
_SYNC_FILE_RANGE_WRITE = 2


class GroupFlush:
    def __init__(self, flush: Callable[[], Awaitable[None]]) -> None:
        """`flush` must cover everything that was written before it is called."""
        self._flush = flush
        self._lock = trio.Lock()
        self._flushed = 0
        self._failed = False

    async def up_to(self, count_writes: Callable[[], int]) -> None:
        wanted = count_writes()
        if wanted > self._flushed:
            async with self._lock:
                if wanted > self._flushed and not self._failed:
                    await self._run(count_writes())
        if self._failed:
            raise RpcError(Code.INTERNAL, "the server's disk failed: check it, then restart the server")

    async def _run(self, writes: int) -> None:
        try:
            with trio.CancelScope(shield=True):
                await self._flush()
            self._flushed = writes
        except OSError as error:
            # The kernel reports a lost write once. A second flush would succeed and prove nothing.
            log.error("cannot flush to disk, so no more commits are accepted: %s", error)
            self._failed = True


def sync_path(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # A file's times do not matter, and saving them costs the filesystem a commit of its own.
        (os.fdatasync if stat.S_ISREG(os.fstat(descriptor).st_mode) else os.fsync)(descriptor)
    finally:
        os.close(descriptor)


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Only a hint, so that the disk works while the rest arrives, and the flush finds little to do."""
    _libc.sync_file_range(descriptor, ctypes.c_int64(offset), ctypes.c_int64(size), _SYNC_FILE_RANGE_WRITE)


def sync_filesystem(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if _libc.syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    finally:
        os.close(descriptor)


def write_private_file(path: Path, text: str) -> None:
    """Readers see the old file or the whole new one, and only its owner can read it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600)
    try:
        with open(descriptor, "w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_path(path.parent)
