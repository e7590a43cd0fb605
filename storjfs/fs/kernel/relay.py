"""Stands between the device and pyfuse3, which gets one end of a socket pair in the device's place.

A worker takes a request from the device, puts it into the socket, and reads it from there with no other task
running in between. Its reply comes back in the same way. So the socket never holds more than one message.
"""

import errno
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import trio
from pyfuse3 import FUSEError

from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel import handshake, protocol
from storjfs.fs.kernel.calls import Call, Handler, current_call
from storjfs.fs.kernel.descriptors import MessageReader, write_message
from storjfs.fs.kernel.device import Device
from storjfs.fs.kernel.direct import DirectCalls
from storjfs.fs.kernel.entries import with_number
from storjfs.fs.kernel.interrupts import Interrupts
from storjfs.fs.kernel.protocol import REQUEST_HEADER
from storjfs.fs.kernel.workers import Workers, with_work

log = logging.getLogger(__name__)

MAX_IN_A_ROW = 8  # requests, before other tasks get their turn
MAX_MESSAGE = (64 << 10) + 4096  # the kernel's limit for an extended attribute, and the rest


class Relay:
    def __init__(self, device: Device, to_pyfuse3: int, filesystem: Filesystem) -> None:
        self.device = device
        self.calls: dict[trio.lowlevel.Task, Call] = {}  # by the worker that runs it
        self._socket = to_pyfuse3
        self._replies = MessageReader(to_pyfuse3, MAX_MESSAGE)
        self._direct = DirectCalls(filesystem, device)
        self._interrupts = Interrupts(self.calls.values())
        self._workers = Workers(device.descriptor)
        self._in_a_row = 0
        self._has_answered = False
        self._shares_locks = filesystem.locks is not None

    async def run(self) -> None:
        """Until the mount is gone."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._interrupts.watch)
            await with_work(self._between_calls, self._workers.run)
            nursery.cancel_scope.cancel()

    async def _between_calls(self, _: int) -> None:
        """Pass on pyfuse3's reply, and answer direct calls until there is another request for it."""
        worker = trio.lowlevel.current_task()
        if call := self.calls.pop(worker, None):
            self._pass_reply(call)
        while not (call and call.is_cancelled):
            call = None  # an idle worker would keep its data in memory
            call = self.calls[worker] = await self._next_call()
            call.scope = self._workers.scopes[worker]
            current_call.set(call)
            self._interrupts.notice_call()
            if handler := self._direct.handlers.get(call.opcode):
                await self._answer(call, handler)
            elif self._pass_request(call):
                return
            del self.calls[worker]
        raise trio.ClosedResourceError  # for this worker to get a new scope

    async def _next_call(self) -> Call:
        while True:
            self._in_a_row += 1
            if self._in_a_row > MAX_IN_A_ROW:
                await trio.lowlevel.checkpoint()
                self._in_a_row = 0
            call = self.device.take(linger=self._has_answered)
            self._has_answered = False
            while not call:
                await self._workers.wait_readable()
                call = self.device.take()
                self._in_a_row = 0
            if call.opcode == protocol.INTERRUPT:
                self._interrupts.notice_signal(*call.arguments(protocol.INTERRUPT_IN))
            elif self._direct.answer_at_once(call):
                self._has_answered = call.opcode == protocol.GETXATTR
            else:
                return call

    async def _answer(self, call: Call, handler: Handler) -> None:
        try:
            try:
                result = await handler(call)
            finally:
                if call.outdates_attributes:
                    self.device.invalidate_attributes(call.inode)
        except FUSEError as error:
            self.device.refuse(call, error.errno)
        else:
            self.device.reply(call, result)
        self._has_answered = True

    def _pass_request(self, call: Call) -> bool:
        try:
            write_message(self._socket, _for_pyfuse3(call))
        except OSError as error:  # the machine is out of memory
            log.error("a request did not reach pyfuse3: %s", error)
            self.device.refuse(call, errno.EIO)
            return False
        return True

    def _pass_reply(self, call: Call) -> None:
        self._has_answered = True
        if (reply := self._replies.read()) is None:  # pyfuse3 has logged why
            self.device.refuse(call, errno.EIO)
        elif call.opcode == protocol.INIT:
            self.device.features = handshake.features(call, shared_locks=self._shares_locks)
            self.device.reply(call, handshake.reply_to(call, self.device.features))
        else:
            self.device.send(with_number(call, reply).tobytes())


def _for_pyfuse3(call: Call) -> bytes:
    if call.opcode == protocol.INIT:
        return _with_arguments(call, handshake.FOR_LIBFUSE)
    return call.message


def _with_arguments(call: Call, arguments: bytes) -> bytes:
    start = REQUEST_HEADER.size
    return call.message[:start] + arguments + call.message[start + len(arguments) :]


@contextmanager
def intercepted(descriptor: int, filesystem: Filesystem) -> Iterator[Relay]:
    """Take the device from under pyfuse3's descriptor. In the end it is put back, for libfuse to unmount."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs:
        for end in (ours, theirs):
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MAX_MESSAGE)
        relay = Relay(Device(os.dup(descriptor)), ours.fileno(), filesystem)
        os.dup2(theirs.fileno(), descriptor, inheritable=False)
        try:
            yield relay
        finally:
            os.dup2(relay.device.descriptor, descriptor, inheritable=False)
            relay.device.close(relay.calls.values())
