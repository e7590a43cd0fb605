"""A gRPC channel for trio tasks."""

import contextlib
from typing import Any

import grpc
import trio

from storjfs.crypto.identity import TLS_HOST_NAME
from storjfs.wire import sockets, tls
from storjfs.wire.address import Address, HostPort
from storjfs.wire.errors import Code, DialError, RpcError, TransportError
from storjfs.wire.grpc_status import CODE_TRAILER, SIZE_OPTIONS
from storjfs.wire.pool import DIAL_SECONDS
from storjfs.wire.watch import Watch

_OPTIONS = [
    *SIZE_OPTIONS,
    ("grpc.enable_http_proxy", False),
    ("grpc.enable_retries", False),
    ("grpc.use_local_subchannel_pool", True),  # so that a new channel does not inherit a reconnection delay
]


class GrpcChannel:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._connecting = trio.Lock()
        self._channel: grpc.Channel | None = None
        self._resources = contextlib.ExitStack()
        self._doubted = contextlib.ExitStack()  # the previous channel, on which calls may yet be answered

    async def call(self, rpc: str, request: bytes, watch: Watch | None = None) -> bytes:
        await trio.lowlevel.checkpoint_if_cancelled()
        reused = self._channel is not None
        channel = self._channel or await self._connect()
        if watch and isinstance(self._address.endpoint, HostPort):
            watch.reused, watch.doubt = reused, lambda: self._doubt(channel)
        method: Any = channel.unary_unary(rpc)
        future = method.future(request)
        done, token = trio.Event(), trio.lowlevel.current_trio_token()

        def wake(_: object) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(done.set)

        future.add_done_callback(wake)
        try:
            await done.wait()
        finally:
            future.cancel()
        if future.code() is grpc.StatusCode.OK:
            response: bytes = future.result()
            return response
        error = self._error(future.code(), future.details() or "", dict(future.trailing_metadata() or ()))
        if isinstance(error, TransportError) and channel is self._channel:
            self.close()
        raise error

    def close(self) -> None:
        self._channel = None
        self._resources.close()
        self._doubted.close()

    def _doubt(self, channel: grpc.Channel) -> None:
        if channel is self._channel:
            self._doubted.close()
            self._channel, self._doubted = None, self._resources.pop_all()

    def _error(self, status: grpc.StatusCode, text: str, trailers: dict[str, str]) -> RpcError:
        code = trailers.get(CODE_TRAILER, "")
        if code.isdecimal() and len(code) <= 20:
            return RpcError(int(code), text)
        if status in (grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.RESOURCE_EXHAUSTED):
            return RpcError(Code[status.name], text)
        return TransportError(f"the connection to {self._address.endpoint} was lost: {text}")

    async def _connect(self) -> grpc.Channel:
        async with self._connecting:
            if self._channel is None:
                with trio.move_on_after(DIAL_SECONDS):
                    self._channel = self._resources.enter_context(await self._open())
            if self._channel is None:
                raise DialError(
                    f"cannot connect to {self._address.endpoint}: no answer in {DIAL_SECONDS} seconds"
                )
            return self._channel

    async def _open(self) -> grpc.Channel:
        """Look first: gRPC cannot check a node ID, but it can trust an authority that we checked."""
        endpoint = self._address.endpoint
        sock = await sockets.connect(endpoint)
        try:
            if not isinstance(endpoint, HostPort):
                path = self._resources.enter_context(sockets.short_path(endpoint))
                return grpc.insecure_channel(f"unix:{path}", _OPTIONS)
            probe = await tls.handshake(sock, tls.client_context(None, [b"h2"]), self._address.node_id)
        except tls.NotTls as error:
            if isinstance(endpoint, HostPort) and endpoint.is_loopback:
                return grpc.insecure_channel(f"dns:///{endpoint}", _OPTIONS)
            raise DialError(f"cannot connect to {endpoint}: {error}") from None
        finally:
            sockets.close(sock)
        credentials = grpc.ssl_channel_credentials(root_certificates=probe.peer.chain_pem()[1])
        options = [*_OPTIONS, ("grpc.ssl_target_name_override", TLS_HOST_NAME)]
        return grpc.secure_channel(f"dns:///{endpoint}", credentials, options)
