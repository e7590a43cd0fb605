"""The daemon's side of the control socket."""

import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Any

import trio

from storjfs.daemon.control.protocol import PROTOCOL_VERSION, Message, SocketName, encode, peer_of
from storjfs.daemon.control.sockets import listen
from storjfs.messages.failure import Failure, as_failure

log = logging.getLogger(__name__)

MAX_REQUEST_SIZE = 64 << 10
PROGRESS_SECONDS = 0.5


class Reply:
    """What a request can send ahead of its result."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self._turn = trio.Lock()
        self.progress: Callable[[], Message] = dict

    async def send(self, message: Message) -> None:
        async with self._turn:
            await self._stream.send_all(encode(message))

    async def item(self, item: object) -> None:
        await self.send({"item": item})

    async def report_until(self, done: trio.Event) -> None:
        """Also how a request learns that its command was interrupted: the send fails."""
        while not done.is_set():
            with trio.move_on_after(PROGRESS_SECONDS) as pause:
                await done.wait()
            if pause.cancelled_caught:
                await self.send({"progress": self.progress()})


Handler = Callable[..., Awaitable[Any]]


class ControlServer:
    def __init__(self, handlers: dict[str, Handler], greeting: Callable[[], Message]) -> None:
        self._handlers = handlers
        self._greeting = greeting
        self._connections = 0

    async def serve(
        self, name: SocketName, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(each)) for each in listen(name)]
        task_status.started()
        await trio.serve_listeners(self._converse, listeners)

    async def wait_idle(self) -> None:
        while self._connections:
            await trio.sleep(0.01)

    async def _converse(self, stream: trio.SocketStream) -> None:
        _, uid = peer_of(stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if uid not in (0, os.geteuid()):
            return
        self._connections += 1
        try:
            await Reply(stream).send({"protocol": PROTOCOL_VERSION, **self._greeting()})
            async for request in _requests(stream):
                await self._answer(request, Reply(stream))
        except* trio.BrokenResourceError:
            pass  # the command was interrupted
        except* Exception:
            log.exception("a control connection failed")
        finally:
            self._connections -= 1

    async def _answer(self, request: bytes, reply: Reply) -> None:
        done = trio.Event()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(reply.report_until, done)
            try:
                handler, arguments = self._parse(request)
                outcome = {"result": await handler(reply, **arguments)}
            except trio.BrokenResourceError:
                raise
            except Exception as error:
                if not (failure := as_failure(error)):
                    log.exception("a control request failed")
                    failure = Failure(f"the daemon failed ({type(error).__name__}); its log has the details")
                outcome = {"error": failure.message}
            done.set()
        await reply.send(outcome)

    def _parse(self, line: bytes) -> tuple[Handler, Message]:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            request = json.loads(line)
            return self._handlers[request["command"]], dict(request["arguments"])
        raise Failure("the daemon does not know this request; unmount and mount again to restart it")


async def _requests(stream: trio.SocketStream) -> AsyncIterator[bytes]:
    unread = b""
    while len(unread) <= MAX_REQUEST_SIZE and (chunk := await stream.receive_some()):
        *lines, unread = (unread + chunk).split(b"\n")
        for line in lines:
            yield line
