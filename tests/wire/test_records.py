import socket

import pytest

from storjfs.crypto.identity import Identity
from storjfs.wire import records, sockets, tls
from storjfs.wire.errors import TransportError
from tests.remote.contract import content, gather


@pytest.fixture(params=["direct", "recv alone"])
def connect(request, monkeypatch):
    """Gives a client, a server, and the server's socket."""
    if request.param == "recv alone":
        monkeypatch.setattr(records, "_ssl_read", None)
    identity, pairs = Identity.generate(), []

    async def connect():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            ends = socket.create_connection(listener.getsockname()), listener.accept()[0]
        pairs.append([sockets.prepare(each) for each in ends])
        ours, theirs = pairs[-1]
        client, server = await gather(
            tls.handshake(ours, tls.client_context(identity), identity.public.node_id),
            tls.handshake(theirs, tls.server_context(identity), None),
        )
        return client, server, theirs

    yield connect
    for pair in pairs:
        for each in pair:
            each.close()


async def receive(transport, size):
    gulps = []
    while sum(map(len, gulps)) < size:
        await transport.wait_readable()
        gulps.append(transport.receive_nowait())
    return gulps


async def test_bytes_arrive_whole_in_bounded_gulps(connect):
    (client, server, _), data = await connect(), content(3_000_000)
    _, gulps = await gather(server.send([data]), receive(client, len(data)))
    assert b"".join(gulps) == data
    assert max(map(len, gulps)) <= sockets.RECEIVE_SIZE
    assert client.receive_nowait() == b""


@pytest.mark.parametrize("before", [b"", b"sound"])
async def test_a_forged_record_ends_its_connection_and_no_other(connect, before):
    (client, server, raw), (other, other_server, _) = await connect(), await connect()
    if before:
        await server.send([before])
    raw.send(b"\x17\x03\x03\x00\x20" + bytes(32))
    assert b"".join(await receive(client, len(before))) == before
    with pytest.raises(TransportError):
        await receive(client, 1)
    assert other.receive_nowait() == b""
    await other_server.send([b"fine"])
    assert await receive(other, 4) == [b"fine"]


@pytest.mark.parametrize("connect", ["direct"], indirect=True)
async def test_the_installed_pyopenssl_allows_direct_reads(connect):
    client, server, _ = await connect()
    await server.send([b"abc"])
    await client.wait_readable()
    assert records.read_records(client._connection) == b"abc"
