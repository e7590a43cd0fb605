"""Long ranges, delivered in parts while their pieces still arrive."""

import pytest

from storjfs.crypto.grant import Grant
from storjfs.remote.errors import Rejected, Unavailable, Unreadable
from tests.remote.contract import content, put, upload
from tests.support.network import Network

PART = 100_000
DATA = content(6_000_000)  # four pieces hold it, so each comes in several messages


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("streaming") / "network", rs="4/6/8/10", nodes=10) as network:
        yield network


@pytest.fixture
def network(shared_network):
    yield shared_network
    shared_network.restore_nodes()


@pytest.fixture
def grant(network):
    return Grant.parse(network.grant)


@pytest.fixture
async def remote(open_remote):
    async with open_remote(segment_size=8 << 20) as remote:
        yield remote


async def read_parts(remote, info, parts, offset=0, length=None):
    length = info.size if length is None else length
    await remote.read_in_parts(info.key, info.version, offset, length, PART, lambda *part: parts.append(part))


def cut(data):
    return [(start, data[start : start + PART]) for start in range(0, len(data), PART)]


def in_order(parts):
    return sorted((start, bytes(data)) for start, data in parts)


def damage_late(piece):
    stored = bytearray(piece.path.read_bytes())
    stored[1_000_000] ^= 1
    piece.path.write_bytes(stored)


@pytest.mark.parametrize(("offset", "length"), [(0, 2_100_000), (12_345, 2_087_000), (1_048_570, 10), (5, 0)])
async def test_parts_span_segments_and_an_inline_tail(open_remote, offset, length):
    data, parts = content(2_100_000), []
    async with open_remote() as remote:
        await read_parts(remote, await upload(remote, b"f", data), parts, offset, length)
    assert in_order(parts) == cut(data[offset : offset + length])


async def test_a_range_beyond_the_object_delivers_nothing(remote):
    parts = []
    with pytest.raises(Rejected):
        await read_parts(remote, await put(remote, b"f", content(300_000)), parts, 1, 300_000)
    assert parts == []


async def test_the_first_parts_do_not_wait_for_the_last(open_remote, remote, network):
    info, parts = await put(remote, b"f", DATA), []
    network.stall_nodes(range(10), after_bytes=800_000)
    async with open_remote(timeout=1) as impatient:
        with pytest.raises(Unavailable):
            await read_parts(impatient, info, parts)
    assert 10 < len(parts) < 40
    assert in_order(parts) == cut(DATA)[: len(parts)]


async def test_a_spare_takes_over_from_a_node_that_stalls_in_mid_piece(open_remote, remote, network):
    info, parts = await put(remote, b"f", DATA), []
    [pieces] = network.pieces()
    by_number = sorted(pieces, key=lambda piece: piece.number)
    network.stall_nodes([piece.node for piece in by_number[:3]], after_bytes=600_000)
    async with open_remote() as unconnected:
        await read_parts(unconnected, info, parts)
    assert in_order(parts) == cut(DATA)


@pytest.mark.parametrize("left", [4, 6])
async def test_damage_in_mid_piece_is_mended_or_ends_the_parts(remote, network, left):
    info, parts = await put(remote, b"f", DATA), []
    [pieces] = network.pieces()
    by_number = sorted(pieces, key=lambda piece: piece.number)
    for piece in by_number[left:]:
        piece.remove()
    damage_late(by_number[0])
    if left == 4:
        with pytest.raises(Unreadable, match="damaged"):
            await read_parts(remote, info, parts)
    else:
        await read_parts(remote, info, parts)
    assert in_order(parts) == cut(DATA)[: 39 if left == 4 else None]
