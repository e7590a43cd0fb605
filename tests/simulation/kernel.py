"""What Linux does between programs and the daemon: it caches names, holds inodes, and takes locks."""

import contextlib
import errno
import os
import stat
from dataclasses import dataclass

import trio

from storjfs.fs.errors import errno_for
from tests.simulation.host import clock


def refusal(code):
    return OSError(code, os.strerror(code))


class Lock:
    """Shared or exclusive. Taking a free one lets no other task run."""

    def __init__(self):
        self._holders = 0  # -1: one, exclusively
        self._waiting = trio.lowlevel.ParkingLot()

    @contextlib.asynccontextmanager
    async def held(self, *, shared=False):
        while self._holders < 0 or (self._holders and not shared):
            await self._waiting.park()
        change = 1 if shared else -1
        self._holders += change
        try:
            yield
        finally:
            self._holders -= change
            self._waiting.unpark_all()


class Inode:
    def __init__(self, number, mode, size):
        self.number = number
        self.is_folder = stat.S_ISDIR(mode)
        self.is_link = stat.S_ISLNK(mode)
        self.size = size  # with the writeback cache, the kernel's own
        self.lookups = 0
        self.parent, self.name = None, b""  # as programs know it, also once that is no longer so
        self.removed = False  # through this mount
        self.links = 1
        self.outlives = False  # the name that is being removed
        self.entries = {}
        self.attributes_until = 0
        self.lock = Lock()
        self.writers = []
        self.times_dirty = False
        self.copy = None  # what the oracle knows of its content

    @property
    def path(self):
        return self.parent.path_of(self.name) if self.parent else b""

    def path_of(self, name):
        return self.path + b"/" + name if self.parent else name

    def lose_name(self):
        self.links, self.removed = self.links - 1, not self.outlives

    def line(self):
        """Itself and the folders above it."""
        inode = self
        while inode:
            yield inode
            inode = inode.parent


@dataclass(slots=True)
class Dentry:
    inode: Inode | None
    until: float
    asked: float


class Kernel:
    def __init__(self, life, filesystem):
        self.fs = filesystem
        self.root = Inode(1, stat.S_IFDIR, 0)
        self.rename_lock = Lock()
        self.holders = []  # lists of inodes that are in use
        self._life = life
        self._oracle = life.machine.world.oracle
        self._inodes = {1: self.root}

    async def call(self, handler, *args):
        life = self._life
        if life.ending:
            await trio.sleep_forever()
        result = code = None
        try:
            result = await handler(*args)
        except Exception as error:
            code = errno_for(error)
        life.step()
        if life.dead:
            await trio.sleep_forever()
        if code:
            raise refusal(code)
        return result

    def enter(self, folder, name, entry, asked, copy=None):
        """Take in what the daemon says of a name."""
        inode = self._inodes.get(entry.inode)
        if entry.inode and not inode:
            inode = self._inodes[entry.inode] = Inode(entry.inode, entry.stat.mode, entry.size)
            inode.copy = copy
        if inode:
            inode.lookups += 1
            if inode in folder.line():
                raise refusal(errno.ELOOP)
            inode.attributes_until, inode.removed = clock.now + entry.stat_seconds, False
            inode.links, mount = entry.links, self._life.machine.name
            if not (inode.parent and inode.copy and inode.copy.file.is_linked):
                self.place(inode, folder, name)
            if not inode.is_folder:
                self._oracle.content.shown(mount, inode, entry)
                self._oracle.identity.shown(mount, folder.path_of(name), inode.copy.file, entry.number)
        folder.entries[name] = Dentry(inode, clock.now + entry.name_seconds, asked)
        return inode

    def place(self, inode, folder, name):
        if inode.parent and (old := inode.parent.entries.get(inode.name)) and old.inode is inode:
            del inode.parent.entries[inode.name]
        inode.parent, inode.name = folder, name

    async def child(self, folder, name, *, afresh=False, locked=False):
        if folder.removed:
            raise refusal(errno.ENOENT)
        known = folder.entries.get(name)
        if known and not afresh and clock.now < known.until:
            return known.inode
        async with contextlib.nullcontext() if locked else folder.lock.held(shared=True):
            asked = clock.now
            try:
                entry = await self.call(self.fs.lookup, folder.number, name)
            except OSError:
                folder.entries.pop(name, None)
                raise
            return self.enter(folder, name, entry, asked)

    async def check_permission(self, folder):
        if clock.now >= folder.attributes_until:
            entry = await self.call(self.fs.getattr, folder.number)
            folder.attributes_until = clock.now + entry.stat_seconds

    def forget_unused(self, *, drop_caches=False):
        kept = {above for held in self.holders for inode in held for above in inode.line()} | {self.root}
        if drop_caches:
            for folder in self._inodes.values():
                folder.entries = {name: d for name, d in folder.entries.items() if d.inode in kept}
        below = list(kept)
        for folder in below:  # grows
            found = [d.inode for d in folder.entries.values() if d.inode and d.inode not in kept]
            kept.update(found)
            below += found
        for inode in [inode for inode in self._inodes.values() if inode not in kept]:
            del self._inodes[inode.number]
            self.fs.inodes.forget(inode.number, inode.lookups)

    async def invalidate(self, outdated):
        await trio.lowlevel.checkpoint()
        for number, name in outdated:
            if not (inode := self._inodes.get(number)):
                continue
            if name is None:
                inode.attributes_until = 0
            else:
                async with inode.lock.held():
                    inode.entries.pop(name, None)
        self.forget_unused()
