"""Uploads through a slow uplink with a router's queue, which the kernel plays in a network namespace."""

import pytest
import trio

from benchmarks.shaper import Shaper
from storjfs.crypto.grant import Grant
from tests.remote.contract import content, gather, listing, put, read_all
from tests.support.namespaces import needs_root, private_network
from tests.support.network import Network

pytestmark = needs_root

TIMEOUT = 6  # shorter than any of these uploads


@pytest.fixture(scope="module")
def shaper():
    with private_network():
        yield Shaper()


@pytest.fixture(scope="module")
def network(shaper, tmp_path_factory):
    with Network(tmp_path_factory.mktemp("slow") / "network", rs="29/35/80/110") as network:
        yield network


@pytest.fixture
def grant(network):
    return Grant.parse(network.grant)


@pytest.fixture
async def remote(open_remote, shaper):
    async with open_remote(timeout=TIMEOUT, segment_size=64 << 20) as remote:
        yield remote
    shaper.limit(None)


async def beside(work, task):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(task)
        result = await work
        nursery.cancel_scope.cancel()
    return result


@pytest.mark.parametrize(
    ("count", "size", "piece_size", "most"), [(8, 100_000, 3840, 1.8), (1, 1_000_000, 34_816, 1.45)]
)
async def test_n1_nothing_fails_little_is_wasted_and_listings_are_answered(
    remote, network, shaper, count, size, piece_size, most
):
    """At this small scale the handshakes with 80 nodes are a good part of what is sent."""
    sent = []

    async def browse():
        while True:
            await trio.sleep(1)
            assert await listing(remote, b"new/") == ({}, [])
            sent.append(remote.traffic.bytes_sent)

    shaper.limit(3)
    before, calls_before = shaper.carried(), network.counters()
    infos = await beside(gather(*(put(remote, b"%d" % n, content(size, n)) for n in range(count))), browse)
    assert not [error for error in infos if isinstance(error, Exception)]
    assert shaper.carried().offered - before.offered < most * count * 80 * piece_size
    calls = (network.counters() - calls_before).calls
    assert (calls["BeginSegment"], calls["CommitSegment"]) == (count, count)
    assert calls["Upload"] <= count * 88
    assert len(set(sent)) >= 3  # `sync` takes this total as the sign of progress
    shaper.limit(None)
    assert await read_all(remote, infos[-1]) == content(size, count - 1)


async def test_an_outage_longer_than_the_timeout_does_not_lose_finished_pieces(open_remote, network, shaper):
    async def cut_off():
        while remote.traffic.bytes_sent < 70 * 34_816:
            await trio.sleep(0.05)
        shaper.cut()
        await trio.sleep(4)
        shaper.limit(None)
        recovered.set()

    recovered, before = trio.Event(), network.counters()
    async with open_remote(timeout=3) as remote:
        shaper.limit(2)
        info = await beside(put(remote, b"f", content(1_000_000)), cut_off)
    assert recovered.is_set() and info.size == 1_000_000
    assert (network.counters() - before).piece_bytes_in < 100 * 34_816


async def test_a_small_file_does_not_wait_for_a_large_one(remote, shaper):
    """The large one needs 26 seconds of this link."""
    small = []

    async def save_meanwhile():
        while remote.traffic.bytes_sent < 200_000:
            await trio.sleep(0.1)
        small.append(await put(remote, b"small", content(50_000)))
        small.append(remote.traffic.bytes_sent)
        shaper.limit(None)

    shaper.limit(5)
    large = await beside(put(remote, b"large", content(6_000_000)), save_meanwhile)
    info, sent_by_then = small
    assert (info.size, large.size) == (50_000, 6_000_000)
    assert sent_by_then < 8_000_000
