"""The calls that pyfuse3 decodes."""

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, RequestContext

from storjfs.fs.attributes import Owner
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel.calls import interruptible, uninterruptible
from storjfs.fs.kernel.entries import attributes

STATFS_BLOCK = 4096


def _maker(ctx: RequestContext) -> Owner:
    return Owner(ctx.uid, ctx.gid, ctx.umask)


class Operations(pyfuse3.Operations):
    def __init__(self, filesystem: Filesystem) -> None:
        super().__init__()
        self.greeted = trio.Event()
        self._fs = filesystem

    def init(self) -> None:
        self.greeted.set()

    @interruptible
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return await self._fs.readlink(inode)

    @interruptible
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return attributes(await self._fs.mknod(parent_inode, name, mode, _maker(ctx), rdev))

    @interruptible
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return attributes(await self._fs.mkdir(parent_inode, name, mode, _maker(ctx)))

    @interruptible
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return attributes(await self._fs.symlink(parent_inode, name, target, _maker(ctx)))

    @interruptible
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(parent_inode, name)

    @interruptible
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

    @interruptible
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return attributes(await self._fs.link(inode, new_parent_inode, new_name))

    @uninterruptible
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        return self._fs.streams.open(inode)

    @uninterruptible
    async def releasedir(self, fh: int) -> None:
        self._fs.streams.close(fh)

    @interruptible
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

    @interruptible
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.setxattr(inode, name, None)
