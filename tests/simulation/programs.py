"""Carries out a script's steps on one mount. A program has a working folder, a file and a folder open."""

import contextlib
import errno
import os
import shutil

import trio

from tests.simulation.calls import EXCHANGE, NOREPLACE, Process
from tests.simulation.host import LIFE, clock
from tests.simulation.kernel import refusal
from tests.simulation.ledger import cells_of, folders_above, show

MODES = {
    "read": os.O_RDONLY,
    "edit": os.O_RDWR,
    "create": os.O_RDWR | os.O_CREAT,
    "empty": os.O_RDWR | os.O_CREAT | os.O_TRUNC,
    "excl": os.O_RDWR | os.O_CREAT | os.O_EXCL,
    "log": os.O_WRONLY | os.O_CREAT | os.O_APPEND,
}
CELL = 2


class Program:
    def __init__(self, life, name, queue):
        self.busy = False
        self.process = Process(life)
        self._life = life
        self._name = name
        self._queue = queue
        self._world = life.machine.world
        self._mount = life.machine.name
        self._file = self._folder = None
        self._offset = 0
        self._has_steps = trio.Event()
        life.nursery.start_soon(self._run)

    def wake(self):
        self._has_steps.set()

    async def _run(self):
        LIFE.set(self._life)
        while True:
            while self._queue and not self._life.ending:
                self.busy = True
                await self._take(self._queue.popleft())
                self.busy = False
                await trio.lowlevel.checkpoint()
            self._has_steps = trio.Event()
            await self._has_steps.wait()

    async def _take(self, step):
        verb, *words = step
        self._world.trace(self._name, " ".join(step))
        try:
            result = await getattr(self, f"do_{verb}")(
                *(int(w) if w.isdecimal() else w.encode() for w in words)
            )
        except OSError as error:
            result = errno.errorcode[error.errno]
        if result is not None:
            self._world.trace(self._name, f"{verb}: {result}")
        self._world.steps += 1
        self.process.rest()
        self._life.machine.check()

    @property
    def file(self):
        if not self._file:
            raise refusal(errno.EBADF)
        return self._file

    # Whole files

    async def do_save(self, path, count, *options):
        file = await self.process.open(path, MODES["empty"])
        try:
            data = await self.process.write(file, 0, count) if count else b""
            if b"fsync" in options:
                await self.process.fsync(file)
        finally:
            await self._close_unless_dead(file)
        return f"{file.inode.copy.file} {show(data)}"

    async def do_cp(self, old, new, count):
        """That many cells with each call."""
        source = await self.process.open(old, os.O_RDONLY)
        try:
            target = await self.process.open(new, MODES["empty"])
            try:
                while await self.process.copy(source, target, count * CELL):
                    pass
            finally:
                await self._close_unless_dead(target)
        finally:
            await self._close_unless_dead(source)
        return target.inode.copy.file

    async def do_cat(self, path):
        file = await self.process.open(path, os.O_RDONLY)
        try:
            return show(await self.process.read(file))
        finally:
            await self._close_unless_dead(file)

    async def _close_unless_dead(self, file):
        if not self._life.ending:
            await self.process.close(file)

    async def do_truncate(self, path, count):
        await self.process.truncate(path, count * CELL)

    # The open file

    async def do_open(self, path, mode):
        await self.do_close()
        self._file = await self.process.open(path, MODES[mode.decode()])
        return self._file.inode.copy.file

    async def do_write(self, count, at=None):
        return show(await self.process.write(self.file, None if at is None else at * CELL, count))

    async def do_resize(self, count):
        await self.process.ftruncate(self.file, count * CELL)

    async def do_read(self):
        return show(await self.process.read(self.file))

    async def do_fsync(self):
        await self.process.fsync(self.file)

    async def do_flush(self):
        await self.process.flush(self.file)

    async def do_close(self):
        file, self._file = self._file, None
        if file:
            await self.process.close(file)

    # Names and attributes

    async def do_stat(self, path):
        await self.process.stat(path)

    async def do_cd(self, path):
        await self.process.chdir(path)

    async def do_ls(self, path):
        return b" ".join(sorted(await self.process.listdir(path))).decode()

    async def do_opendir(self, path):
        self._close_folder()
        self._folder, self._offset = await self.process.opendir(path), 0

    async def do_readdir(self):
        if self._folder:
            _, self._offset = await self.process.readdir(self._folder, self._offset, 3)

    def _close_folder(self):
        if self._folder:
            self.process.closedir(self._folder)
        self._folder = None

    async def do_mkdirs(self, path):
        for folder in folders_above(path + b"/")[1:]:
            with contextlib.suppress(FileExistsError):
                await self.process.mkdir(folder)

    async def do_rmdir(self, path):
        await self.process.remove(path, True)

    async def do_rm(self, path):
        await self.process.remove(path, False)

    async def do_mv(self, old, new, flag=None):
        await self.process.rename(old, new, {None: 0, b"noreplace": NOREPLACE, b"exchange": EXCHANGE}[flag])

    async def do_ln(self, old, new):
        await self.process.link(old, new)

    async def do_symlink(self, path, count):
        await self.process.symlink(path, count)

    async def do_chmod(self, path, mode):
        await self.process.chmod(path, int(str(mode), 8))

    async def do_note(self, path, number):
        await self.process.setxattr(path, b"%d" % number)

    async def do_syncdir(self):
        await self.process.fsyncdir()

    async def do_exit(self):
        self._close_folder()
        await self.process.chdir(b"/")
        await self.do_close()

    # Commands

    async def do_forget(self):
        self._life.kernel.forget_unused(drop_caches=True)

    async def do_refresh(self, path=b""):
        await self._life.kernel.call(self._life.volume.refresh, path.strip(b"/"))

    async def sync(self):
        began, volume = clock.now, self._life.volume
        with self._world.oracle.syncing(self._mount):
            notices = await self._life.kernel.call(volume.sync)
        if not notices:
            self._world.verdict.synced(self._mount, began, bool(volume.status().rescuable))
        elif any(getattr(notice, "needs_rescue", False) for notice in notices):
            self._world.oracle.books[self._mount].complained_at = clock.now
        return notices

    async def do_sync(self):
        return (
            "; ".join(f"{n.path.decode()}: {n.message}" for n in await self.sync()) or "all is in the bucket"
        )

    async def do_rescue(self, *options):
        volume, ledger = self._life.volume, self._world.oracle.ledger
        folder, listed, found = self._world.path(f"rescue-{self._name}"), volume.status().rescuable, []
        shutil.rmtree(folder, ignore_errors=True)
        for rescued in await self._life.kernel.call(volume.rescue, folder):
            data = rescued.path.read_bytes() if rescued.path else b""
            ledger.rescued |= cells_of(data)
            found.append(f"{rescued.path and rescued.path.relative_to(folder)} {show(data)}")
            if rescued.missing_bytes or not rescued.path:
                self._world.oracle.books[self._mount].complained_at = clock.now
        if b"discard" in options and listed == volume.status().rescuable:
            volume.discard_leftovers()
        return "; ".join(found)
