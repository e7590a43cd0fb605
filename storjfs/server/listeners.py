"""The sockets that a server listens on, and the addresses that it gives out for them."""

import contextlib
import errno
import ipaddress
import logging
import os
import socket
from collections.abc import Mapping
from typing import NamedTuple

from storjfs.server.errors import SetupError
from storjfs.server.project import Project
from storjfs.wire import sockets
from storjfs.wire.address import Address, Endpoint, HostPort, UnixPath
from storjfs.wire.channel import UnaryHandler

log = logging.getLogger(__name__)


class Listener(NamedTuple):
    socket: socket.socket
    endpoint: Endpoint  # as clients should dial it


class Listeners:
    """A port that the system chose is remembered, and used again while it is free."""

    def __init__(
        self,
        project: Project,
        listen: HostPort | None,
        advertise: str | None,
        stack: contextlib.AsyncExitStack,
    ) -> None:
        self._project = project
        self._listen = listen
        self._advertise = advertise
        self._stack = stack

    def for_satellite(self, grpc: Endpoint | None) -> Listener:
        if self._listen is None:
            assert isinstance(grpc, UnixPath)
            return Listener(self._open([grpc.drpc_twin]), grpc.drpc_twin)
        return self._open_tcp(self._listen.host, self._ports(self._listen.port, "satellite"), "satellite")

    def for_node(self, number: int, grpc: Endpoint | None) -> Listener:
        if self._listen is None:
            assert isinstance(grpc, UnixPath)
            endpoint = UnixPath(os.path.join(os.path.dirname(grpc.path), f"node-{number}.sock"))
            return Listener(self._open([endpoint]), endpoint)
        # The ports after the satellite's, so that one firewall rule covers them all.
        wish = self._listen.port + 1 + number if self._listen.port else 0
        reserved = grpc.port if isinstance(grpc, HostPort) else None
        if reserved and self._listen.port < reserved <= wish:
            wish += 1
        choices = (wish, self._project.get(f"node {number} port") or 0)
        ports = [port for port in choices if 0 < port <= 65535 and port != reserved]
        listener = self._open_tcp(self._listen.host, [*ports, 0], f"node {number}")
        if wish and listener.socket.getsockname()[1] != wish:
            log.warning("port %d is taken, so node %d listens on %s", wish, number, listener.endpoint)
        return listener

    async def start_grpc(self, endpoint: Endpoint, handlers: Mapping[str, UnaryHandler]) -> Address:
        from storjfs.wire.grpc_server import serve_grpc  # importing grpc is slow and starts threads

        identity, public = self._project.identity, endpoint
        if isinstance(endpoint, HostPort):
            probe = self._open_tcp(endpoint.host, self._ports(endpoint.port, "grpc"), "grpc")
            endpoint, public = HostPort(endpoint.host, probe.socket.getsockname()[1]), probe.endpoint
            probe.socket.close()
        needs_tls = any(isinstance(each, HostPort) and not each.is_loopback for each in (endpoint, public))
        try:
            await self._stack.enter_async_context(
                serve_grpc(endpoint, handlers, identity if needs_tls else None)
            )
        except OSError as error:
            raise _cannot_listen(endpoint, error) from None
        return Address(identity.node_id, public, grpc=True)

    def _ports(self, asked: int, name: str) -> list[int]:
        return [asked] if asked else [self._project.get(f"{name} port") or 0, 0]

    def _open_tcp(self, host: str, ports: list[int], name: str) -> Listener:
        sock = self._open([HostPort(host, port) for port in ports])
        bound, port = sock.getsockname()[:2]
        self._project.set(f"{name} port", port)
        if ipaddress.ip_address(bound).is_unspecified:
            host = "127.0.0.1"
        return Listener(sock, HostPort(self._advertise or host, port))

    def _open(self, choices: list[Endpoint]) -> socket.socket:
        for endpoint in choices[:-1]:
            with contextlib.suppress(OSError):
                return self._stack.enter_context(sockets.listen(endpoint))
        try:
            return self._stack.enter_context(sockets.listen(choices[-1]))
        except OSError as error:
            raise _cannot_listen(choices[-1], error) from None
        except UnicodeError:
            raise SetupError(f"cannot listen on {choices[-1]}: that is not a host name") from None


def _cannot_listen(endpoint: Endpoint, error: OSError) -> SetupError:
    reason = {
        errno.EADDRINUSE: "another program listens there; stop it or choose another port",
        errno.EADDRNOTAVAIL: "this machine has no such address; to name a public one, use --advertise",
        errno.EACCES: "permission denied; choose a port above 1023",
    }.get(error.errno or 0, error.strerror)
    return SetupError(f"cannot listen on {endpoint}: {reason}")
