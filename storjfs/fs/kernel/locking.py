"""The calls for locks, which the kernel makes only under `--shared-locks`."""

import fcntl

import trio

from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call, Handler, interruptible
from storjfs.fs.kernel.device import Device
from storjfs.fs.lock_table import Lock
from storjfs.fs.locks import SharedLocks


def _decode(call: Call) -> tuple[Lock, int]:
    handle, owner, start, end, kind, pid, flags = call.arguments(protocol.LOCK_IN)
    is_flock = bool(flags & protocol.LOCK_IS_FLOCK)
    return Lock(handle, owner, pid, start, end, kind == fcntl.F_WRLCK, is_flock), kind


class LockCalls:
    def __init__(self, locks: SharedLocks, device: Device) -> None:
        self._locks = locks
        self._device = device
        self.handlers: dict[int, Handler] = {
            protocol.GETLK: self._test,
            protocol.SETLK: self._set,
            protocol.SETLKW: self._set,
        }

    @interruptible
    async def _test(self, call: Call) -> bytes:
        if not (found := await self._locks.obstacle(_decode(call)[0])):
            return protocol.LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        kind = fcntl.F_WRLCK if found.exclusive else fcntl.F_RDLCK
        return protocol.LOCK_OUT.pack(found.start, found.end, kind, found.pid)

    @interruptible
    async def _set(self, call: Call) -> bytes:
        lock, kind = _decode(call)
        if kind == fcntl.F_UNLCK:
            await self._locks.give(lock)
            return b""
        call.ends_at_any_signal = call.opcode == protocol.SETLKW  # as `flock --timeout` expects
        if await self._locks.take(lock, wait=call.opcode == protocol.SETLKW):
            with trio.CancelScope(shield=True):  # it has the lock now, so it must not fail
                await self._device.collect_pages(call.inode, 0)
        return b""
