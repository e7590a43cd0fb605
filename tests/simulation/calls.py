"""One program's system calls. Each tells the oracle what it asks for, and how that ended."""

import contextlib
import errno
import functools
import os
import stat
import time
from dataclasses import dataclass

import trio

from storjfs.fs.attributes import Changes, Owner
from tests.simulation.disk import CARRIED
from tests.simulation.host import clock
from tests.simulation.kernel import Dentry, Inode, refusal
from tests.simulation.ledger import COPYING_TO, cells_of

NOREPLACE, EXCHANGE = 1, 2


@dataclass(eq=False)
class Descriptor:
    inode: Inode
    handle: int
    flags: int

    @property
    def writable(self):
        return self.flags & os.O_ACCMODE != os.O_RDONLY


def by_path(method):
    """Holds the inodes on the way, and after ESTALE walks the path once more without the cache."""

    @functools.wraps(method)
    async def call(self, *args):
        self._afresh = False
        try:
            return await method(self, *args)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        self._afresh = True
        return await method(self, *args)

    return call


class Process:
    def __init__(self, life):
        self._life = life
        self._kernel = life.kernel
        self._fs = life.kernel.fs
        self._call = life.kernel.call
        self._mount = life.machine.name
        self._oracle = life.machine.world.oracle
        self._afresh = False
        self._passing = []
        self._working = [life.kernel.root]
        life.kernel.holders += [self._passing, self._working]

    def rest(self):
        self._passing.clear()
        self._kernel.forget_unused()

    async def _child(self, folder, name, *, locked=False):
        inode = await self._kernel.child(folder, name, afresh=self._afresh, locked=locked)
        self._passing += filter(None, [inode])
        return inode

    async def _parent(self, path):
        folder = self._kernel.root if path.startswith(b"/") else self._working[0]
        *above, name = path.strip(b"/").split(b"/")
        for part in above:
            await self._kernel.check_permission(folder)
            folder = await self._child(folder, part)
            if not (folder and folder.is_folder):
                raise refusal(errno.ENOTDIR if folder else errno.ENOENT)
        await self._kernel.check_permission(folder)
        return folder, name

    async def _find(self, path):
        folder, name = await self._parent(path)
        if not (inode := folder if name in (b"", b".") else await self._child(folder, name)):
            raise refusal(errno.ENOENT)
        return inode

    @by_path
    async def stat(self, path):
        return await self._call(self._fs.getattr, (await self._find(path)).number)

    @by_path
    async def chdir(self, path):
        if not (inode := await self._find(path)).is_folder:
            raise refusal(errno.ENOTDIR)
        self._working[0] = inode

    # Open files

    @by_path
    async def open(self, path, flags):
        folder, name = await self._parent(path)
        if not flags & os.O_CREAT:
            inode = await self._child(folder, name)
        else:
            async with folder.lock.held():
                if not (inode := await self._child(folder, name, locked=True)):
                    return await self._create(folder, name, flags)
        if not inode or flags & os.O_EXCL:
            raise refusal(errno.EEXIST if inode else errno.ENOENT)
        if inode.is_folder or inode.is_link:
            raise refusal(errno.EISDIR if inode.is_folder else errno.ELOOP)
        if flags & os.O_TRUNC:
            async with inode.lock.held():
                with self._oracle.content.edit(inode, 0, None):
                    handle = await self._call(self._fs.handles.open, inode.number, flags)
                inode.size, inode.times_dirty = 0, True
        else:
            handle = await self._call(self._fs.handles.open, inode.number, flags)
        return self._opened(inode, handle, flags)

    async def _create(self, folder, name, flags):
        copy = self._oracle.content.new_file(self._mount, folder.path_of(name))
        args = (folder.number, name, stat.S_IFREG | 0o644, Owner(copy.file.number, os.getgid()), flags)
        handle, entry = await self._call(self._fs.create, *args)
        self._oracle.content.created(copy, folder.path_of(name))
        return self._opened(self._kernel.enter(folder, name, entry, clock.now, copy), handle, flags)

    def _opened(self, inode, handle, flags):
        descriptor = Descriptor(inode, handle, flags)
        self._life.open_inodes.append(inode)
        if descriptor.writable:
            inode.writers.append(descriptor)
            self._oracle.content.opened_to_write(inode, appending=bool(flags & os.O_APPEND))
        return descriptor

    async def read(self, descriptor):
        async with descriptor.inode.lock.held(shared=True):
            return await self._read(descriptor)

    async def _read(self, descriptor):
        inode = descriptor.inode
        data = bytes(await self._call(self._fs.handles.read, descriptor.handle, 0, max(inode.size, 1)))
        self._oracle.content.was_read(inode, data)
        return data

    async def write(self, descriptor, offset, count):
        """That many new cells. With O_APPEND or no offset, at the end."""
        inode = descriptor.inode
        if not descriptor.writable:
            raise refusal(errno.EBADF)
        async with inode.lock.held():
            offset = inode.size if offset is None or descriptor.flags & os.O_APPEND else offset
            data = self._oracle.ledger.new_cells(count)
            start, sent = offset, data
            if self._life.machine.world.setup.whole_pages and not descriptor.flags & os.O_APPEND:
                old = await self._read(descriptor) if inode.size else b""
                start, sent = 0, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]
            token = CARRIED.set(cells_of(sent))
            try:
                with self._oracle.content.edit(inode, offset, data):
                    await self._call(self._fs.handles.write, descriptor.handle, start, sent)
            finally:
                CARRIED.reset(token)
            inode.size, inode.times_dirty = max(inode.size, offset + len(data)), True
        return data

    async def copy(self, source, target, length):
        """`copy_file_range` to the target's end. Where the kernel would copy by reading, this just fails."""
        inode, original = target.inode, source.inode.copy
        async with inode.lock.held():
            if len(original.contents) != 1 or original.file is inode.copy.file or original.failed:
                raise refusal(errno.EINVAL)
            offset = inode.size
            if not (data := min(original.contents)[offset : offset + length]):
                return 0
            if offset + len(data) == len(whole := min(original.contents)):
                self._oracle.content.may_be_kept(inode.copy, whole)
            token = COPYING_TO.set(inode.copy.file)
            try:
                with self._oracle.content.edit(inode, offset, data, copied=True):
                    await self._call(
                        self._fs.copies.copy, source.handle, offset, target.handle, offset, length
                    )
            finally:
                COPYING_TO.reset(token)
            inode.size, inode.times_dirty = offset + len(data), True
        return len(data)

    async def ftruncate(self, descriptor, size):
        if not descriptor.writable:
            raise refusal(errno.EBADF)
        await self._resize(descriptor.inode, size)

    @by_path
    async def truncate(self, path, size):
        inode = await self._find(path)
        if inode.is_folder or inode.is_link:
            raise refusal(errno.EINVAL)
        await self._resize(inode, size)

    async def _resize(self, inode, size):
        async with inode.lock.held():
            with self._oracle.content.edit(inode, size, None, alone=True):
                await self._call(self._fs.setattr, inode.number, Changes(size=size))
            inode.size = size

    async def _write_times(self, inode):
        if inode.times_dirty:
            inode.times_dirty, now = False, time.time_ns()
            try:
                await self._call(self._fs.setattr, inode.number, Changes(mtime_ns=now, ctime_ns=now))
            except OSError:  # the close or fsync fails with it
                inode.copy.warned = True
                raise

    async def fsync(self, descriptor):
        async with descriptor.inode.lock.held():
            await self._write_times(descriptor.inode)
            with self._oracle.content.settling(descriptor.inode, "fsync"):
                await self._call(self._fs.handles.fsync, descriptor.handle)

    async def flush(self, descriptor):
        """The close of a duplicate."""
        await self._write_times(descriptor.inode)
        with (
            self._oracle.content.settling(descriptor.inode, "close")
            if descriptor.writable
            else contextlib.nullcontext()
        ):
            await self._call(self._fs.handles.flush, descriptor.handle)

    async def close(self, descriptor):
        try:
            await self.flush(descriptor)
        finally:
            if not self._life.ending:
                self._life.nursery.start_soon(self._release, descriptor)
        await trio.sleep(self._life.machine.random.choice((0, 0.002)))

    async def _release(self, descriptor):
        """Nobody waits for it, or learns how it went."""
        inode = descriptor.inode
        if descriptor.writable:
            inode.writers.remove(descriptor)
        is_last = descriptor.writable and not inode.writers
        is_rotation = descriptor.writable and not descriptor.flags & os.O_APPEND
        if is_rotation and inode.writers and all(each.flags & os.O_APPEND for each in inode.writers):
            self._oracle.content.finish(inode.copy)
        with (
            contextlib.suppress(OSError),
            self._oracle.content.settling(inode, "release") if is_last else contextlib.nullcontext(),
        ):
            disk = self._life.machine.disk
            refusals = disk.refusals
            await self._call(self._fs.handles.release, descriptor.handle)
            if is_last and disk.refusals > refusals:  # it takes effect only once the disk works again
                inode.copy.warned = True
        self._life.open_inodes.remove(inode)
        self._kernel.forget_unused()

    # Attributes

    @by_path
    async def chmod(self, path, mode):
        inode = await self._find(path)
        async with inode.lock.held():
            with self._oracle.content.attribute(inode, "mode", mode):
                await self._call(self._fs.setattr, inode.number, Changes(mode=mode))

    @by_path
    async def setxattr(self, path, value):
        inode = await self._find(path)
        async with inode.lock.held():
            with self._oracle.content.attribute(inode, "note", value):
                await self._call(self._fs.setxattr, inode.number, b"user.note", value)

    @by_path
    async def readlink(self, path):
        inode = await self._find(path)
        data = await self._call(self._fs.readlink, inode.number)
        self._oracle.content.was_read(inode, data)
        return data

    # Names

    @by_path
    async def mkdir(self, path):
        folder, name = await self._parent(path)
        async with folder.lock.held():
            if await self._child(folder, name, locked=True):
                raise refusal(errno.EEXIST)
            with self._oracle.names.making_folder(self._mount, folder, name):
                entry = await self._call(self._fs.mkdir, folder.number, name, 0o755, Owner.of_process())
            self._kernel.enter(folder, name, entry, clock.now)

    @by_path
    async def symlink(self, path, count):
        """To a target of that many cells, or with none a FIFO."""
        folder, name = await self._parent(path)
        async with folder.lock.held():
            if await self._child(folder, name, locked=True):
                raise refusal(errno.EEXIST)
            copy = self._oracle.content.new_file(self._mount, folder.path_of(name))
            owner, target = Owner(copy.file.number, os.getgid()), self._oracle.ledger.new_cells(count)
            token = CARRIED.set(cells_of(target))
            try:
                with self._oracle.content.making_whole(copy, folder, name, target):
                    if count:
                        entry = await self._call(self._fs.symlink, folder.number, name, target, owner)
                    else:
                        entry = await self._call(
                            self._fs.mknod, folder.number, name, stat.S_IFREG | 0o644, owner, 0
                        )
            finally:
                CARRIED.reset(token)
            self._kernel.enter(folder, name, entry, clock.now, copy)

    @by_path
    async def link(self, old, new):
        inode, (folder, name) = await self._find(old), await self._parent(new)
        if inode.is_folder:
            raise refusal(errno.EPERM)
        async with folder.lock.held():
            if await self._child(folder, name, locked=True):
                raise refusal(errno.EEXIST)
            async with inode.lock.held():
                if inode.removed:
                    raise refusal(errno.ENOENT)
                with self._oracle.links.linking(self._mount, inode, folder, name):
                    entry = await self._call(self._fs.link, inode.number, folder.number, name)
            self._kernel.enter(folder, name, entry, clock.now)

    @by_path
    async def remove(self, path, as_folder):
        folder, name = await self._parent(path)
        async with folder.lock.held():
            if not (inode := await self._child(folder, name, locked=True)):
                raise refusal(errno.ENOENT)
            if inode.is_folder != as_folder:
                raise refusal(errno.ENOTDIR if as_folder else errno.EISDIR)
            asked = folder.entries[name].asked
            async with inode.lock.held():
                _name_as(inode, folder, name)
                with self._oracle.names.removing(self._mount, inode, asked):
                    await self._call(self._fs.rmdir if as_folder else self._fs.unlink, folder.number, name)
            inode.lose_name()
            folder.entries.pop(name, None)

    @by_path
    async def rename(self, old, new, flags):
        kernel = self._kernel
        (folder, name), (new_folder, new_name) = await self._parent(old), await self._parent(new)
        async with contextlib.AsyncExitStack() as locks:
            if folder is not new_folder:
                await locks.enter_async_context(kernel.rename_lock.held())
            for each in sorted(dict.fromkeys((folder, new_folder)), key=lambda f: len(list(f.line()))):
                await locks.enter_async_context(each.lock.held())
            source = await self._child(folder, name, locked=True)
            target = await self._child(new_folder, new_name, locked=True)
            _check_rename(source, target, folder, new_folder, flags)
            if source is target:
                return
            files = [inode for inode in (source, target) if inode and not inode.is_folder]
            for inode in sorted(files, key=lambda inode: inode.number):
                await locks.enter_async_context(inode.lock.held())
            if target and target.is_folder and not flags:
                await locks.enter_async_context(target.lock.held())
            entry, new_entry = folder.entries.get(name), new_folder.entries.get(new_name)
            if not (entry and new_entry and entry.inode is source):  # a lookup has found it elsewhere
                raise refusal(errno.ENOENT)
            _name_as(source, folder, name)
            _name_as(target, new_folder, new_name)
            asked = min(entry.asked, new_entry.asked)
            with self._oracle.names.renaming(self._mount, source, target, new_folder, new_name, flags, asked):
                await self._call(self._fs.rename, folder.number, name, new_folder.number, new_name, flags)
            kernel.place(source, new_folder, new_name)
            if flags == EXCHANGE:
                kernel.place(target, folder, name)
                folder.entries[name] = Dentry(target, new_entry.until, asked)
            elif target:
                target.lose_name()
            new_folder.entries[new_name] = Dentry(source, entry.until, asked)

    async def fsyncdir(self):
        with self._oracle.content.flushing_names(self._mount):
            await self._call(self._fs.fsyncdir)

    @by_path
    async def opendir(self, path):
        if not (inode := await self._find(path)).is_folder:
            raise refusal(errno.ENOTDIR)

        async def open_stream():
            return self._fs.streams.open(inode.number)

        stream = Descriptor(inode, await self._call(open_stream), os.O_RDONLY)
        self._life.open_inodes.append(inode)
        return stream

    async def readdir(self, stream, offset, limit):
        """Some names from that offset on, and the next offset."""
        folder, found, asked = stream.inode, [], clock.now

        def emit(name, entry, next_offset):
            if len(found) == limit:
                return False
            found.append((name, next_offset))
            if name not in (b".", b".."):
                with contextlib.suppress(OSError):
                    self._kernel.enter(folder, name, entry, asked)
            return True

        async with folder.lock.held(shared=True):
            if not folder.removed:
                await self._call(self._fs.streams.read, stream.handle, offset, emit)
        return [name for name, _ in found], found[-1][1] if found else offset

    def closedir(self, stream):
        self._fs.streams.close(stream.handle)
        self._life.open_inodes.remove(stream.inode)

    async def listdir(self, path):
        stream, names, offset = await self.opendir(path), [], 0
        try:
            while (batch := await self.readdir(stream, offset, 5))[0]:
                names, offset = names + batch[0], batch[1]
        finally:
            self.closedir(stream)
        return [name for name in names if name not in (b".", b"..")]


def _name_as(inode, folder, name):
    """Of its several names, this is the one that the call is about."""
    if inode and inode.copy and inode.copy.file.is_linked:
        inode.parent, inode.name = folder, name


def _check_rename(source, target, folder, new_folder, flags):
    if not source or (flags == EXCHANGE and not target):
        raise refusal(errno.ENOENT)
    if target and flags == NOREPLACE:
        raise refusal(errno.EEXIST)
    if source in new_folder.line() or target in folder.line():
        raise refusal(errno.EINVAL)
    if target and not flags and source.is_folder != target.is_folder:
        raise refusal(errno.ENOTDIR if source.is_folder else errno.EISDIR)
