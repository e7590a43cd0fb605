"""Non-blocking sockets under trio, and the byte transport that DRPC runs on."""

import contextlib
import os
import select
import socket
from collections.abc import Iterator, Sequence
from typing import Protocol

import trio

from storjfs.crypto.identity import PeerIdentity
from storjfs.wire.address import Endpoint, HostPort, UnixPath
from storjfs.wire.errors import DialError, TransportError
from storjfs.wire.frames import Buffer

RECEIVE_SIZE = 512 * 1024
_TCP_NOTSENT_LOWAT = 25  # a Python built on old headers, as conda's is, lacks the name
_UNSENT_SIZE = 16 * 1024  # as trio sets it on its own connections
_UNIX_BUFFER_SIZE = 4 * 1024 * 1024  # the kernel lowers it to what it allows


class Transport(Protocol):
    """One task may send while another receives. Failures and the end of the stream raise TransportError."""

    @property
    def peer(self) -> PeerIdentity | None:
        """None on a Unix socket."""

    async def send(self, parts: Sequence[Buffer]) -> None:
        """Yields to other tasks only if it must wait. If cancelled, the transport is of no further use."""

    def receive_nowait(self) -> bytes:
        """What has arrived, up to about RECEIVE_SIZE bytes."""

    async def wait_readable(self) -> None: ...

    def is_quiet(self) -> bool:
        """Whether the socket holds neither bytes nor its end. Far cheaper than trying to receive."""

    def close(self) -> None: ...


class PlainTransport:
    peer: PeerIdentity | None = None

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock

    async def send(self, parts: Sequence[Buffer]) -> None:
        pending = [memoryview(part).cast("B") for part in parts if len(part)]
        while pending:
            try:
                sent = self._socket.sendmsg(pending, (), socket.MSG_NOSIGNAL)
            except BlockingIOError:
                await wait_writable(self._socket)
                continue
            except OSError as error:
                raise connection_lost(error) from None
            while pending and sent >= len(pending[0]):
                sent -= len(pending.pop(0))
            if sent:
                pending[0] = pending[0][sent:]

    def receive_nowait(self) -> bytes:
        try:
            data = self._socket.recv(RECEIVE_SIZE)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise connection_lost(error) from None
        if not data:
            raise TransportError("the peer closed the connection")
        return data

    async def wait_readable(self) -> None:
        await wait_readable(self._socket)

    def is_quiet(self) -> bool:
        return is_quiet(self._socket)

    def close(self) -> None:
        close(self._socket)


def connection_lost(error: OSError) -> TransportError:
    return TransportError(f"the connection was lost: {error.strerror}")


async def wait_readable(sock: socket.socket) -> None:
    try:
        await trio.lowlevel.wait_readable(_descriptor(sock))
    except trio.ClosedResourceError:
        raise TransportError("the connection is closed") from None


async def wait_writable(sock: socket.socket) -> None:
    try:
        await trio.lowlevel.wait_writable(_descriptor(sock))
    except trio.ClosedResourceError:
        raise TransportError("the connection is closed") from None


def is_quiet(sock: socket.socket) -> bool:
    if sock.fileno() < 0:
        return False
    poll = select.poll()
    poll.register(sock, select.POLLIN)
    return not poll.poll(0)


def _descriptor(sock: socket.socket) -> int:
    if sock.fileno() < 0:
        raise trio.ClosedResourceError
    return sock.fileno()


def close(sock: socket.socket) -> None:
    if sock.fileno() >= 0:
        trio.lowlevel.notify_closing(sock)
        sock.close()


def prepare(sock: socket.socket) -> socket.socket:
    sock.setblocking(False)
    if sock.family == socket.AF_UNIX:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UNIX_BUFFER_SIZE)
    else:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
    return sock


@contextlib.contextmanager
def short_path(endpoint: UnixPath) -> Iterator[str]:
    """A name for the socket that fits the kernel's 108 bytes, however deep its folder lies."""
    folder, name = os.path.split(endpoint.path)
    descriptor = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


async def connect(endpoint: Endpoint) -> socket.socket:
    try:
        if isinstance(endpoint, HostPort) and (family := _numeric_family(endpoint.host)):
            return await _connect_directly(family, endpoint)
        if isinstance(endpoint, HostPort):
            stream = await trio.open_tcp_stream(endpoint.host, endpoint.port)
        else:
            with short_path(endpoint) as path:
                stream = await trio.open_unix_socket(path)
        return prepare(socket.socket(fileno=stream.socket.detach()))
    except (OSError, UnicodeError) as error:
        raise DialError(f"cannot connect to {endpoint}: {_reason(error)}") from None


def _numeric_family(host: str) -> socket.AddressFamily | None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.inet_pton(family, host)
    except OSError:
        return None
    return family


async def _connect_directly(family: socket.AddressFamily, endpoint: HostPort) -> socket.socket:
    """Nodes have numeric addresses, and trio's race among those of a name costs a fifth of a dial."""
    await trio.lowlevel.checkpoint_if_cancelled()
    sock = socket.socket(family)
    try:
        prepare(sock).setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_SIZE)
        with contextlib.suppress(BlockingIOError):
            sock.connect((endpoint.host, endpoint.port))
        await trio.lowlevel.wait_writable(sock)
        if number := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(number, os.strerror(number))
    except BaseException:
        close(sock)
        raise
    return sock


def _reason(error: BaseException) -> str:
    """trio wraps the failure of each address that it tried."""
    if isinstance(error, BaseExceptionGroup):
        return _reason(error.exceptions[0])
    if isinstance(error.__cause__, BaseExceptionGroup):
        return _reason(error.__cause__)
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return getattr(error, "strerror", None) or str(error)


def listen(endpoint: Endpoint) -> socket.socket:
    """Raises OSError. A Unix socket's stale file is replaced, so the caller must own its folder."""
    if isinstance(endpoint, HostPort):
        family, _, _, _, address = socket.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)[
            0
        ]
        everywhere = address[0] == "::"
        sock = socket.create_server(address, family=family, backlog=1024, dualstack_ipv6=everywhere)
    else:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(endpoint.path)
        with short_path(endpoint) as path:
            sock = socket.create_server(path, family=socket.AF_UNIX, backlog=1024)
    sock.setblocking(False)
    return sock
