"""Moves enough of a segment's pieces, and few more than that.

Only as many pieces start as are needed. One that fails is replaced at once. One that falls behind the others
goes on, with a spare started beside it, and whatever is left when enough have finished is cancelled.
"""

from collections.abc import Callable, Collection
from typing import Generic, TypeVar

import trio

from storjfs.remote.errors import RemoteError
from storjfs.remote.storj.attempt import Attempt, Course, Offer
from storjfs.remote.storj.nodes import Nodes, run_on
from storjfs.remote.storj.referee import Referee
from storjfs.wire.address import Address, AddressError
from storjfs.wire.errors import Code, RpcError, TransportError
from storjfs.wire.pb.metainfo_pb2 import AddressedOrderLimit

_Piece = TypeVar("_Piece")

_OUTAGE_RETRY_SECONDS = 2


class Race(Generic[_Piece]):
    def __init__(self, nodes: Nodes, course: Course[_Piece], offer: Offer, total: int, refills: int) -> None:
        self.offer = offer  # the latest
        self.finished: dict[int, _Piece] = {}
        self.winners: dict[int, AddressedOrderLimit] = {}
        self.failures: dict[int, RpcError] = {}
        self._nodes = nodes
        self._course = course
        self._numbers = set(range(total))
        self._max_refills = refills
        self._home = trio.lowlevel.current_trio_token()
        self._spares = dict(offer.limits)
        self._corrupt_nodes: list[bytes] = []
        self._running: dict[int, Attempt] = {}
        self._referee = Referee(nodes, course)
        self._redialled: set[int] = set()

    async def run(self, missing: Callable[[Collection[AddressedOrderLimit]], int]) -> bool:
        """Go on until no piece is `missing` from those finished. False if the nodes run out first."""
        return await self._nodes.run(lambda: self._run(missing))

    def disqualify(self, number: int) -> None:
        """Drop a finished piece that turned out to be corrupt."""
        del self.finished[number]
        self._numbers.remove(number)
        self._corrupt_nodes.append(self.winners.pop(number).limit.storage_node_id)

    async def _run(self, missing: Callable[[Collection[AddressedOrderLimit]], int]) -> bool:
        while self._corrupt_nodes:
            self._nodes.blame(self._corrupt_nodes.pop())
        needed = missing(self.winners.values())
        async with self._course.admission(needed), self._nodes.streams.reserve(needed):
            self._referee.start(needed)
            self._refills, self._refilling = 0, False
            self._finished_before_refills = 0
            self._refilled: Offer | None = None
            self._error: RemoteError | None = None
            async with trio.open_nursery() as nursery:
                await self._supervise(nursery, missing)
                for attempt in self._running.values():
                    self._drop(attempt)
                nursery.cancel_scope.cancel()
            if missing(self.winners.values()) <= 0:
                return True
            if self._error:
                raise self._error
            return False

    async def _supervise(
        self, nursery: trio.Nursery, missing: Callable[[Collection[AddressedOrderLimit]], int]
    ) -> None:
        while missing(self.winners.values()) > 0:
            self._changed = trio.Event()
            if self._refilled:
                self._accept(self._refilled)
            lagging = sum(each.lagging for each in self._running.values())
            short = missing(self.winners.values()) - len(self._running) + lagging
            if short > 0:
                # Some spares will lag too, and finding that out would take as long again.
                short -= self._start_spares(nursery, short + min(short, lagging) // 3)
            elif short < 0:
                self._withdraw_queued(-short)
            if short > 0 and not self._refilling and self._may_refill():
                self._ask_for_more(nursery, short)
            if not self._running and not self._refilling:
                return
            with trio.move_on_after(self._referee.review_interval()) as quiet:
                await self._changed.wait()
            if quiet.cancelled_caught and (failure := self._referee.review(self._running.values())):
                self._error = failure
                return

    def _start_spares(self, nursery: trio.Nursery, count: int) -> int:
        candidates = []
        for number, addressed in list(self._spares.items()):
            try:
                node_id, place = addressed.limit.storage_node_id, addressed.storage_node_address.address
                candidates.append((number, self._nodes.satellite.node(node_id, place)))
            except AddressError as error:
                del self._spares[number]
                self.failures[number] = RpcError(Code.INVALID_ARGUMENT, str(error))
        candidates.sort(key=lambda candidate: self._rank(*candidate))
        now = trio.current_time()
        for number, address in candidates[:count]:
            addressed = self._spares.pop(number)
            attempt = Attempt(number, address, addressed, addressed.limit, self.offer.key, now, now)
            self._running[number] = attempt
            nursery.start_soon(self._attempt, attempt)
        return min(count, len(candidates))

    def _withdraw_queued(self, count: int) -> None:
        """Spares for pieces that have recovered meanwhile."""
        unbegun = [each for each in self._running.values() if each.queued and each.stream is None]
        for attempt in unbegun[-count:]:
            attempt.scope.cancel()
            del self._running[attempt.number]
            self._spares[attempt.number] = attempt.addressed_limit

    def _drop(self, attempt: Attempt) -> None:
        attempt.scope.cancel()
        if attempt.lagging and not attempt.in_doubt:
            self._nodes.blame(attempt.address.node_id)
        if attempt.stalled and attempt.stream:
            attempt.stream.retire_connection()

    def _rank(self, number: int, address: Address) -> tuple[bool, int, bool, int]:
        must_dial = not (self._course.is_worth_dialling(number) or self._nodes.pool.has_idle(address))
        return number in self.failures, self._nodes.faults(address.node_id), must_dial, number

    async def _attempt(self, attempt: Attempt) -> None:
        number, node_id = attempt.number, attempt.address.node_id
        try:
            with attempt.scope:
                piece = await self._course.transfer(attempt)
                if self._running.get(number) is attempt:
                    self.finished[number], self.winners[number] = piece, attempt.addressed_limit
                    self.failures.pop(number, None)
                    self._referee.finished(attempt)
                    (self._nodes.blame if attempt.late else self._nodes.forgive)(node_id)
        except RpcError as error:
            if isinstance(error, TransportError) and self._may_redial(attempt):
                self._redialled.add(number)
                self._spares[number] = attempt.addressed_limit
                return
            self.failures[number] = error
            if error.code != Code.NOT_FOUND:
                self._nodes.blame(node_id)
        finally:
            if self._running.get(number) is attempt:
                del self._running[number]
            self._changed.set()

    def _may_redial(self, attempt: Attempt) -> bool:
        """An old connection broke as soon as it was used, so the node has probably not seen the limit."""
        is_current = self._running.get(attempt.number) is attempt and attempt.key is self.offer.key
        is_stillborn = attempt.stream is not None and attempt.stream.reused and not attempt.moved
        return is_current and is_stillborn and attempt.number not in self._redialled

    def _may_refill(self) -> bool:
        """Before finished pieces are given up, the satellite is asked again for as long as that helps."""
        is_stuck = all(attempt.stalled for attempt in self._running.values())
        if (
            self._refills >= self._max_refills
            and is_stuck
            and len(self.finished) > self._finished_before_refills
        ):
            self._refills, self._error = 0, None
        return self._refills < self._max_refills

    def _ask_for_more(self, nursery: trio.Nursery, short: int) -> None:
        busy = {number for number, attempt in self._running.items() if not attempt.stalled}
        numbers = sorted(self._numbers - self.finished.keys() - busy, key=lambda n: (n in self._running, n))
        if numbers:
            if not self._refills:
                self._finished_before_refills = len(self.finished)
            self._refilling = True
            nursery.start_soon(self._refill, numbers, short)

    async def _refill(self, numbers: list[int], short: int) -> None:
        await trio.sleep(0.1 * self._refills)
        self._refills += 1
        try:
            self._refilled = await run_on(self._home, lambda: self._course.more(self.offer, numbers, short))
        except RemoteError as error:
            if not self._nodes.traffic.online and self._referee.is_worth_waiting():
                await trio.sleep(_OUTAGE_RETRY_SECONDS)
                self._refills -= 1
            else:
                self._error, self._refills = error, self._max_refills
            self._refilling = False
        self._changed.set()

    def _accept(self, offer: Offer) -> None:
        """An upload's new limit voids the old one for that piece, even if the piece has just arrived."""
        self.offer, self._spares = offer, dict(offer.limits)
        self._refilled, self._refilling = None, False
        for number in offer.limits:
            self.finished.pop(number, None)
            self.winners.pop(number, None)
            if stalled := self._running.pop(number, None):
                self._drop(stalled)
                self.failures[number] = RpcError(Code.DEADLINE_EXCEEDED, "the node stopped answering")
