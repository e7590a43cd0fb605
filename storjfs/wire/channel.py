"""Unary calls to one peer, the same over DRPC and gRPC."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from google.protobuf.message import DecodeError, Message

from storjfs.crypto.identity import Identity
from storjfs.wire.address import Address, UnixPath
from storjfs.wire.errors import DialError, TransportError
from storjfs.wire.pool import Pool
from storjfs.wire.watch import Watch

# An rpc's name is one of these and the method, as in METAINFO + "ListObjects".
METAINFO = "/metainfo.Metainfo/"
CHUNKED_MOVE = "/storjfs.move.ChunkedMove/"
PIECESTORE = "/piecestore.Piecestore/"

UnaryHandler = Callable[[bytes], Awaitable[bytes]]
_Response = TypeVar("_Response", bound=Message)


class Channel(Protocol):
    """Connects when needed, and again after a failure. Calls may run concurrently; the caller times them."""

    async def call(self, rpc: str, request: bytes, watch: Watch | None = None) -> bytes:
        """Fails only with RpcError. Either message holds at most 4 MiB."""

    def close(self) -> None: ...


class DrpcChannel:
    def __init__(self, address: Address, identity: Identity, max_connections: int) -> None:
        self._address = address
        self._pool = Pool(identity, max_connections)

    async def call(self, rpc: str, request: bytes, watch: Watch | None = None) -> bytes:
        return await self._pool.call(self._address, rpc, request, watch)

    def close(self) -> None:
        self._pool.close()


class LocalChannel:
    """To a gRPC socket's DRPC twin, where a call costs a fraction as much. Not every server has one."""

    def __init__(self, address: Address, socket: UnixPath, identity: Identity, max_connections: int) -> None:
        self._address = address
        self._twin = DrpcChannel(Address(address.node_id, socket.drpc_twin), identity, max_connections)
        self._grpc: Channel | None = None

    async def call(self, rpc: str, request: bytes, watch: Watch | None = None) -> bytes:
        with contextlib.suppress(DialError):
            return await self._twin.call(rpc, request, watch)
        self._grpc = self._grpc or _grpc_channel(self._address)
        return await self._grpc.call(rpc, request, watch)

    def close(self) -> None:
        self._twin.close()
        if self._grpc:
            self._grpc.close()


def open_channel(address: Address, identity: Identity, max_connections: int = 16) -> Channel:
    """Does no I/O. `identity` and `max_connections` matter to DRPC alone."""
    if not address.grpc:
        return DrpcChannel(address, identity, max_connections)
    if isinstance(address.endpoint, UnixPath):
        return LocalChannel(address, address.endpoint, identity, max_connections)
    return _grpc_channel(address)


def _grpc_channel(address: Address) -> Channel:
    from storjfs.wire.grpc_client import GrpcChannel  # importing grpc is slow and starts threads

    return GrpcChannel(address)


async def call(channel: Channel, rpc: str, request: Message, response_type: type[_Response]) -> _Response:
    return parse_answer(rpc, await channel.call(rpc, request.SerializeToString()), response_type)


def parse_answer(rpc: str, data: bytes, response_type: type[_Response]) -> _Response:
    try:
        return response_type.FromString(data)
    except DecodeError:
        raise TransportError(f"the answer to {rpc} is malformed") from None
