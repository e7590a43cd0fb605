"""Nodes that lose pieces, corrupt them, stall and die, at Storj's own scheme."""

import os
import random

import pytest
import trio

from storjfs.crypto.erasure import find_corrupt
from storjfs.crypto.grant import Grant
from storjfs.remote.errors import Unavailable, Unreadable
from storjfs.remote.storj import referee, segment_decode
from storjfs.remote.storj.segment_upload import shortfall
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.remote.contract import content, gather, listing, put, read_all, upload
from tests.support.network import Network

DATA = content(300_000)
PIECE_SIZE = 42 * 256


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("nodes") / "network", rs="29/35/80/110", nodes=120) as network:
        yield network


@pytest.fixture
def network(shared_network):
    yield shared_network
    shared_network.restore_nodes()


@pytest.fixture
def grant(network):
    return Grant.parse(network.grant)


@pytest.fixture
async def stored(remote, network):
    """An object, and its pieces in order of their numbers."""
    info = await put(remote, b"f", DATA)
    [pieces] = network.pieces()
    return info, sorted(pieces, key=lambda piece: piece.number)


def keep_only(pieces, count):
    kept = sorted(random.Random(count).sample(pieces, count), key=lambda piece: piece.number)
    for piece in set(pieces) - set(kept):
        piece.remove()
    return kept


async def test_29_pieces_are_enough_and_28_are_not(remote, stored):
    info, pieces = stored
    kept = keep_only(pieces, 29)
    assert await read_all(remote, info) == DATA
    kept[0].remove()
    with pytest.raises(Unreadable, match="28 of the 29"):
        await read_all(remote, info)


@pytest.mark.parametrize(("left", "corrupt"), [(30, 1), (31, 1), (39, 4)])
async def test_corrupt_pieces_among_those_fetched_are_outvoted(remote, stored, left, corrupt):
    info, pieces = stored
    for piece in random.Random(left).sample(keep_only(pieces, left)[:29], corrupt):
        piece.corrupt()
    for _ in range(3):
        assert await read_all(remote, info) == DATA


async def test_a_sound_piece_is_not_dropped_on_a_wrong_vote(remote, stored, monkeypatch):
    info, pieces = stored
    kept = keep_only(pieces, 33)
    for piece in kept[:2]:
        piece.corrupt()

    def wrong_with_few_spares(required, fetched):
        return find_corrupt(required, fetched) if len(fetched) == 33 else {kept[2].number}

    monkeypatch.setattr(segment_decode, "find_corrupt", wrong_with_few_spares)
    assert await read_all(remote, info) == DATA


async def test_a_quarter_of_all_pieces_may_be_corrupt(remote, stored):
    info, pieces = stored
    for piece in pieces[::4]:
        piece.corrupt()
    assert await read_all(remote, info) == DATA


async def test_a_corrupt_piece_with_none_to_spare_gives_no_bytes(remote, stored):
    info, pieces = stored
    keep_only(pieces, 29)[5].corrupt()
    with pytest.raises(Unreadable, match="damaged"):
        await read_all(remote, info)


@pytest.mark.parametrize("stalled", [8, 51])
async def test_a_read_gets_past_stalled_nodes(open_remote, stored, network, stalled):
    info, pieces = stored
    network.stall_nodes([piece.node for piece in pieces[:stalled]], after_bytes=1000)
    async with open_remote(timeout=6) as remote:
        assert await read_all(remote, info) == DATA


async def test_a_read_gets_past_nodes_that_die_in_mid_piece(remote, stored, network):
    info, pieces = stored
    doomed = [piece.node for piece in pieces[:45]]
    network.stall_nodes(doomed, after_bytes=1000)

    async def kill_once_reading():
        while not remote.traffic.bytes_fetched:
            await trio.sleep(0.005)
        network.kill_nodes(doomed)

    assert await gather(read_all(remote, info), kill_once_reading()) == [DATA, None]


@pytest.mark.parametrize("fault", ["stall_nodes", "kill_nodes"])
async def test_without_nodes_calls_end_and_later_ones_work(open_remote, stored, network, fault):
    info, _ = stored
    getattr(network, fault)(range(network.nodes))
    async with open_remote(timeout=1, sockets=200) as remote:
        calls = [read_all(remote, info) for _ in range(3)] + [put(remote, b"%d" % n, DATA) for n in range(2)]
        assert {isinstance(error, Unavailable) for error in await gather(*calls)} == {True}
        assert (await listing(remote), network.pending_uploads()) == (({b"f": info}, []), 0)
    network.restore_nodes()
    async with open_remote() as remote:
        assert await read_all(remote, info) == DATA


