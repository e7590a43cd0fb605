"""The calls that we decode ourselves: too large or too frequent for the socket, or unknown to pyfuse3."""

import errno
import logging
import os

import trio
from cachetools import LRUCache

from storjfs.fs.errors import refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call, Handler, interruptible, uninterruptible
from storjfs.fs.kernel.device import Device
from storjfs.fs.kernel.entries import ListingReply
from storjfs.fs.kernel.locking import LockCalls
from storjfs.fs.kernel.naming import NamingCalls
from storjfs.fs.kernel.privileges import Privileges
from storjfs.fs.kernel.xattrs import XattrCalls
from storjfs.fs.lock_table import Lock

log = logging.getLogger(__name__)

Result = bytes | memoryview

_CAPABILITIES = b"security.capability\0"  # asked for before each file's first write, and each chown
_LISTED_AFTER_SEEK = 512  # bytes, which hold the longest entry
_ZEROING = protocol.FALLOCATE_PUNCH_HOLE | protocol.FALLOCATE_ZERO_RANGE


class DirectCalls:
    def __init__(self, filesystem: Filesystem, device: Device) -> None:
        self._fs = filesystem
        self._device = device
        self._privileges = Privileges(filesystem)
        self._listed_to: LRUCache[int, int] = LRUCache(1024)  # by handle
        self.handlers: dict[int, Handler] = {
            protocol.OPEN: self._open,
            protocol.FLUSH: self._flush,
            protocol.FSYNC: self._fsync,
            protocol.RELEASE: self._release,
            protocol.READ: self._read,
            protocol.WRITE: self._write,
            protocol.READDIRPLUS: self._list,
            protocol.FALLOCATE: self._fallocate,
            protocol.LSEEK: self._seek,
            protocol.COPY_FILE_RANGE: self._copy,
            **NamingCalls(filesystem, self._privileges).handlers,
            **XattrCalls(filesystem, device).handlers,
            **(LockCalls(filesystem.locks, device).handlers if filesystem.locks else {}),
        }

    def answer_at_once(self, call: Call) -> bool:
        """Whether it was a call that never waits."""
        match call.opcode:
            case protocol.GETXATTR if call.after(protocol.GETXATTR_IN) == _CAPABILITIES:
                self._device.refuse(call, errno.ENODATA)
            case protocol.FORGET:
                self._forget(call.inode, *call.arguments(protocol.FORGET_IN))
            case protocol.BATCH_FORGET:
                for inode, lookups in protocol.FORGET_ONE.iter_unpack(call.after(protocol.BATCH_FORGET_IN)):
                    self._forget(inode, lookups)
            case _:
                return False
        return True

    def _forget(self, inode: int, lookups: int) -> None:
        try:
            self._fs.inodes.forget(inode, lookups)
        except Exception:  # nobody can be told, and it must not end the mount
            log.exception("internal error")

    @interruptible
    async def _open(self, call: Call) -> Result:
        open_flags, flags = call.arguments(protocol.OPEN_IN)
        if flags & protocol.OPEN_KILL_SUIDGID:
            await self._privileges.clear(call)
        handle = await self._fs.handles.open(call.inode, open_flags)
        return protocol.OPEN_OUT.pack(handle, 0 if self._fs.locks else protocol.KEEP_CACHE)

    @interruptible
    async def _flush(self, call: Call) -> Result:
        handle, owner = call.arguments(protocol.FLUSH_IN)
        try:
            await self._fs.handles.flush(handle)
        finally:
            if self._fs.locks:  # any close ends all of a process's range locks on that file
                await self._fs.locks.give(Lock(handle, owner))
        return b""

    @interruptible
    async def _fsync(self, call: Call) -> Result:
        await self._fs.handles.fsync(*call.arguments(protocol.RELEASE_IN))
        return b""

    @uninterruptible
    async def _release(self, call: Call) -> Result:
        (handle,) = call.arguments(protocol.RELEASE_IN)
        if self._fs.locks:
            self._fs.locks.release(handle)
        await self._fs.handles.release(handle)
        return b""

    @interruptible
    async def _read(self, call: Call) -> Result:
        return await self._fs.handles.read(*call.arguments(protocol.READ_IN))

    @uninterruptible
    async def _write(self, call: Call) -> Result:
        handle, offset, flags, open_flags = call.arguments(protocol.WRITE_IN)
        if flags & protocol.WRITE_KILL_SUIDGID:
            await self._privileges.clear(call)
        if open_flags & os.O_APPEND and self._fs.locks and not flags & protocol.WRITE_FROM_CACHE:
            offset = self._fs.handles.file_of(handle).size  # the kernel's may date from before a lock
        await self._fs.handles.write(handle, offset, call.data)
        return protocol.SIZE_OUT.pack(len(call.data))

    @interruptible
    async def _copy(self, call: Call) -> Result:
        return protocol.SIZE_OUT.pack(await self._fs.copies.copy(*call.arguments(protocol.COPY_IN)))

    @interruptible
    async def _list(self, call: Call) -> Result:
        handle, offset, size = call.arguments(protocol.READ_IN)
        if offset and self._listed_to.get(handle) != offset:  # who seeks is likely to seek again
            size = min(size, _LISTED_AFTER_SEEK)
        reply = ListingReply(size)
        try:
            await self._fs.streams.read(handle, offset, reply.add)
        except (Exception, trio.Cancelled):
            if not reply.next_offset:  # or the kernel would never forget the entries that were counted
                raise
        self._listed_to[handle] = reply.next_offset
        return bytes(reply)

    @interruptible
    async def _fallocate(self, call: Call) -> Result:
        handle, offset, length, flags = call.arguments(protocol.FALLOCATE_IN)
        if flags & ~(_ZEROING | protocol.FALLOCATE_KEEP_SIZE):
            raise refusal(errno.EOPNOTSUPP)
        keep_size, zero = bool(flags & protocol.FALLOCATE_KEEP_SIZE), bool(flags & _ZEROING)
        await self._fs.handles.fallocate(handle, offset, length, keep_size=keep_size, zero=zero)
        return b""

    @interruptible
    async def _seek(self, call: Call) -> Result:
        handle, offset, whence = call.arguments(protocol.LSEEK_IN)
        if offset < 0:
            raise refusal(errno.ENXIO)
        if self._fs.handles.has_writers(handle):
            # The kernel asks without writing back. What only it holds would pass for a hole, and `cp` would
            # leave that out. Whatever lies before our first hole is data either way.
            await self._device.collect_pages(call.inode, self._first_hole(handle, offset))
        return protocol.LSEEK_OUT.pack(self._fs.handles.seek(handle, offset, hole=whence == os.SEEK_HOLE))

    def _first_hole(self, handle: int, offset: int) -> int:
        try:
            return self._fs.handles.seek(handle, offset, hole=True)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return offset
            raise
