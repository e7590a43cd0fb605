"""The pacer and the budgets, in virtual time."""

import pytest
import trio

from storjfs.crypto.content import SegmentCipher
from storjfs.crypto.erasure import Scheme
from storjfs.remote.base import Traffic
from storjfs.remote.storj.budget import Bandwidth, Budget, Memory
from storjfs.remote.storj.destination import Destination
from storjfs.remote.storj.options import MAX_SEGMENT_SIZE, Options
from storjfs.remote.storj.pacing import KeyLimit, Pacer
from storjfs.remote.storj.refusals import Stalled
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.segment_decode import SegmentDecoder
from storjfs.remote.storj.segment_upload import buffer_size
from storjfs.wire.errors import DialError
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.remote.contract import gather

ROUND_TRIP = 0.03


class LimitedSatellite:
    def __init__(self, rate):
        self.rate = self.tokens = rate
        self.updated = self.served = self.refused = 0
        self.pacer = Pacer()

    async def call(self, urgent=False):
        while True:
            ticket = await self.pacer.admit(1, urgent)
            now = trio.current_time()
            self.tokens, self.updated = min(self.rate, self.tokens + (now - self.updated) * self.rate), now
            allowed = self.tokens >= 1
            self.tokens -= allowed
            await trio.sleep(ROUND_TRIP)
            if allowed:
                self.served += 1
                return
            self.refused += 1
            self.pacer.refused(ticket)

    async def call_for_ever(self):
        while True:
            await self.call()

    async def flood(self, seconds, callers=32):
        with trio.move_on_after(seconds):
            await gather(*(self.call_for_ever() for _ in range(callers)))


@pytest.mark.parametrize("rate", [10, 100, 400])
async def test_the_pace_settles_near_any_limit(rate, autojump_clock):
    satellite = LimitedSatellite(rate)
    await satellite.flood(10)
    satellite.served = satellite.refused = 0
    await satellite.flood(20)
    assert satellite.served > 0.85 * rate * 20
    assert satellite.refused < 0.1 * satellite.served


async def test_a_satellite_without_a_limit_is_not_held_back(autojump_clock):
    satellite = LimitedSatellite(10**9)
    await satellite.flood(1)
    assert satellite.served == 32 * int(1 / ROUND_TRIP)


async def test_urgent_calls_pass_a_backlog(autojump_clock):
    satellite = LimitedSatellite(100)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(satellite.flood, 6, 500)
        await trio.sleep(4)
        await satellite.call(urgent=True)
        assert trio.current_time() < 4.5


async def test_a_limit_on_one_key_slows_that_key_alone(autojump_clock):
    pacer, key = Pacer(), (KeyLimit.UPLOAD, b"key")
    tickets = [await pacer.admit(3, False, key) for _ in range(4)]
    assert trio.current_time() == 0
    pacer.refused(tickets[-1])
    for number in range(500):
        await pacer.admit(3, False, (KeyLimit.UPLOAD, b"%d" % number))
    assert trio.current_time() == 0
    await pacer.admit(3, False, key)
    assert 1 <= trio.current_time() < 1.2


async def hold(budget, amount, error=None):
    async with budget.reserve(amount):
        started = trio.current_time()
        await trio.sleep(1)
        if error:
            raise error
        return started


async def test_a_budget_runs_an_oversized_claim_alone_and_forgets_a_cancelled_one(autojump_clock):
    budget = Budget(10)
    async with budget.reserve(6):
        with trio.move_on_after(1):
            await hold(budget, 6)
    assert sorted(await gather(hold(budget, 99), hold(budget, 99))) == [1, 2]
    assert await gather(hold(budget, 5), hold(budget, 5)) == [3, 3]


async def test_a_stall_fails_those_who_wait_behind_it(autojump_clock):
    budget = Budget(1)
    results = await gather(*(hold(budget, 1, Stalled()) for _ in range(5)))
    assert ({type(error) for error in results}, trio.current_time(), budget.used) == ({Stalled}, 1, 0)


async def test_large_buffers_are_reused_until_they_lie_idle(autojump_clock):
    memory = Memory(10 << 20)
    async with memory.lease(2 << 20) as first:
        pass
    async with memory.lease((2 << 20) - 5) as second:
        assert second is first
    await trio.sleep(5)
    memory.release_idle(3)
    async with memory.lease(2 << 20) as third:
        assert third is not first


def test_bandwidth_beyond_a_short_burst_must_be_waited_for(monkeypatch):
    monkeypatch.setattr("storjfs.remote.storj.budget.time.monotonic", lambda: 0.0)
    limited = Bandwidth(1000)
    assert [limited.delay(size) for size in (250, 1000, 500)] == [0, 1, 1.5]
    assert Bandwidth(None).delay(1 << 40) == 0


def test_a_result_buffer_is_reused_only_after_its_last_view():
    memory, size = Memory(1), 2 << 20
    first = memory.for_result(size)
    first[:4] = b"mine"
    view = first[:4]
    del first
    second = memory.for_result(size)
    second[:4] = b"next"
    assert view == b"mine"
    del view
    assert memory.for_result(size)[:4] == b"mine"


async def test_a_whole_segment_can_be_read_while_uploads_hold_all_they_may(autojump_clock):
    memory, cipher = Memory(Options().memory), SegmentCipher(bytes(32), 0, 0)
    whole = Destination.of(memory.for_result(MAX_SEGMENT_SIZE))
    decoder = SegmentDecoder(Scheme(29, 110, 256), cipher, 0, whole)
    sending = []

    async def send():
        async with memory.for_upload(buffer_size(cipher.encrypted_size(MAX_SEGMENT_SIZE))):
            sending.append(True)
            await trio.sleep_forever()

    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(send)
        await trio.sleep(1)
        with trio.fail_after(1):
            async with memory.reserve(29 * decoder.piece_size + decoder.scratch_size), memory.lease(1 << 20):
                assert len(sending) == 3
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize(
    ("crowded", "seconds", "online"), [(True, 20, True), (False, 20, False), (True, 0, False)]
)
async def test_a_dial_that_our_own_uploads_crowd_out_is_no_outage(crowded, seconds, online, autojump_clock):
    class Link:
        async def call(self, *_):
            seen.append(traffic.online)
            if len(seen) == 2:
                await trio.sleep(seconds)
                raise DialError("no answer")
            return b""

    traffic, seen = Traffic(), []
    async with trio.open_nursery() as nursery:
        satellite = Satellite(Link(), b"key", 30, traffic, nursery, lambda: crowded)
        for _ in range(2):
            await satellite.call(pb.ListObjectsRequest(), pb.ListObjectsResponse)
    assert seen[2:] == [online]
