"""Extended attributes, and with them ACLs. pyfuse3 cannot say when an ACL must clear the setgid bit."""

import errno
import os

from storjfs.fs import acl
from storjfs.fs.errors import refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call, Handler, interruptible
from storjfs.fs.kernel.device import Device


def _sized(call: Call, value: bytes) -> bytes:
    """A program that gives no room asks how much it needs."""
    (room,) = call.arguments(protocol.GETXATTR_IN)
    if room and len(value) > room:
        raise refusal(errno.ERANGE)
    return value if room else protocol.SIZE_OUT.pack(len(value))


class XattrCalls:
    def __init__(self, filesystem: Filesystem, device: Device) -> None:
        self._device = device
        self._fs = filesystem
        self.handlers: dict[int, Handler] = {
            protocol.GETXATTR: self._get,
            protocol.LISTXATTR: self._list,
            protocol.SETXATTR: self._set,
        }

    @interruptible
    async def _get(self, call: Call) -> bytes:
        name = call.after(protocol.GETXATTR_IN)[:-1]
        if not (name.startswith(b"user.") or name in acl.KEYS):
            raise refusal(errno.ENOTSUP)
        return _sized(call, await self._fs.getxattr(call.inode, name))

    @interruptible
    async def _list(self, call: Call) -> bytes:
        return _sized(call, b"".join(name + b"\0" for name in await self._fs.listxattr(call.inode)))

    @interruptible
    async def _set(self, call: Call) -> bytes:
        is_extended = self._device.features & protocol.SETXATTR_EXT  # since Linux 5.13
        layout = protocol.SETXATTR_IN if is_extended else protocol.OLD_SETXATTR_IN
        flags, *acl_flags = call.arguments(layout)
        name, _, value = call.after(layout).partition(b"\0")
        if flags & (os.XATTR_CREATE | os.XATTR_REPLACE):
            exists = name in await self._fs.listxattr(call.inode)
            if flags & (os.XATTR_CREATE if exists else os.XATTR_REPLACE):
                raise refusal(errno.EEXIST if exists else errno.ENODATA)
        clears_setgid = sum(acl_flags) & protocol.SETXATTR_KILL_SGID
        await self._fs.setxattr(call.inode, name, value, keep_setgid=not clears_setgid)
        return b""
