"""Plays the kernel's part, so that the filesystem can be driven by path with no mount."""

import contextlib
import errno
import os
import shutil
import stat
import threading

import trio

from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.errors import errno_for, refusal
from storjfs.fs.volume import Settings, open_volume

OWNER = Owner.of_process()


class Direct:
    """Synchronous calls named after those of `os`. The volume runs in a thread of its own."""

    def __init__(self, remote, folder, **settings):
        self.remote = remote
        self._folder = folder
        self._settings = {"quiet_time": 0.002, "timeout": 10, **settings}
        self._generation = 0
        self._open_inodes = {}
        self.start()

    @property
    def state_dir(self):
        return self._folder / f"state-{self._generation}"

    def start(self):
        ready, failures = threading.Event(), []

        async def main():
            async with open_volume(self.remote, Settings(self.state_dir, **self._settings)) as self.volume:
                self.fs, self._token = self.volume.filesystem, trio.lowlevel.current_trio_token()
                with trio.CancelScope() as self._scope:
                    ready.set()
                    await trio.sleep_forever()

        def run():
            try:
                trio.run(main)
            except BaseException as error:
                failures.append(error)
            ready.set()

        self._failures = failures
        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        ready.wait()
        self._raise_failure()

    def _raise_failure(self):
        if self._failures:
            raise self._failures.pop()

    def stop(self, before=lambda: None):
        def halt():
            before()
            self._scope.cancel()

        if self._thread.is_alive():
            trio.from_thread.run_sync(halt, trio_token=self._token)
            self._thread.join()
        self._open_inodes.clear()
        self._raise_failure()

    def crash(self, damage=lambda state_dir: None):
        """Carry on from a copy of the state folder, taken as kill -9 would leave it."""
        old, new = self.state_dir, self._folder / f"state-{self._generation + 1}"

        def copy(source, target):
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(source, target)

        self.stop(lambda: shutil.copytree(old, new, copy_function=copy))
        shutil.rmtree(old)
        self._generation += 1
        damage(new)
        self.start()

    def remount_afresh(self):
        self.stop()
        shutil.rmtree(self.state_dir)
        self.start()

    def run(self, function, *args):
        try:
            return trio.from_thread.run(function, *args, trio_token=self._token)
        except (AssertionError, OSError):
            raise
        except Exception as error:
            raise OSError(errno_for(error), repr(error)) from error

    def call(self, function, *args):
        return trio.from_thread.run_sync(function, *args, trio_token=self._token)

    def sync(self):
        return self.run(self.volume.sync)

    def status(self):
        return self.call(self.volume.status)

    def refresh(self):
        self.run(self.volume.refresh, b"")

    def _at(self, paths, action):
        """Calls `action` with (parent inode, name, entry) for each path, and forgets them afterwards."""

        async def walk(path, seen):
            parent, name, entry = None, None, await self.fs.getattr(1)
            for name in filter(None, os.fsencode(path).split(b"/")):
                if not entry.inode:
                    raise refusal(errno.ENOENT)
                if not stat.S_ISDIR(entry.stat.mode):
                    raise refusal(errno.ENOTDIR)
                parent = entry.inode
                await self.fs.getattr(parent)
                entry = await self.fs.lookup(parent, name)
                seen.append(entry.inode)
            return parent, name, entry

        async def run():
            seen = []
            try:
                return await action(*[await walk(path, seen) for path in paths])
            finally:
                for inode in seen:
                    self.fs.inodes.forget(inode, 1)

        return self.run(run)

    def _on(self, path, action):
        async def found(place):
            if not place[2].inode:
                raise refusal(errno.ENOENT)
            return await action(place[2].inode)

        return self._at([path], found)

    def _make(self, path, make):
        async def made(place):
            self.fs.inodes.forget((await make(*place[:2])).inode, 1)

        self._at([path], made)

    def entry(self, path):
        return self._on(path, self.fs.getattr)

    def mkdir(self, path, mode=0o755):
        self._make(path, lambda parent, name: self.fs.mkdir(parent, name, mode, OWNER))

    def symlink(self, target, path):
        self._make(path, lambda parent, name: self.fs.symlink(parent, name, os.fsencode(target), OWNER))

    def link(self, old, new):
        async def linked(source, target):
            if not source[2].inode:
                raise refusal(errno.ENOENT)
            self.fs.inodes.forget((await self.fs.link(source[2].inode, *target[:2])).inode, 1)

        self._at([old, new], linked)

    def readlink(self, path):
        return os.fsdecode(self._on(path, self.fs.readlink))

    def unlink(self, path):
        self._at([path], lambda place: self.fs.unlink(*place[:2]))

    def rmdir(self, path):
        self._at([path], lambda place: self.fs.rmdir(*place[:2]))

    def rename(self, old, new, flags=0):
        self._at([old, new], lambda source, target: self.fs.rename(*source[:2], *target[:2], flags))

    def chmod(self, path, mode):
        self._on(path, lambda inode: self.fs.setattr(inode, Changes(mode=mode)))

    def setxattr(self, path, name, value):
        self._on(path, lambda inode: self.fs.setxattr(inode, name.encode(), value))

    def xattrs(self, path):
        async def read(inode):
            return {n.decode(): await self.fs.getxattr(inode, n) for n in await self.fs.listxattr(inode)}

        return self._on(path, read)

    def mode(self, path):
        return self.entry(path).stat.mode

    def truncate(self, path, size):
        self._on(path, lambda inode: self.fs.setattr(inode, Changes(size=size)))

    def listdir(self, path=""):
        async def read(inode):
            found, offset, number = [], 0, self.fs.streams.open(inode)
            while True:
                batch = []

                def emit(name, entry, next_offset, batch=batch):
                    batch.append((name, entry.inode, next_offset))
                    return len(batch) <= 5

                await self.fs.streams.read(number, offset, emit)
                if not batch:
                    self.fs.streams.close(number)
                    return found
                for name, child, next_offset in batch[:5]:
                    offset = next_offset
                    if name not in (b".", b".."):
                        found.append(os.fsdecode(name))
                        self.fs.inodes.forget(child, 1)

        return self._on(path, read)

    def open(self, path, flags):
        async def opened(place):
            parent, name, entry = place
            if entry.inode:
                handle = await self.fs.handles.open(entry.inode, flags)
                self.fs.inodes.remember(self.fs.inodes.node(entry.inode))
            elif flags & os.O_CREAT:
                handle, entry = await self.fs.create(parent, name, stat.S_IFREG | 0o644, OWNER, flags)
            else:
                raise refusal(errno.ENOENT)
            self._open_inodes[handle] = entry.inode
            return handle

        return self._at([path], opened)

    def pread(self, handle, length, offset):
        return bytes(self.run(self.fs.handles.read, handle, offset, length))

    def pwrite(self, handle, data, offset):
        self.run(self.fs.handles.write, handle, offset, data)

    def ftruncate(self, handle, size):
        self.run(self.fs.setattr, self._open_inodes[handle], Changes(size=size))

    def flush(self, handle):
        self.run(self.fs.handles.flush, handle)

    def fsync(self, handle):
        self.run(self.fs.handles.fsync, handle)

    def close(self, handle):
        try:
            self.flush(handle)
        finally:
            self.run(self.fs.handles.release, handle)
            self.call(self.fs.inodes.forget, self._open_inodes.pop(handle), 1)

    def write(self, path, data):
        handle = self.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            self.pwrite(handle, data, 0)
        finally:
            self.close(handle)

    def read(self, path):
        handle = self.open(path, os.O_RDONLY)
        try:
            return self.pread(handle, 1 << 40, 0)
        finally:
            self.close(handle)
