"""Calls that are timed by their progress, in virtual time."""

import pytest
import trio

from storjfs.wire.patience import Patience, PatientCall, Silence

TIMEOUT = 30


class Peer:
    """Answers each try after the next of `delays`, moving so many bytes a second until then."""

    def __init__(self, *delays, rate=0):
        self.delays, self.rate, self.doubts, self.patience = list(delays), rate, [], Patience(TIMEOUT)

    async def call(self, rpc, request, watch):
        watch.reused, watch.doubt = True, lambda: self.doubts.append(trio.current_time())
        watch.bytes_moved = lambda: 100 + int(self.rate * trio.current_time())
        await trio.sleep(self.delays.pop(0))
        return request

    async def ask(self, repeatable=False):
        return await PatientCall(self, "rpc", b"x", self.patience, repeatable).run()


async def test_a_call_that_moves_outlasts_the_timeout_but_not_for_ever(autojump_clock):
    peer = Peer(5 * TIMEOUT, 1e9, rate=10)
    assert (await peer.ask(), peer.doubts) == (b"x", [])
    with pytest.raises(Silence):
        await peer.ask()
    assert trio.current_time() == 25 * TIMEOUT


async def test_only_a_repeatable_call_is_made_again(autojump_clock):
    peer = Peer(1e9, 0, 1e9, 0)
    assert (await peer.ask(repeatable=True), trio.current_time()) == (b"x", 2)
    with pytest.raises(Silence):
        await peer.ask()
    assert (trio.current_time(), peer.doubts, peer.delays) == (2 + TIMEOUT, [2, 4], [0])


async def test_a_slow_peer_is_doubted_once_and_not_at_every_call(autojump_clock):
    peer = Peer(*[3.2] * 11)
    for _ in range(10):
        await peer.ask(repeatable=True)
    assert (peer.doubts, peer.delays) == ([2], [])
