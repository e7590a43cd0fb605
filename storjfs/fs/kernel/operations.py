"""The calls that pyfuse3 decodes."""

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import current_call, interruptible, uninterruptible
from storjfs.fs.kernel.entries import attributes
from storjfs.fs.kernel.privileges import Privileges

STATFS_BLOCK = 4096


def _maker(ctx: RequestContext) -> Owner:
    return Owner(ctx.uid, ctx.gid, ctx.umask)


class Operations(pyfuse3.Operations):
    def __init__(self, filesystem: Filesystem) -> None:
        super().__init__()
        self.greeted = trio.Event()
        self._fs = filesystem
        self._privileges = Privileges(filesystem)

    def init(self) -> None:
        self.greeted.set()

    @interruptible
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        return attributes(await self._fs.lookup(parent_inode, name))

    @interruptible
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        is_followed = self._fs.handles.notice_stat(inode)
        entry = await self._fs.getattr(inode)
        return attributes(entry._replace(links=entry.links or 1) if is_followed else entry)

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
        # Only a regular file's come with a ctime. They need no network, and may be the kernel's write-back.
        is_local = fields.update_ctime and not fields.update_size
        return await (self._change_locally if is_local else self._change_interruptibly)(changes)

    async def _change(self, changes: Changes) -> EntryAttributes:
        call = current_call.get()
        changes = await self._privileges.completed(call, changes)
        return attributes(await self._fs.setattr(call.inode, changes))

    _change_locally = uninterruptible(_change)
    _change_interruptibly = interruptible(_change)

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
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        owner = _maker(ctx)
        if current_call.get().opcode == protocol.TMPFILE:
            handle, entry = await self._fs.tmpfile(parent_inode, mode, owner, flags)
        else:
            handle, entry = await self._fs.create(parent_inode, name, mode, owner, flags)
        return FileInfo(fh=handle, keep_cache=not self._fs.locks), attributes(entry)

    @interruptible
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.unlink(parent_inode, name)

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

    @interruptible
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._fs.handles.fsync(fh)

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
