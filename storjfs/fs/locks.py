"""`--shared-locks`: programs here lock ranges, and the mount holds the whole file for as long as any does."""

import errno
import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import trio

from storjfs.fs.errors import refusal
from storjfs.fs.handles import Handles
from storjfs.fs.lock_table import LAST_BYTE, Lock, LockTable
from storjfs.remote.errors import RemoteError
from storjfs.writeback.engine import Engine
from storjfs.writeback.locks.flags import Mode, folder_for
from storjfs.writeback.locks.leases import Lease
from storjfs.writeback.signal import Signal
from storjfs.writeback.tree.nodes import File, Vanished

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 2
ELSEWHERE = Lock(handle=0, owner=0)  # how another mount's lock is reported


def _needs_exclusive_lease(lock: Lock) -> bool:
    """Who reads under a range lock may go on to write, as SQLite does. Two such mounts would be stuck."""
    return lock.exclusive or (lock.start, lock.end) != (0, LAST_BYTE)


@contextmanager
def _failing_offline() -> Iterator[None]:
    try:
        yield
    except RemoteError as error:
        raise refusal(errno.ENOLCK, str(error)) from error


class SharedLocks:
    def __init__(self, engine: Engine, handles: Handles) -> None:
        self._engine = engine
        self._tree = engine.tree
        self._leases = engine.leases
        self._handles = handles
        self._table = LockTable()
        self._held: dict[File, Lease] = {}
        self._asking: set[File] = set()  # a program is getting its lease
        self._changed = Signal()

    async def take(self, lock: Lock, *, wait: bool) -> bool:
        """Whether the file may have changed elsewhere since the kernel last read it."""
        file, pause = self._handles.file_of(lock.handle), FIRST_PAUSE
        file.opens.follows = True
        if lock.is_flock and lock.exclusive and self._has_shared_flock(file, lock):
            await self.give(lock)  # as Linux does, or two that both convert would wait for good
        while True:
            changed = self._changed.next()
            if self._table.obstacle(file, lock):
                await self._wait_for_program(file, lock, changed, wait=wait)
            elif file in self._asking:
                await changed.wait()
            else:
                is_first = file not in self._held
                if await self._try(file, lock):
                    return is_first
                if not wait:
                    raise refusal(errno.EAGAIN)
                await trio.sleep(pause * (0.5 + random.random()))
                pause = min(1.5 * pause, LONGEST_PAUSE)

    def _has_shared_flock(self, file: File, lock: Lock) -> bool:
        return any(held.shares_owner_with(lock) and not held.exclusive for held in self._table.on(file))

    async def _wait_for_program(self, file: File, lock: Lock, changed: trio.Event, *, wait: bool) -> None:
        if not wait:
            raise refusal(errno.EAGAIN)
        if self._table.would_deadlock(file, lock):
            raise refusal(errno.EDEADLK)
        self._table.awaited.append((file, lock))
        try:
            await changed.wait()
        finally:
            self._table.awaited.remove((file, lock))

    async def _try(self, file: File, lock: Lock) -> bool:
        """False: another mount has it."""
        self._asking.add(file)
        try:
            with _failing_offline():
                if has_lease := await self._get_lease(file, exclusive=_needs_exclusive_lease(lock)):
                    self._table.add(file, lock)
            return has_lease
        finally:
            self._asking.remove(file)
            self._end_unused_lease(file)

    async def _get_lease(self, file: File, *, exclusive: bool) -> bool:
        if lease := self._held.get(file):
            if lease.is_lost:
                raise refusal(errno.EIO)
            return lease.exclusive >= exclusive or await self._leases.try_to_take(lease, exclusive=True)
        if not (file.entry or isinstance(file.place, Vanished)):
            return True  # no other mount can reach it
        folder = folder_for(file.last_key)
        await self._leases.wait_for_ending(folder)  # or our own last one would count as a rival
        lease = self._leases.begin(folder, file)
        try:
            if await self._leases.try_to_take(lease, exclusive=exclusive):
                await self._show_latest(file)
                self._held[file] = lease
        finally:
            if file not in self._held:
                self._leases.drop(lease)
        return file in self._held

    async def _show_latest(self, file: File) -> None:
        drain = self._engine.drain
        if file.id and file.entry:  # while it has unsent changes, as a new file does, it hides the others'
            await self._engine.files.settling.settle(file, finished=True)
            await drain.send(file)
        await drain.let_go()
        self._tree.distrust_all()
        if not await self._handles.followers.take_latest(file):
            raise refusal(errno.ESTALE)

    async def give(self, cut: Lock) -> None:
        """Release what its owner has in that range."""
        if self._table.on(file := self._handles.file_of(cut.handle)):
            self._table.clear(file, cut)
            if (lease := self._end_unused_lease(file)) and not await lease.has_ended_well():
                raise refusal(errno.EIO)

    def release(self, handle: int) -> None:
        """The last close ends flocks, and the locks of an open file description. Nobody waits for it."""
        if self._table.on(file := self._handles.file_of(handle)):
            self._table.remove(file, lambda lock: lock.handle == handle)
            self._end_unused_lease(file)

    def abandon_all(self) -> None:
        """The mount is gone."""
        while self._held:
            self._leases.end(self._held.popitem()[1])

    def _end_unused_lease(self, file: File) -> Lease | None:
        self._changed.fire()
        if self._table.on(file) or file in self._asking or not (lease := self._held.pop(file, None)):
            return None
        self._leases.end(lease)
        return lease

    async def obstacle(self, lock: Lock) -> Lock | None:
        file, exclusive = self._handles.file_of(lock.handle), _needs_exclusive_lease(lock)
        if found := self._table.obstacle(file, lock):
            return found
        if (lease := self._held.get(file)) and lease.exclusive >= exclusive:
            return None
        folder = folder_for(file.last_key)
        await self._leases.wait_for_ending(folder)
        with _failing_offline():
            rival = await self._leases.flags.rival(folder, lease.flags if lease else [], exclusive=exclusive)
        return replace(ELSEWHERE, exclusive=rival is Mode.EXCLUSIVE) if rival else None
