"""The DRPC server loop."""

import errno
import logging
import socket
from collections.abc import Awaitable, Callable, Mapping

import trio
from OpenSSL import SSL

from storjfs.crypto.identity import Identity
from storjfs.wire import frames, sockets, tls
from storjfs.wire.channel import UnaryHandler
from storjfs.wire.drpc import TLS_PREFIX, Connection, Stream
from storjfs.wire.errors import Code, RpcError, TransportError
from storjfs.wire.frames import Kind

log = logging.getLogger(__name__)

HANDSHAKE_SECONDS = 20
IDLE_SECONDS = 10 * 60
STREAM_SECONDS = 60 * 60

StreamHandler = Callable[[Stream], Awaitable[None]]


def unary(handler: UnaryHandler) -> StreamHandler:
    async def serve_call(stream: Stream) -> None:
        request = await stream.receive()
        if request is None:
            raise RpcError(Code.INVALID_ARGUMENT, "the call holds no request")
        await stream.send(await handler(request), last=True)

    return serve_call


async def serve(
    listener: socket.socket, identity: Identity, handlers: Mapping[str, StreamHandler], slots: trio.Semaphore
) -> None:
    """Serve until cancelled, then close `listener`. Each connection takes one of `slots`, or is refused."""
    context = None if listener.family == socket.AF_UNIX else tls.server_context(identity)

    async def serve_socket(sock: socket.socket) -> None:
        try:
            with trio.fail_after(HANDSHAKE_SECONDS):
                connection = await _accept(sockets.prepare(sock), context)
            await _serve_streams(connection, handlers)
        except (TransportError, OSError, trio.TooSlowError) as error:
            log.debug("a connection ended: %r", error)
        except Exception:
            log.exception("a connection failed")
        finally:
            sockets.close(sock)
            slots.release()

    try:
        async with trio.open_nursery() as nursery:
            while True:
                sock = await _next_socket(listener)
                try:
                    slots.acquire_nowait()
                except trio.WouldBlock:
                    sock.close()
                else:
                    nursery.start_soon(serve_socket, sock)
    finally:
        sockets.close(listener)


async def _next_socket(listener: socket.socket) -> socket.socket:
    while True:
        await trio.lowlevel.wait_readable(listener)
        try:
            return listener.accept()[0]
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS):
                log.warning("cannot accept a connection: %s", error.strerror)
                await trio.sleep(1)


async def _accept(sock: socket.socket, context: SSL.Context | None) -> Connection:
    if context is None:
        return Connection(sockets.PlainTransport(sock))
    prefix = b""
    while len(prefix) < len(TLS_PREFIX):
        await sockets.wait_readable(sock)
        more = sock.recv(len(TLS_PREFIX) - len(prefix))  # no further: the rest is OpenSSL's to read
        prefix += more
        if not more or not TLS_PREFIX.startswith(prefix):
            raise TransportError("the client does not speak DRPC over TLS")
    return Connection(await tls.handshake(sock, context, None))


async def _serve_streams(connection: Connection, handlers: Mapping[str, StreamHandler]) -> None:
    while connection.is_open:
        if not connection.packets:
            with trio.fail_after(IDLE_SECONDS):
                await connection.wait_for_packet()
        stream_id, kind, body = connection.packets.popleft()
        if kind is Kind.INVOKE and stream_id > connection.latest_stream:
            connection.latest_stream = stream_id
            with trio.fail_after(STREAM_SECONDS):
                await _serve_stream(
                    Stream(connection, stream_id), body[:200].decode(errors="replace"), handlers
                )


async def _serve_stream(stream: Stream, rpc: str, handlers: Mapping[str, StreamHandler]) -> None:
    try:
        if rpc not in handlers:
            raise RpcError(Code.UNKNOWN, f'protocol error: unknown rpc: "{rpc}"')
        await handlers[rpc](stream)
        await stream.close_send()
    except TransportError:
        raise
    except RpcError as error:
        await stream.end(Kind.ERROR, frames.encode_error(error))
    except Exception:
        log.exception("%s failed", rpc)
        await stream.end(Kind.ERROR, frames.encode_error(RpcError(Code.INTERNAL, "internal error")))
