"""The one module that knows pyfuse3. It only translates."""

import errno
import functools
import logging
import os
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.eager import EagerTrio
from storjfs.fs.errors import errno_for
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.inodes import Entry, Outdated

log = logging.getLogger(__name__)
P = ParamSpec("P")
R = TypeVar("R")

# Programs size their buffers by this. Larger, and a peek at a file's head would look like a sequential read.
PREFERRED_IO_SIZE = 32 << 10
STATFS_BLOCK = 4096


class MountError(Exception):
    """The kernel or fusermount3 refused the mount, and wrote why to standard error."""


def _translated(handler: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
    """Any other exception would end the mount for every program."""

    @functools.wraps(handler)
    async def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return await handler(*args, **kwargs)
        except Exception as error:
            raise FUSEError(errno_for(error)) from None

    return guarded


def _attributes(entry: Entry) -> EntryAttributes:
    reply = EntryAttributes()
    reply.st_ino = entry.inode
    reply.entry_timeout = entry.name_seconds
    reply.attr_timeout = entry.stat_seconds
    if stat := entry.stat:
        reply.st_mode = stat.mode
        reply.st_nlink = entry.links
        reply.st_uid = stat.uid
        reply.st_gid = stat.gid
        reply.st_rdev = stat.rdev
        reply.st_size = entry.size
        reply.st_blksize = PREFERRED_IO_SIZE
        reply.st_blocks = -(-entry.size // 512)
        reply.st_atime_ns = stat.atime_ns
        reply.st_mtime_ns = stat.mtime_ns
        reply.st_ctime_ns = stat.ctime_ns
    return reply


def _file_info(handle: int) -> FileInfo:
    return FileInfo(fh=handle, keep_cache=True)


class _Operations(pyfuse3.Operations):
    supports_dot_lookup = False
    enable_writeback_cache = True

    def __init__(self, filesystem: Filesystem, on_init: Callable[[], None]) -> None:
        super().__init__()
        self._fs = filesystem
        self._on_init = on_init

    def init(self) -> None:
        self._on_init()

    @_translated
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        return _attributes(await self._fs.lookup(parent_inode, name))

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for inode, count in inode_list:
            self._fs.inodes.forget(inode, count)

    @_translated
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return _attributes(await self._fs.getattr(inode))

    @_translated
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        changes = Changes(
            mode=attr.st_mode if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            size=attr.st_size if fields.update_size else None,
            atime_ns=attr.st_atime_ns if fields.update_atime else None,
            mtime_ns=attr.st_mtime_ns if fields.update_mtime else None,
            ctime_ns=attr.st_ctime_ns if fields.update_ctime else None,
        )
        return _attributes(await self._fs.setattr(inode, changes))

    @_translated
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return await self._fs.readlink(inode)

    @_translated
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return _attributes(await self._fs.mknod(parent_inode, name, mode, Owner(ctx.uid, ctx.gid), rdev))

    @_translated
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return _attributes(await self._fs.mkdir(parent_inode, name, mode, Owner(ctx.uid, ctx.gid)))

    @_translated
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return _attributes(await self._fs.symlink(parent_inode, name, target, Owner(ctx.uid, ctx.gid)))

    @_translated
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        handle, entry = await self._fs.create(parent_inode, name, mode, Owner(ctx.uid, ctx.gid))
        return _file_info(handle), _attributes(entry)

    @_translated
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.unlink(parent_inode, name)

    @_translated
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(parent_inode, name)

    @_translated
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._fs.rename(parent_inode_old, name_old, parent_inode_new, name_new, flags)

    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        raise FUSEError(errno.EPERM)  # a plain object has one name

    @_translated
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        return _file_info(await self._fs.handles.open(inode, flags))

    @_translated
    async def read(self, fh: int, off: int, size: int) -> bytes:
        return cast(bytes, await self._fs.handles.read(fh, off, size))  # pyfuse3 takes any buffer

    @_translated
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        await self._fs.handles.write(fh, off, buf)
        return len(buf)

    @_translated
    async def flush(self, fh: int) -> None:
        await self._fs.handles.flush(fh)

    @_translated
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._fs.handles.fsync(fh)

    @_translated
    async def release(self, fh: int) -> None:
        await self._fs.handles.release(fh)

    @_translated
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        return self._fs.streams.open(inode)

    @_translated
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        def emit(name: bytes, entry: Entry, next_offset: int) -> bool:
            return pyfuse3.readdir_reply(token, name, _attributes(entry), next_offset)

        await self._fs.streams.read(fh, start_id, emit)

    @_translated
    async def releasedir(self, fh: int) -> None:
        self._fs.streams.close(fh)

    @_translated
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._fs.fsyncdir()

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        # No call reports a bucket's usage or quota, and programs refuse to copy to a disk that looks full.
        reply = pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = STATFS_BLOCK
        reply.f_blocks = reply.f_bfree = reply.f_bavail = (1 << 50) // STATFS_BLOCK
        reply.f_files = reply.f_ffree = reply.f_favail = 1 << 30
        reply.f_namemax = 255
        return reply

    @_translated
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._fs.setxattr(inode, name, value)

    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        # The kernel asks for security.capability before every write(2), so that answer takes the short way.
        if not name.startswith(b"user."):
            raise FUSEError(errno.ENODATA if name == b"security.capability" else errno.ENOTSUP)
        return await _translated(self._fs.getxattr)(inode, name)

    @_translated
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return await self._fs.listxattr(inode)

    @_translated
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.setxattr(inode, name, None)


def _invalidate(outdated: Sequence[Outdated]) -> None:
    for item in outdated:
        try:
            if item.name is None:
                pyfuse3.invalidate_inode(item.inode, attr_only=True)
            else:
                pyfuse3.invalidate_entry(item.inode, item.name)
        except OSError as error:  # the kernel has forgotten it already, or the mount is gone
            log.debug("invalidation skipped: %s", error)


async def _tell_kernel(outdated: Sequence[Outdated]) -> None:
    # The kernel takes locks that a running request may hold, so this must not block the handlers.
    await trio.to_thread.run_sync(_invalidate, outdated, abandon_on_cancel=True)


async def serve(
    filesystem: Filesystem,
    mountpoint: Path,
    *,
    source: str,
    read_only: bool = False,
    allow_other: bool = False,
    extra_options: Sequence[str] = (),
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Mount, report as started once the kernel has said hello, and return when the mount is gone.

    Cancelling detaches the mount. `source` is what `df` and /proc/mounts show; the type is `fuse.storjfs`.
    """
    plain_source = "".join(c if c.isascii() and (c.isalnum() or c in ":/._-") else "_" for c in source)
    options = {"default_permissions", "nosuid", "nodev", "subtype=storjfs", f"fsname={plain_source}"}
    options.update(extra_options, ["ro"] * read_only, ["allow_other"] * allow_other)
    greeted = trio.Event()
    pyfuse3.trio = EagerTrio()  # type: ignore[attr-defined]
    try:
        pyfuse3.init(_Operations(filesystem, greeted.set), os.fspath(mountpoint), options)
    except RuntimeError as error:
        raise MountError(str(error)) from error
    try:
        async with trio.open_nursery() as nursery:

            async def announce() -> None:
                await greeted.wait()
                task_status.started()
                await filesystem.inodes.send_invalidations(_tell_kernel)

            nursery.start_soon(announce)
            await pyfuse3.main(max_tasks=256)
            nursery.cancel_scope.cancel()
    finally:
        pyfuse3.close(unmount=True)
        filesystem.handles.abandon_all()
