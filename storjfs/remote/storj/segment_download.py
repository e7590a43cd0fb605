"""Fetches a range of one segment from nodes, and has it decoded as it arrives."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager

import trio

from storjfs.crypto.content import BlockError, SegmentCipher
from storjfs.crypto.erasure import Scheme
from storjfs.crypto.errors import FormatError
from storjfs.crypto.signing import PieceKey
from storjfs.remote.base import Traffic
from storjfs.remote.errors import RemoteError, Unavailable, Unreadable
from storjfs.remote.storj.attempt import LARGE_PIECE, Attempt, Offer
from storjfs.remote.storj.budget import Memory
from storjfs.remote.storj.destination import Destination
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.piece import Piece
from storjfs.remote.storj.race import Race
from storjfs.remote.storj.refusals import is_transient, quoted
from storjfs.remote.storj.segment_decode import SegmentDecoder
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.chunks import split_download
from storjfs.wire.errors import TransportError
from storjfs.wire.flow import Flow
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest

_MAX_EMPTY_MESSAGES = 16
_REFILLS = 2


class SegmentDownload:
    """Fills `out` with the plaintext from `offset` on. `ask_again(n)` gets new limits, for n nodes."""

    is_upload = False

    def __init__(
        self,
        nodes: Nodes,
        traffic: Traffic,
        segment: pb.DownloadSegmentResponse,
        cipher: SegmentCipher,
        offset: int,
        out: Destination,
        ask_again: Callable[[int], Awaitable[pb.DownloadSegmentResponse]],
    ) -> None:
        self._nodes = nodes
        self._traffic = traffic
        self._segment = segment
        self._ask_again = ask_again
        scheme = segment.redundancy_scheme
        self._scheme = Scheme(scheme.min_req, scheme.total, scheme.erasure_share_size)
        self._decoder = SegmentDecoder(self._scheme, cipher, offset, out)
        self.piece_size = self._decoder.piece_size
        self._arriving: dict[Piece, int] = {}  # with their numbers
        self._saw_damage = False

    async def run(self, memory: Memory) -> None:
        required = self._scheme.required
        async with memory.reserve(required * self.piece_size + self._decoder.scratch_size):
            offer = _offer(self._segment, range(self._scheme.total))
            race = Race(self._nodes, self, offer, self._scheme.total, _REFILLS)
            if not await race.run(lambda fetched: required - len(fetched)):
                out_of_reach = [error for error in race.failures.values() if is_transient(error)]
                counts = f"{len(race.finished)} of the {required} pieces needed"
                if len(race.finished) + len(out_of_reach) >= required:
                    raise Unavailable(f"only {counts} could be fetched: {quoted(out_of_reach[0])}")
                raise Unreadable(f"the storage nodes hold only {counts}")
            while not self._decoder.is_done:
                try:
                    await self._nodes.run_in_steps(self._decoder.steps(race.finished))
                except BlockError as error:
                    await self._weed_out(race, error.block)

    def _decode_arrived(self) -> None:
        """Damage ends this: mending it takes whole pieces, and spare ones."""
        while not (self._decoder.is_done or self._saw_damage):
            needed = self._decoder.columns.stop
            pieces = {number: piece for piece, number in self._arriving.items() if piece.received >= needed}
            if len(pieces) < self._scheme.required:
                return
            try:
                self._decoder.step(pieces)
            except BlockError:
                self._saw_damage = True
            for piece in self._arriving:
                piece.forget_before(self._decoder.columns.start)

    async def _weed_out(self, race: Race[Piece], damaged_block: int) -> None:
        """Fetch spare pieces until they show which are corrupt, and drop those."""
        corrupt: set[int] = set()
        while not corrupt:
            # One spare at first, so that a stalled node cannot hold up the commonest repair.
            wanted = len(race.finished) + max(1, len(race.finished) - self._scheme.required)
            failure: RemoteError | None = None
            try:
                if not await race.run(lambda fetched: wanted - len(fetched)):  # noqa: B023
                    failure = Unreadable(
                        "the object is damaged, and too few sound pieces are left to mend it"
                    )
            except Unavailable as error:
                failure = error
            corrupt = await trio.to_thread.run_sync(self._decoder.find_corrupt, race.finished, damaged_block)
            if failure and not corrupt:
                raise failure
        for number in corrupt:
            race.disqualify(number)

    def admission(self, streams: int) -> AbstractAsyncContextManager[None]:
        return self._nodes.downlink.admit(streams, self.piece_size)

    def is_worth_dialling(self, number: int) -> bool:
        return self.piece_size >= LARGE_PIECE and number < self._scheme.required  # these need no decoding

    async def more(self, offer: Offer, numbers: Sequence[int], short: int) -> Offer:
        segment = await self._ask_again(self._scheme.total)
        try:
            return _offer(segment, numbers)
        except FormatError as error:
            raise Unavailable(f"the satellite's answer is unusable: {error}") from None

    def count_progress(self, attempt: Attempt, flow: Flow) -> None:
        self._traffic.bytes_fetched += attempt.count_up_to(min(flow.received, self.piece_size))
        if flow.out_of_order > attempt.out_of_order:
            attempt.out_of_order = flow.out_of_order
            self._nodes.downlink.lost_packet_of(attempt.address.node_id)

    async def transfer(self, attempt: Attempt) -> Piece:
        piece = Piece()
        self._arriving[piece] = attempt.number
        try:
            with self._nodes.downlink.stream():
                await self._fetch(attempt, piece)
        except BaseException:
            del self._arriving[piece]
            raise
        return piece

    def _step(self) -> int:
        return self._nodes.bandwidth.step(self._nodes.downlink.order_step())

    async def _fetch(self, attempt: Attempt, piece: Piece) -> None:
        start = self._decoder.piece_start
        span = PieceDownloadRequest.Chunk(offset=start, chunk_size=self.piece_size)
        request = PieceDownloadRequest(
            limit=attempt.limit, chunk=span, maximum_chunk_size=self._nodes.chunk_size
        )
        ordered = empty_messages = 0
        async with self._nodes.pool.stream(attempt.address, PIECESTORE + "Download") as stream:
            attempt.connected(stream)
            while piece.received < self.piece_size:
                if ordered < self.piece_size and ordered - piece.received <= (step := self._step()) // 2:
                    amount = min(step, self.piece_size - ordered)
                    await attempt.pause(self._nodes.bandwidth.delay(amount))
                    ordered += amount
                    request.order.CopyFrom(attempt.order(ordered))
                    await stream.send(request.SerializeToString())
                    request.Clear()
                message = await stream.receive()
                if message is None or empty_messages > _MAX_EMPTY_MESSAGES:
                    raise TransportError("the node ended a piece early")
                chunk = split_download(message)
                if chunk is None or not (size := len(chunk.data)):
                    empty_messages += 1
                    continue
                if chunk.offset != start + piece.received or piece.received + size > self.piece_size:
                    raise TransportError("the node sent bytes that were not asked for")
                piece.add(chunk.data, len(message))
                self._traffic.bytes_fetched += attempt.count_up_to(piece.received)
                self._nodes.downlink.arrived(size)
                self._decode_arrived()


def _offer(segment: pb.DownloadSegmentResponse, numbers: Sequence[int]) -> Offer:
    limits = segment.addressed_limits
    usable = {n: limits[n] for n in numbers if n < len(limits) and limits[n].HasField("limit")}
    return Offer(usable, PieceKey.parse(segment.private_key))
