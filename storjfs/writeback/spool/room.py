"""The state folder's size limit. Unsent data comes first, cached blocks get the rest, and writers wait."""

import errno
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import trio

from storjfs.cache.blocks import BlockCache
from storjfs.writeback.signal import Signal
from storjfs.writeback.spool.logs import MAX_PAYLOAD, record_size
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.stall import Stall

DISK_SLACK = 12 << 20  # left free on the disk, for the journal and for other programs
DATABASE_SLACK = 3 << 20  # what the databases may grow by between two measurements
MEASURE_EVERY = 4 << 20


class Sized(Protocol):
    @property
    def size(self) -> int: ...


class Room:
    def __init__(
        self, path: Path, limit: int, blocks: BlockCache, spool: Spool, others: Sequence[Sized]
    ) -> None:
        self.waiters = 0
        self.refusals = 0
        self.wanted = Signal()
        self.is_freeing = False  # spool files are about to be deleted
        self.leftover_bytes = 0
        self._path = path
        self._limit = limit
        self._blocks = blocks
        self._spool = spool
        self._others = others
        self._shared = 0  # what the spool and the blocks may take together
        self._unmeasured = 0
        self.measured = Signal()
        self._turn = trio.StrictFIFOLock()
        self._exhausted_at: int | None = None
        self.measure()

    @property
    def used(self) -> int:
        return self._spool.used + self._blocks.used + sum(other.size for other in self._others)

    @property
    def starved(self) -> bool:
        return bool(self.waiters) and not self.is_freeing and self._free < record_size(MAX_PAYLOAD)

    @property
    def _free(self) -> int:
        return self._shared - self._blocks.held - self._spool.used

    def measure(self) -> None:
        disk = os.statvfs(self._path)
        on_disk = self._spool.used + self._blocks.used + disk.f_bavail * disk.f_frsize - DISK_SLACK
        in_limit = self._limit - DATABASE_SLACK - sum(other.size for other in self._others)
        # Leftovers never drain, so they must not take all the room.
        self._shared = min(on_disk, in_limit + max(self.leftover_bytes - in_limit // 2, 0))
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
        self.measure()  # room may have been made on the disk since the last refusal
        stall = Stall(timeout, progress)
        # The kernel may have many writes queued. They must not each wait out the timeout.
        hopeless = self._exhausted_at == self._spool.used
        while not self.take(size):
            if stall.is_over() or (hopeless and not self.is_freeing):
                self._exhausted_at = self._spool.used
                self.refusals += 1
                raise OSError(errno.ENOSPC, "the state folder is full, and nothing in it can be sent")
            ask()
            await trio.sleep(0.005)
            with trio.move_on_after(0.25):
                await self.measured.next().wait()
            self.measure()
