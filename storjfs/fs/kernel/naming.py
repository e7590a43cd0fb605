"""The calls on names and attributes that come several times for each file."""

import time

from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call, Handler, interruptible, uninterruptible
from storjfs.fs.kernel.entries import attributes_reply, entry_reply
from storjfs.fs.kernel.privileges import Privileges

_SECOND = 10**9


def _changes(call: Call) -> Changes:
    fields, size, atime, mtime, ctime, atime_ns, mtime_ns, ctime_ns, mode, uid, gid = call.arguments(
        protocol.SETATTR_IN
    )
    now = time.time_ns()
    atime_ns = now if fields & protocol.SET_ATIME_NOW else atime * _SECOND + atime_ns
    mtime_ns = now if fields & protocol.SET_MTIME_NOW else mtime * _SECOND + mtime_ns
    return Changes(
        mode if fields & protocol.SET_MODE else None,
        uid if fields & protocol.SET_UID else None,
        gid if fields & protocol.SET_GID else None,
        size if fields & protocol.SET_SIZE else None,
        atime_ns if fields & protocol.SET_ATIME else None,
        mtime_ns if fields & protocol.SET_MTIME else None,
        ctime * _SECOND + ctime_ns if fields & protocol.SET_CTIME else None,
    )


class NamingCalls:
    def __init__(self, filesystem: Filesystem, privileges: Privileges) -> None:
        self._fs = filesystem
        self._privileges = privileges
        self.handlers: dict[int, Handler] = {
            protocol.LOOKUP: self._lookup,
            protocol.GETATTR: self._getattr,
            protocol.SETATTR: self._setattr,
            protocol.CREATE: self._create,
            protocol.TMPFILE: self._create,
            protocol.UNLINK: self._unlink,
        }

    @interruptible
    async def _lookup(self, call: Call) -> bytes:
        return entry_reply(await self._fs.lookup(call.inode, call.after(protocol.NOTHING)[:-1]))

    @interruptible
    async def _getattr(self, call: Call) -> bytes:
        is_followed = self._fs.handles.notice_stat(call.inode)
        entry = await self._fs.getattr(call.inode)
        return attributes_reply(entry._replace(links=entry.links or 1) if is_followed else entry)

    async def _setattr(self, call: Call) -> bytes:
        changes = _changes(call)
        # Only a regular file's come with a ctime. They need no network, and may be the kernel's write-back.
        is_local = changes.ctime_ns is not None and changes.size is None
        return await (self._change_locally if is_local else self._change_interruptibly)(call, changes)

    async def _change(self, call: Call, changes: Changes) -> bytes:
        changes = await self._privileges.completed(call, changes)
        return attributes_reply(await self._fs.setattr(call.inode, changes))

    _change_locally = uninterruptible(_change)
    _change_interruptibly = interruptible(_change)

    @interruptible
    async def _create(self, call: Call) -> bytes:
        flags, mode, umask = call.arguments(protocol.CREATE_IN)
        owner = Owner(call.uid, call.gid, umask)
        if call.opcode == protocol.TMPFILE:
            handle, entry = await self._fs.tmpfile(call.inode, mode, owner, flags)
        else:
            name = call.after(protocol.CREATE_IN).partition(b"\0")[0]
            handle, entry = await self._fs.create(call.inode, name, mode, owner, flags)
        return entry_reply(entry) + protocol.OPEN_OUT.pack(
            handle, 0 if self._fs.locks else protocol.KEEP_CACHE
        )

    @interruptible
    async def _unlink(self, call: Call) -> bytes:
        await self._fs.unlink(call.inode, call.after(protocol.NOTHING)[:-1])
        return b""
