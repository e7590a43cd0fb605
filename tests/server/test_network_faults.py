"""The faults that other tests rely on do what tests/support/network.py says."""

import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.wire.address import Address
from storjfs.wire.channel import METAINFO, PIECESTORE
from storjfs.wire.errors import Code, DialError, TransportError
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest, PieceDownloadResponse
from tests.server.client import node_address, order, refused, run


def test_a_dropped_reply_follows_the_effect_and_a_failed_call_has_none(own_network, own_client):
    own_network.drop_reply("CommitObject")
    with pytest.raises(TransportError):
        own_client.put(b"a")
    own_network.fail_call("CommitObject", Code.INTERNAL, "injected", after=1)
    own_client.put(b"b")
    with refused(Code.INTERNAL, "injected"):
        own_client.put(b"c")
    assert (own_client.listed(), own_network.pending_uploads()) == ([b"a", b"b"], 1)
    own_network.expire_pending_uploads()
    assert own_network.pending_uploads() == 0


def test_a_frozen_satellite_answers_nothing(own_network, own_client):
    async def ask(pool):
        with trio.move_on_after(0.2) as waited:
            await pool.call(
                Address.parse(Grant.parse(own_network.grant).satellite_address), METAINFO + "ProjectInfo", b""
            )
        return waited.cancelled_caught

    own_network.freeze_satellite()
    assert run(ask)
    own_network.thaw_satellite()
    assert own_client.listed() == []


def test_nodes_stall_die_and_come_back(own_network, own_client):
    own_client.put(b"a", b"x" * 1000, remote=True)
    download = own_client.call("DownloadObject", key=b"a", desired_nodes=4).segment_download[0]
    addressed = download.addressed_limits[0]
    request = PieceDownloadRequest(
        limit=addressed.limit,
        order=order(addressed.limit, download.private_key, 1000),
        chunk={"chunk_size": 1000},
    )

    async def read_until_killed(pool):
        async with pool.stream(node_address(addressed), PIECESTORE + "Download") as stream:
            await stream.send(request.SerializeToString())
            assert len(PieceDownloadResponse.FromString(await stream.receive()).chunk.data) == 300
            own_network.kill_nodes(range(4))
            with pytest.raises(TransportError):
                await stream.receive()

    own_network.stall_nodes(range(4), after_bytes=300)
    run(read_until_killed)
    with pytest.raises(DialError):
        own_client.read_pieces(b"a", 1)
    own_network.restore_nodes()
    own_network.pieces()[0][1].corrupt()
    assert own_client.read_pieces(b"a", 1) == [b"x", b"\x87", b"x", b"x"]
    counters = own_network.counters()
    assert (counters.piece_bytes_in, counters.piece_bytes_out) == (4 * 1024, 304)
