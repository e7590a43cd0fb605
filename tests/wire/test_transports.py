"""Clients against servers, over real sockets."""

import contextlib
import os

import pytest
import trio

from storjfs.crypto.identity import Identity
from storjfs.wire import drpc_server, sockets
from storjfs.wire.address import Address, HostPort, UnixPath
from storjfs.wire.channel import open_channel
from storjfs.wire.errors import Code, DialError, RpcError, TransportError, WrongPeer
from storjfs.wire.frames import MAX_PACKET_SIZE
from storjfs.wire.grpc_server import serve_grpc
from storjfs.wire.pool import Pool

SERVER, CLIENT = Identity.generate(), Identity.generate()
ANY_PORT = HostPort("127.0.0.1", 0)
MIB = 1024 * 1024


async def echo(request):
    return request


async def fail(request):
    raise RpcError(int(request), "refused: naïve")


async def crash(request):
    raise ZeroDivisionError("a secret")


async def hang(request):
    await trio.sleep_forever()


UNARY = {f"/test.Test/{handler.__name__}": handler for handler in (echo, fail, crash, hang)}


@contextlib.asynccontextmanager
async def drpc(handlers, endpoint=ANY_PORT, slots=100):
    listener = sockets.listen(endpoint)
    if isinstance(endpoint, HostPort):
        endpoint = HostPort(*listener.getsockname())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(drpc_server.serve, listener, SERVER, handlers, trio.Semaphore(slots))
        yield Address(SERVER.node_id, endpoint)
        nursery.cancel_scope.cancel()


@contextlib.asynccontextmanager
async def unary_server(kind, endpoint):
    if kind.startswith("drpc"):
        async with drpc(
            {rpc: drpc_server.unary(handler) for rpc, handler in UNARY.items()}, endpoint
        ) as address:
            yield address
        return
    async with serve_grpc(endpoint, UNARY, SERVER if kind == "grpc-tls" else None) as port:
        bound = HostPort(endpoint.host, port) if isinstance(endpoint, HostPort) else endpoint
        yield Address(SERVER.node_id, bound, grpc=True)


@pytest.fixture(params=["drpc", "drpc-unix", "grpc", "grpc-tls", "grpc-unix"])
def place(request, tmp_path):
    deep = tmp_path / ("long name " * 20)
    deep.mkdir()
    return request.param, UnixPath(str(deep / "socket")) if "unix" in request.param else ANY_PORT


async def test_calls_answer_and_fail_alike_on_every_transport(place):
    async with unary_server(*place) as address:
        with contextlib.closing(open_channel(address, CLIENT)) as channel:
            for size in (0, 1, 100_000, MAX_PACKET_SIZE):
                data = os.urandom(size)
                assert await channel.call("/test.Test/echo", data) == data
            for code in (0, 2, 5, 14, 17, 10021):
                with pytest.raises(RpcError) as caught:
                    await channel.call("/test.Test/fail", str(code).encode())
                assert (type(caught.value), caught.value.code, caught.value.text) == (
                    RpcError,
                    code,
                    "refused: naïve",
                )
            for rpc, request, codes in [
                ("crash", b"", {Code.INTERNAL}),
                ("missing", b"", {Code.UNKNOWN, Code.UNIMPLEMENTED}),
                ("echo", bytes(MAX_PACKET_SIZE + 1), {Code.RESOURCE_EXHAUSTED}),
            ]:
                with pytest.raises(RpcError) as caught:
                    await channel.call(f"/test.Test/{rpc}", request)
                assert caught.value.code in codes
                assert "secret" not in caught.value.text
            with trio.move_on_after(0.05):
                await channel.call("/test.Test/hang", b"")
            assert await channel.call("/test.Test/echo", b"still here") == b"still here"


async def test_a_channel_outlives_its_server(place):
    async with unary_server(*place) as address:
        channel = open_channel(address, CLIENT)
        await channel.call("/test.Test/echo", b"")
    with contextlib.closing(channel):
        with pytest.raises(TransportError):
            await channel.call("/test.Test/echo", b"")
        with pytest.raises(DialError, match="cannot connect to"):
            await channel.call("/test.Test/echo", b"")
        async with unary_server(place[0], address.endpoint):
            assert await channel.call("/test.Test/echo", b"back") == b"back"


