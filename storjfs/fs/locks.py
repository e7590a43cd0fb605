"""`--shared-locks`: this mount's hold on a file against other mounts, which its programs share."""

import errno
import random
from weakref import WeakKeyDictionary

import trio

from storjfs.fs.errors import refusal
from storjfs.fs.handles import Handles
from storjfs.remote.errors import RemoteError
from storjfs.writeback.engine import Engine
from storjfs.writeback.locks.flags import folder_for
from storjfs.writeback.locks.leases import Lease
from storjfs.writeback.tree.nodes import File, Vanished

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 2


class SharedLocks:
    def __init__(self, engine: Engine, handles: Handles) -> None:
        self._engine = engine
        self._tree = engine.tree
        self._leases = engine.leases
        self._handles = handles
        self._held: dict[File, Lease] = {}
        self._turns: WeakKeyDictionary[File, trio.Lock] = WeakKeyDictionary()

    async def take(self, handle: int, *, exclusive: bool, wait: bool) -> None:
        """Call `give` once no program here has a lock on the file."""
        file, pause = self._handles.file_of(handle), FIRST_PAUSE
        while not await self._try(file, exclusive=exclusive):
            if not wait:
                raise refusal(errno.EAGAIN)
            await trio.sleep(pause * (0.5 + random.random()))
            pause = min(1.5 * pause, LONGEST_PAUSE)

    async def _try(self, file: File, *, exclusive: bool) -> bool:
        if not (file.entry or isinstance(file.place, Vanished)):
            return True  # no other mount can reach it
        async with self._turns.setdefault(file, trio.Lock()):
            lease = self._held.get(file)
            if lease and lease.is_lost:
                raise refusal(errno.EIO)
            if lease and lease.held and (lease.exclusive or not exclusive):
                return True
            is_first = lease is None
            lease = self._held[file] = lease or self._leases.begin(folder_for(file.last_key), file)
            is_done = False
            try:
                if await self._leases.try_to_take(lease, exclusive=exclusive):
                    if is_first:
                        await self._show_latest(file)
                    is_done = True
            except RemoteError as error:
                raise refusal(errno.ENOLCK, str(error)) from error
            finally:
                if is_first and not is_done:
                    self._leases.drop(self._held.pop(file))
            return is_done

    async def _show_latest(self, file: File) -> None:
        await self._engine.drain.let_go()
        self._tree.distrust_all()
        file.opens.follows = True
        if isinstance(place := file.place, Vanished):
            await self._tree.listings.ask(file.last_key)
            self._tree.reinstate(file)
            if isinstance(file.place, Vanished) and self._tree.has(place.folder, place.slot):
                raise refusal(errno.ESTALE)
        elif not file.id:
            await self._tree.listings.ask(file.last_key)
            self._tree.revalidate(file)

    async def give(self, handle: int) -> None:
        file = self._handles.file_of(handle)
        if (lease := self._held.pop(file, None)) and not await self._leases.end(lease):
            raise refusal(errno.EIO)

    async def is_taken_elsewhere(self, handle: int, *, exclusive: bool) -> bool:
        file = self._handles.file_of(handle)
        if (lease := self._held.get(file)) and lease.held and lease.exclusive:
            return False
        try:
            folder, ours = folder_for(file.last_key), lease.flags if lease else []
            return await self._leases.flags.has_rival(folder, ours, exclusive=exclusive)
        except RemoteError as error:
            raise refusal(errno.ENOLCK, str(error)) from error