@pytest.mark.parametrize(("fault", "count"), [("stall_nodes", 12), ("kill_nodes", 30), ("kill_nodes", 38)])
async def test_a_write_gets_past_bad_nodes(remote, network, fault, count):
    getattr(network, fault)(range(count))
    info = await put(remote, b"f", DATA)
    [pieces] = network.pieces()
    assert len(pieces) >= 80
    assert await read_all(remote, info) == DATA


@pytest.mark.parametrize(("store", "size"), [(put, 300_000), (upload, 300_000), (put, 1_000_000)])
async def test_a_write_gets_past_forged_receipts(remote, network, store, size):
    network.forge_receipts(range(20))
    info = await store(remote, b"f", content(size))
    [pieces] = network.pieces()
    assert len(pieces) >= 80 and min(piece.node for piece in pieces) >= 20
    assert await read_all(remote, info) == content(size)
    assert network.pending_uploads() == 0
    # Only a small segment is sent on trust, and so twice.
    assert remote.traffic.by_call["BeginSegment"] == (2 if size == 300_000 else 1)


async def test_only_the_pieces_needed_are_moved_while_no_node_lags(remote, monkeypatch):
    monkeypatch.setattr(referee, "_JITTER_SECONDS", 60)  # so that a busy machine does not look like lag
    assert await read_all(remote, await put(remote, b"f", DATA)) == DATA
    assert remote.traffic.bytes_sent == 80 * PIECE_SIZE
    assert remote.traffic.bytes_fetched == 29 * (PIECE_SIZE - 256)  # the last stripe is padding


async def test_a_node_that_failed_is_left_alone(remote, network):
    network.kill_nodes(range(12))
    for key in (b"a", b"b", b"c", b"d"):
        await put(remote, key, DATA)
    network.restore_nodes()
    await put(remote, b"e", DATA)
    assert sum(piece.node < 12 for piece in network.pieces()[-1]) < 3  # 8 if chosen blindly


async def test_sockets_stay_within_their_budget(open_remote):
    def sockets():
        return sum("socket" in link for link in map(readlink, os.listdir("/proc/self/fd")))

    def readlink(descriptor):
        try:
            return os.readlink(f"/proc/self/fd/{descriptor}")
        except OSError:
            return ""

    async def round_trip(key):
        assert await read_all(remote, await put(remote, key, DATA)) == DATA
        counts.append(sockets())

    before, counts = sockets(), []
    async with open_remote(sockets=64) as remote:
        assert await gather(*(round_trip(b"%d" % number) for number in range(3))) == [None] * 3
    assert max(counts) <= before + 64 + 4  # the two transfer loops wake themselves through a socket pair each
    assert sockets() <= before


async def test_a_cancelled_put_leaves_nothing(remote, network):
    network.stall_nodes(range(network.nodes))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(put, remote, b"f", DATA, {"by": "us"})
        while not remote.traffic.bytes_sent:
            await trio.sleep(0.005)
        assert [pending.metadata for pending in await remote.pending_uploads(b"f")] == [{"by": "us"}]
        nursery.cancel_scope.cancel()
    assert network.pending_uploads() == 0


def test_placement_rules_can_ask_for_more_pieces():
    def stored(*regions):
        return [pb.AddressedOrderLimit(tags={"region": region}) for region in regions]

    rules = pb.CohortRequirements()
    rules.all.requirements.add().literal.value = 4
    without_one_region = rules.all.requirements.add().withhold
    without_one_region.tag_key, without_one_region.amount = "region", 1
    without_one_region.child.literal.value = 2
    assert shortfall(rules, stored(b"a", b"a", b"b")) == 1
    assert shortfall(rules, stored(b"a", b"a", b"a", b"a")) == 2
    assert shortfall(rules, stored(b"a", b"a", b"b", b"c")) == 0


async def test_a_bandwidth_limit_moves_the_same_bytes_in_small_steps(open_remote):
    data = content(1_000_000)
    async with open_remote(bwlimit=1_500_000) as remote:
        assert await read_all(remote, await put(remote, b"f", data)) == data
