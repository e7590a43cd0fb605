"""The state folder's size limit. Unsent data comes first, cached blocks get the rest, and writers wait."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import trio

from storjfs.cache.blocks import BlockCache
from storjfs.writeback.journal import Journal
from storjfs.writeback.signal import Signal
from storjfs.writeback.spool import MAX_PAYLOAD, Spool, record_size

log = logging.getLogger(__name__)

DISK_RESERVE = 16 << 20  # left free on the disk, so that the journal can always be written
DATABASE_SLACK = 4 << 20  # what the databases may grow by between two measurements
MEASURE_EVERY = 4 << 20


class Database(Protocol):
    @property
    def size(self) -> int: ...


class Room:
    def __init__(
        self, path: Path, limit: int, blocks: BlockCache, spool: Spool, databases: Sequence[Database]
    ) -> None:
        self.waiters = 0
        self.wanted = Signal()
        self._path = path
        self._limit = limit
        self._blocks = blocks
        self._spool = spool
        self._databases = databases
        self._shared = 0  # what the spool and the blocks may take together
        self._unmeasured = 0
        self._measured = Signal()
        self._turn = trio.StrictFIFOLock()
        self._exhausted_at: int | None = None
        self.measure()

    @property
    def used(self) -> int:
        return self._spool.used + self._blocks.used + sum(database.size for database in self._databases)

    @property
    def starved(self) -> bool:
        return bool(self.waiters) and not self._spool.trash and self._free < record_size(MAX_PAYLOAD)

    @property
    def _free(self) -> int:
        return self._shared - self._blocks.held - self._spool.used

    def measure(self) -> None:
        disk = os.statvfs(self._path)
        on_disk = self._spool.used + self._blocks.used + disk.f_bavail * disk.f_frsize - DISK_RESERVE
        in_limit = self._limit - DATABASE_SLACK - sum(database.size for database in self._databases)
        self._shared = min(on_disk, in_limit)
        self._unmeasured = 0
        self._blocks.hold_limit = min(self._shared * 3 // 4, self._shared - self._spool.used)
        self._blocks.set_limit(self._shared - self._spool.used)

    def take(self, size: int) -> bool:
        """Make room for that much more in the spool, if that needs no waiting."""
        self._unmeasured += size + 4096
        if self._unmeasured > MEASURE_EVERY:
            self.measure()
        if size > self._free:
            return False
        self._blocks.set_limit(self._shared - self._spool.used - size)
        self._exhausted_at = None
        return True

    async def wait_for(
        self, size: int, timeout: float, progress: Callable[[], int], ask: Callable[[], None]
    ) -> None:
        """Take room once there is some. ENOSPC when `progress` has stood still for the timeout."""
        self.waiters += 1
        try:
            # In turn: a write that others overtook would leave a hole that keeps its segment from being sent.
            async with self._turn:
                await self._wait_in_turn(size, timeout, progress, ask)
        finally:
            self.waiters -= 1

    async def _wait_in_turn(
        self, size: int, timeout: float, progress: Callable[[], int], ask: Callable[[], None]
    ) -> None:
        seen, deadline = progress(), trio.current_time() + timeout
        # The kernel may have many writes queued. They must not each wait out the timeout.
        hopeless = self._exhausted_at == self._spool.used
        while not self.take(size):
            if progress() != seen:
                seen, deadline = progress(), trio.current_time() + timeout
            if trio.current_time() >= deadline or (hopeless and not self._spool.trash):
                self._exhausted_at = self._spool.used
                raise OSError(errno.ENOSPC, "the state folder is full, and nothing in it can be sent")
            ask()
            with trio.move_on_after(0.25):
                await self._measured.next().wait()

    async def run(self, journal: Journal) -> None:
        """Commit what was staged in passing, and delete the logs that are no longer needed."""
        while True:
            wanted = self.wanted.next()
            try:
                journal.commit()
                await self._empty_trash(journal)
                self.measure()
            except OSError as error:
                log.error("the state folder: %s", error.strerror)
                await trio.sleep(1)
                with contextlib.suppress(OSError):
                    self.measure()  # a full disk makes the cache give way
            self._measured.fire()
            with trio.move_on_after(0 if self._spool.trash else 2):
                await wanted.wait()
            if not self.waiters:
                await trio.sleep(0.05)

    async def _empty_trash(self, journal: Journal) -> None:
        if names := self._spool.trash[:]:
            await journal.durable()
            await trio.to_thread.run_sync(self._spool.delete, names)
            self._spool.forget(names)
            del self._spool.trash[: len(names)]
