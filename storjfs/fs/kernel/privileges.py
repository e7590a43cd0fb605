"""Clears setuid and setgid bits where Linux would. With HANDLE_KILLPRIV_V2 the kernel leaves that to us."""

import errno
import stat

from storjfs.fs.attributes import Changes, Stat
from storjfs.fs.errors import refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call
from storjfs.writeback.tree.nodes import Folder


def _unprivileged(mode: int) -> int:
    if stat.S_ISDIR(mode):
        return mode
    return mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))


class Privileges:
    def __init__(self, filesystem: Filesystem) -> None:
        self._fs = filesystem

    async def _stat(self, inode: int) -> Stat:
        inodes = self._fs.inodes
        if isinstance(node := inodes.node(inode), Folder):
            await self._fs.paths.try_marker(node)
        return inodes.stat(node.identity)

    async def clear(self, call: Call) -> None:
        """Before a write or an open that truncates."""
        mode = (await self._stat(call.inode)).mode
        if _unprivileged(mode) != mode:
            await self._fs.setattr(call.inode, Changes(mode=_unprivileged(mode)))
            call.outdates_attributes = True

    async def completed(self, setattr_call: Call, changes: Changes) -> Changes:
        fields = setattr_call.arguments(protocol.SETATTR_IN)[0]
        # Two cases have no flag: before a write or fallocate the kernel sets no field, and for a chown to
        # (-1, -1) at most ctime.
        flagged, bare = fields & protocol.SET_KILL_SUIDGID, not fields & ~protocol.SET_CTIME
        if changes.mode is not None or not (flagged or bare):
            return changes
        old = await self._stat(setattr_call.inode)
        if _unprivileged(old.mode) == old.mode:
            return changes
        is_bare_chown = bare and (fields or not stat.S_ISREG(old.mode))
        if is_bare_chown and setattr_call.uid not in (0, old.uid):  # the kernel lets anybody make that call
            raise refusal(errno.EPERM)
        return changes._replace(mode=_unprivileged(old.mode))
