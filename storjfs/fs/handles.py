"""Open files."""

import contextlib
import errno
import itertools
import os
import time
from dataclasses import dataclass, field

from storjfs.cache.reader import Stream
from storjfs.fs.errors import refusal
from storjfs.fs.follow import Followers
from storjfs.fs.guards import Guards, check_format
from storjfs.fs.inodes import Inodes
from storjfs.fs.siblings import SiblingPrefetch
from storjfs.writeback.engine import Engine, Settings
from storjfs.writeback.files.opening import Access
from storjfs.writeback.files.settling import is_at_spare_key, raise_failure
from storjfs.writeback.spool.layout import Gap
from storjfs.writeback.tree.identity import without_identity
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.times import CTIME, MTIME, format_time


@dataclass(slots=True)
class _Handle:
    file: File
    access: Access
    stream: Stream = field(default_factory=Stream)


def _access(flags: int, *, created: bool = False) -> Access:
    if flags & os.O_ACCMODE == os.O_RDONLY:
        return Access.WRITE if created or flags & os.O_TRUNC else Access.READ
    return Access.APPEND if flags & os.O_APPEND else Access.WRITE


class Handles:
    def __init__(self, engine: Engine, inodes: Inodes, guards: Guards, settings: Settings) -> None:
        self._files = engine.files
        self._tree = engine.tree
        self._drain = engine.drain
        self._activity = engine.activity
        self._inodes = inodes
        self._guards = guards
        self._write_through = settings.write_through
        self._keeps_stats = settings.shared_locks  # otherwise the kernel's writeback cache has size and times
        self._numbers = itertools.count(1)
        self._open: dict[int, _Handle] = {}
        self.siblings = SiblingPrefetch(engine.tree, engine.files.reader)
        self.followers = Followers(engine.tree, engine.files.reading)

    async def open(self, inode: int, flags: int) -> int:
        if not isinstance(file := self._inodes.node(inode), File):
            raise refusal(errno.EISDIR)
        if flags & os.O_TRUNC:
            await self._files.editing.wait_for_turn(file)
        self._inodes.current(inode)
        self.check(file, _access(flags))
        if flags & os.O_TRUNC and file.size:
            self._files.editing.prepare(file)
            with self._tree.store.transaction(essential=True):
                self._files.editing.truncate(file, 0)
            self.note_modified(file)
        return self.register(file, flags)

    def check(self, file: File, access: Access) -> None:
        check_format(file.metadata)
        self._files.opening.check(file, access)
        if access is not Access.READ and file.entry:
            self._guards.write(file.entry.key, without_identity(file.metadata))
            self._guards.delete(file)

    def register(self, file: File, flags: int, *, created: bool = False) -> int:
        number = next(self._numbers)
        handle = self._open[number] = _Handle(file, _access(flags, created=created))
        if self._keeps_stats and not file.opens.handles:
            self.followers.unread.add(file)
        self._files.opening.open(file, handle.access)
        return number

    def file_of(self, number: int) -> File:
        return self._open[number].file

    def notice_stat(self, inode: int) -> bool:
        """Whether it is an open file that has grown elsewhere, and so still has its name."""
        node = self._inodes.node(inode)
        return isinstance(node, File) and self.followers.notice(node, inode)

    def note_modified(self, file: File) -> None:
        if self._keeps_stats:
            now = time.time_ns()
            times = {MTIME: format_time(now), CTIME: str(now)}
            with contextlib.suppress(OSError), self._tree.store.transaction():
                self._files.editing.set_metadata(file, {**file.metadata, **times})
            file.changed_ns = now

    async def read(self, number: int, offset: int, length: int) -> bytes | memoryview:
        handle = self._open[number]
        if not handle.stream.run:
            self.siblings.notice(handle.file)
        return await self.followers.read(handle.file, offset, length, handle.stream)

    def has_writers(self, number: int) -> bool:
        return bool(self._open[number].file.opens.writers)

    def seek(self, number: int, offset: int, *, hole: bool) -> int:
        """What is stored counts as data, since the bucket keeps no holes."""
        file = self._open[number].file
        if not 0 <= offset < file.size:
            raise refusal(errno.ENXIO)
        if not file.content or file.content.damaged:
            return file.size if hole else offset
        for piece in file.content.layout.pieces(offset, file.size):
            if (piece.origin is Gap.HOLE) == hole:
                return piece.start
        if not hole:
            raise refusal(errno.ENXIO)
        return file.size

    async def write(self, number: int, offset: int, data: bytes) -> None:
        file = self._open[number].file
        self._activity.notice_write(len(data))
        try:
            self._guards.size(offset + len(data))
        except OSError as error:
            file.opens.failure = refusal(error.errno or errno.EFBIG)
            raise
        await self._files.editing.write(file, offset, data)
        self.note_modified(file)

    async def fallocate(self, number: int, offset: int, length: int, *, keep_size: bool, zero: bool) -> None:
        """A bucket has no room to set aside, so this only changes the size and the bytes."""
        file, editing = self._open[number].file, self._files.editing
        if not keep_size:
            self._guards.size(offset + length)
        await editing.wait_for_turn(file)
        size = file.size if keep_size else max(file.size, offset + length)
        zeroed = min(offset + length, size) - offset if zero and offset < file.size else 0
        if zeroed or size != file.size:
            editing.prepare(file)
            with self._tree.store.transaction():
                if zeroed:
                    editing.zero(file, offset, zeroed)
                else:
                    editing.truncate(file, size)
            self.note_modified(file)

    async def flush(self, number: int) -> None:
        """Comes with every close, also that of a duplicate while the file is still being written."""
        handle = self._open[number]
        file = handle.file
        if handle.access is Access.READ:
            return
        raise_failure(file)
        if self._write_through and file.opens.replaces and not file.content:  # a copy, or a rename
            await self.fsync(number)
        elif file.displaced and is_at_spare_key(file) and not file.content:
            await self._files.settling.settle(file, finished=False)
        if not ((content := file.content) and (entry := file.entry)):
            return
        # An emptied file must not replace a good one before its last close. A new, empty one does no harm.
        is_new = not (content.checkpoint or file.size or file.displaced)
        if content.worth_keeping or file.opens.written or (is_new and not self._tree.holder_of(entry.key)):
            await self._files.settling.settle(file, finished=self._write_through)
            file.opens.written = False
        if not file.opens.replaces:
            await self._wait_if_promised(file)

    async def fsync(self, number: int) -> None:
        file = self._open[number].file
        await self._files.settling.settle(file, finished=True, durable=True)
        file.opens.written = False
        await self._wait_if_promised(file)

    async def _wait_if_promised(self, file: File) -> None:
        if file.entry and (self._write_through or (file.content and file.content.evicted)):
            await self._drain.send(file)
            raise_failure(file)

    async def release(self, number: int) -> None:
        handle = self._open.pop(number)
        self._files.reader.close(handle.stream)
        try:
            if handle.access is not Access.READ:
                with contextlib.suppress(OSError):  # the close itself tries again
                    await self._files.settling.flush_spool(handle.file)
        finally:
            self._files.opening.close(handle.file, handle.access)

    def abandon_all(self) -> None:
        """The mount is gone."""
        for handle in self._open.values():
            self._files.opening.abandon(handle.file)
        self._open.clear()
