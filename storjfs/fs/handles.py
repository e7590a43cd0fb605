"""Open files."""

import errno
import itertools
import os
from dataclasses import dataclass, field

from storjfs.cache.reader import Stream
from storjfs.fs.errors import refusal
from storjfs.fs.guards import Guards, check_format
from storjfs.fs.inodes import Inodes
from storjfs.fs.siblings import SiblingPrefetch
from storjfs.writeback.files import Files
from storjfs.writeback.nodes import File
from storjfs.writeback.reconciler import Reconciler


@dataclass(slots=True)
class _Handle:
    file: File
    writable: bool
    stream: Stream = field(default_factory=Stream)


class Handles:
    def __init__(
        self, files: Files, reconciler: Reconciler, inodes: Inodes, guards: Guards, *, write_through: bool
    ) -> None:
        self._files = files
        self._tree = files.tree
        self._reconciler = reconciler
        self._inodes = inodes
        self._guards = guards
        self._write_through = write_through
        self._numbers = itertools.count(1)
        self._open: dict[int, _Handle] = {}
        self.siblings = SiblingPrefetch(files.tree, files.reader)

    async def open(self, inode: int, flags: int) -> int:
        file = self._inodes.current(inode)
        if not isinstance(file, File):
            raise refusal(errno.EISDIR)
        check_format(file.metadata)
        writable = flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
        if writable:
            self._files.raise_failure(file)
            if file.parent:
                self._guards.write(file.key, file.metadata)
                self._guards.delete(file)
        number = self.register(file, writable=writable)
        if flags & os.O_TRUNC:
            try:
                await self._files.truncate(file, 0)
            except OSError:
                await self.release(number)
                raise
        return number

    def register(self, file: File, *, writable: bool) -> int:
        number = next(self._numbers)
        self._open[number] = _Handle(file, writable)
        file.uses += 1
        file.handles += 1
        if writable:
            file.writers += 1
            self._tree.track(file)  # from now on, a change outside is a conflict
        return number

    async def read(self, number: int, offset: int, length: int) -> bytes | memoryview:
        handle = self._open[number]
        if not handle.stream.run:
            self.siblings.notice(handle.file)
        return await self._files.read(handle.file, offset, length, handle.stream)

    async def write(self, number: int, offset: int, data: bytes) -> None:
        file = self._open[number].file
        self._reconciler.activity.notice_write(len(data))
        try:
            self._guards.size(offset + len(data))
        except OSError as error:
            file.failure = error
            raise
        await self._files.write(file, offset, data)

    async def flush(self, number: int) -> None:
        """Comes with every close, also that of a duplicate while the file is still being written."""
        handle = self._open[number]
        file = handle.file
        if not handle.writable:
            return
        self._files.raise_failure(file)
        if not ((content := file.content) and file.parent):
            return
        # An emptied file must not replace a good one before its last close. A new, empty one does no harm.
        harmless = not (content.checkpoint or file.size or file.displaced or file.key in self._tree.claims)
        if content.worth_keeping or harmless:
            await self._files.settle(file, finished=self._write_through)
        await self._wait_if_promised(file)

    async def fsync(self, number: int) -> None:
        file = self._open[number].file
        await self._files.settle(file, finished=True, durable=True)
        await self._wait_if_promised(file)

    async def _wait_if_promised(self, file: File) -> None:
        if self._write_through or (file.content and file.content.evicted):
            await self._reconciler.send(file)
            self._files.raise_failure(file)

    async def release(self, number: int) -> None:
        handle = self._open.pop(number)
        file = handle.file
        try:
            if handle.writable and not file.failure:
                await self._files.flush_spool(file)
        except OSError as error:
            file.failure = error
        file.uses -= 1
        file.handles -= 1
        file.writers -= handle.writable
        if handle.writable and not file.writers:
            if file.failure:
                self._files.roll_back(file)
            else:
                self._files.mark(file, finished=True)
        if file.id:
            self._files.release_unused(file)
            self._tree.changed.fire()
        self._tree.prune(file)
        self._tree.journal.commit()

    def abandon_all(self) -> None:
        """The mount is gone. What was still open is treated as after a crash."""
        for handle in self._open.values():
            file = handle.file
            file.handles = file.writers = 0
            if handle.writable and (content := file.content) and file.parent:
                self._files.publish_checkpoint(file, content)
        self._open.clear()
        self._tree.changed.fire()
