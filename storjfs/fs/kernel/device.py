"""The mount's /dev/fuse. Reading it never blocks: the kernel may withdraw a request that it has announced."""

import errno
import logging
import os
import select
import time
from collections.abc import Iterable, Sequence

import trio

from storjfs.fs.inodes import Outdated
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call
from storjfs.fs.kernel.descriptors import MessageReader, write_message
from storjfs.fs.kernel.protocol import REPLY_HEADER, REQUEST_HEADER

log = logging.getLogger(__name__)

MAX_WRITE = 1 << 20
LINGER_SECONDS = 0.0002
_DATA_OFFSET = REQUEST_HEADER.size + protocol.WRITE_IN.size
_NO_REPLY = (protocol.FORGET, protocol.BATCH_FORGET, protocol.INTERRUPT)


class Device:
    def __init__(self, descriptor: int) -> None:
        os.set_blocking(descriptor, False)
        self.descriptor = descriptor
        self.features = 0  # as agreed at INIT
        self._reader = MessageReader(descriptor, MAX_WRITE + 4096)
        self._can_linger = descriptor < 1024  # only select waits for less than a millisecond
        self._closing = False
        self._notifiers: set[object] = set()  # threads that may be writing

    def take(self, *, linger: bool = False) -> Call | None:
        """The next request, if one is waiting. `trio.ClosedResourceError`: the mount is gone.

        `linger`: block for a moment. A program that was just answered mostly calls again sooner than the
        event loop would come round.
        """
        try:
            message = self._reader.read()
            if message is None and linger and self._can_linger:
                select.select((self.descriptor,), (), (), LINGER_SECONDS)
                message = self._reader.read()
        except OSError as error:
            if error.errno in (errno.ENODEV, errno.ECONNABORTED):
                raise trio.ClosedResourceError from None
            raise
        if message is None:
            return None
        size, opcode, unique, inode, uid, gid, thread = REQUEST_HEADER.unpack_from(message)
        split = _DATA_OFFSET if opcode == protocol.WRITE else size
        head, data = message[:split].tobytes(), message[split:].tobytes()
        return Call(opcode, unique, inode, uid, gid, thread, head, data, time.monotonic())

    def send(self, message: bytes) -> None:
        """A whole reply, or a notification that takes no lock."""
        try:
            write_message(self.descriptor, message)
        except OSError as error:
            _report(error)

    def reply(self, call: Call, result: bytes | memoryview) -> None:
        header = REPLY_HEADER.pack(REPLY_HEADER.size + len(result), 0, call.unique)
        if len(result) <= 4096:
            self.send(header + result)
            return
        try:
            os.writev(self.descriptor, (header, result))
        except OSError as error:
            _report(error)

    def refuse(self, call: Call, code: int) -> None:
        if call.opcode not in _NO_REPLY:
            self.send(REPLY_HEADER.pack(REPLY_HEADER.size, -code, call.unique))

    def invalidate_attributes(self, inode: int) -> None:
        """This does not block while a call on that inode is unanswered."""
        self.send(_inode_invalidation(inode))

    async def invalidate(self, outdated: Sequence[Outdated]) -> None:
        await self._notify(
            _inode_invalidation(inode) if name is None else _entry_invalidation(inode, name)
            for inode, name in outdated
        )

    async def collect_pages(self, inode: int, offset: int) -> None:
        """Make the kernel drop a file's pages from there on, which it first writes back if they are dirty."""
        await self._notify([_inode_invalidation(inode, pages_from=offset)])

    async def grow(self, inode: int, old_size: int, size: int, last_byte: bytes) -> None:
        """With its writeback cache the kernel takes a size only from bytes that are stored in its pages.

        It has padded the old last page with zeros, so that goes first.
        """
        store = _notification(protocol.STORE, protocol.STORE_OUT.pack(inode, size - 1, 1) + last_byte)
        await self._notify([_inode_invalidation(inode, pages_from=old_size), store])

    async def _notify(self, messages: Iterable[bytes]) -> None:
        # The kernel may wait for requests meanwhile, so this must block neither handlers nor their threads.
        own_thread = trio.CapacityLimiter(1)
        await trio.to_thread.run_sync(self._write_all, messages, abandon_on_cancel=True, limiter=own_thread)

    def _write_all(self, messages: Iterable[bytes]) -> None:
        self._notifiers.add(this := object())
        try:
            for message in messages:
                if self._closing:
                    return
                try:
                    os.write(self.descriptor, message)
                except OSError as error:  # the kernel has forgotten it already, or the mount is gone
                    log.debug("invalidation skipped: %s", error)
        finally:
            self._notifiers.remove(this)

    def close(self, unanswered: Iterable[Call]) -> None:
        """A notification that waits for a request's lock would keep the device open, and both for good."""
        self._closing = True
        for call in unanswered:
            self.refuse(call, errno.ENOTCONN)
        while self._notifiers:
            try:
                late = self.take()
            except trio.ClosedResourceError:
                late = None
            if late:
                self.refuse(late, errno.ENOTCONN)
            else:
                time.sleep(0.001)
        os.close(self.descriptor)


def _inode_invalidation(inode: int, pages_from: int = -1) -> bytes:
    return _notification(protocol.INVALIDATE_INODE, protocol.INVALIDATE_INODE_OUT.pack(inode, pages_from, 0))


def _entry_invalidation(folder: int, name: bytes) -> bytes:
    body = protocol.INVALIDATE_ENTRY_OUT.pack(folder, len(name)) + name + b"\0"
    return _notification(protocol.INVALIDATE_ENTRY, body)


def _notification(code: int, body: bytes) -> bytes:
    return REPLY_HEADER.pack(REPLY_HEADER.size + len(body), code, 0) + body


def _report(error: OSError) -> None:
    if error.errno not in (errno.ENOENT, errno.ENODEV):  # nobody waits for it any more
        log.error("the kernel refused a reply: %s", error)