@pytest.mark.parametrize("kind", ["drpc", "grpc-tls"])
async def test_a_server_with_another_id_is_refused(kind):
    async with unary_server(kind, ANY_PORT) as address:
        channel = open_channel(Address(CLIENT.node_id, address.endpoint, address.grpc), CLIENT)
        with pytest.raises(WrongPeer):
            await channel.call("/test.Test/echo", b"an API key")


async def test_each_side_learns_the_others_identity():
    async def whoami(stream):
        await stream.receive()
        await stream.send(stream.peer.node_id)

    async with drpc({"whoami": whoami}) as address, Pool(CLIENT, 1).stream(address, "whoami") as stream:
        await stream.send(b"")
        assert await stream.receive() == CLIENT.node_id
        assert await stream.receive() is None
        assert stream.peer.node_id == SERVER.node_id


async def test_an_uploader_notices_a_refusal_and_frees_its_place_in_the_pool():
    async def refuse(stream):
        raise RpcError(Code.PERMISSION_DENIED, "no")

    async with drpc({"refuse": refuse, "echo": drpc_server.unary(echo)}) as address:
        pool = Pool(CLIENT, 1)
        with pytest.raises(RpcError, match="no"):
            async with pool.stream(address, "refuse") as stream:
                for _ in range(1000):
                    await stream.send(bytes(MIB))
        assert await pool.call(address, "echo", b"x") == b"x"


async def test_late_messages_of_an_abandoned_stream_do_not_reach_the_next():
    endings = []

    async def flood(stream):
        await stream.receive()
        try:
            while True:
                await stream.send(bytes(100_000))
        except RpcError as error:
            endings.append(error.code)

    async with drpc({"flood": flood, "echo": drpc_server.unary(echo)}, slots=1) as address:
        pool = Pool(CLIENT, 1)
        with trio.CancelScope() as scope:
            async with pool.stream(address, "flood") as stream:
                await stream.send(b"")
                await stream.receive()
                scope.cancel()
                await stream.receive()
        assert await pool.call(address, "echo", b"x") == b"x"
    assert endings == [Code.CANCELED]


async def test_the_pool_keeps_to_its_bound_across_peers():
    pool, seen = Pool(CLIENT, 3), []

    async def count(request):
        seen.append(pool.open_connections)
        return request

    handlers = {"count": drpc_server.unary(count)}
    async with drpc(handlers) as first, drpc(handlers) as second, trio.open_nursery() as nursery:
        for address in [first] * 10 + [second] * 10:
            nursery.start_soon(pool.call, address, "count", b"")
    assert (len(seen), max(seen)) == (20, 3)
    pool.close()
    assert pool.open_connections == 0


async def test_a_client_of_another_protocol_is_dropped():
    async with drpc({"echo": drpc_server.unary(echo)}) as address:
        async with await trio.open_tcp_stream("127.0.0.1", address.endpoint.port) as stranger:
            await stranger.send_all(b"GET / HT")
            assert await stranger.receive_some() == b""
        assert await Pool(CLIENT, 1).call(address, "echo", b"x") == b"x"


@pytest.mark.parametrize("streams", [1, 3])
async def test_a_postponed_close_still_reaches_the_server(streams):
    async def until_closed(stream):
        await stream.send(await stream.receive())
        await ended.send(await stream.receive())  # a stream that was displaced would raise here

    ended, endings = trio.open_memory_channel(streams)
    async with drpc({"rpc": until_closed}) as address, trio.open_nursery() as nursery:
        pool = Pool(CLIENT, 1)
        nursery.start_soon(pool.send_closes_later)
        for _ in range(streams):
            async with pool.stream(address, "rpc") as stream:
                await stream.send(b"ping")
                assert await stream.receive() == b"ping"
        with trio.fail_after(30):
            assert [await endings.receive() for _ in range(streams)] == [None] * streams
        nursery.cancel_scope.cancel()
