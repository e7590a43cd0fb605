"""Fetches a range of one segment from nodes, decodes it and decrypts it."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence

import numpy as np
import trio

from storjfs.crypto.content import BlockError, SegmentCipher
from storjfs.crypto.erasure import Bytes, Interpolator, Scheme, find_corrupt
from storjfs.crypto.errors import FormatError
from storjfs.crypto.signing import PieceKey
from storjfs.remote.base import Traffic
from storjfs.remote.errors import RemoteError, Unavailable, Unreadable
from storjfs.remote.storj.budget import Memory, Rows
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.race import Attempt, Offer, Race
from storjfs.remote.storj.refusals import is_transient, quoted
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.chunks import split_download
from storjfs.wire.errors import TransportError
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest

_CHUNK_SIZE = 256 * 1024
_ORDER_SIZE = 16 << 20  # a node is paid for all that is ordered, even if we drop it
_DECODE_SIZE = 2 << 20  # at a time, so that it stays in the CPU's cache
_SMALL_RANGE = 128 * 1024  # quicker to decode than to hand to a thread
_MAX_EMPTY_MESSAGES = 16
_REFILLS = 2


class SegmentDownload:
    """Fills `out` with the plaintext from `offset` on. `ask_again(n)` gets new limits, for n nodes."""

    def __init__(
        self,
        nodes: Nodes,
        traffic: Traffic,
        segment: pb.DownloadSegmentResponse,
        cipher: SegmentCipher,
        offset: int,
        out: memoryview,
        ask_again: Callable[[int], Awaitable[pb.DownloadSegmentResponse]],
    ) -> None:
        self._nodes = nodes
        self._traffic = traffic
        self._segment = segment
        self._cipher = cipher
        self._offset = offset
        self._out = out
        self._ask_again = ask_again
        scheme = segment.redundancy_scheme
        self._scheme = Scheme(scheme.min_req, scheme.total, scheme.erasure_share_size)
        block = cipher.plain_block_size
        self._blocks = range(offset // block, -(-(offset + len(out)) // block))
        self._stripes = self._stripes_of(self._blocks)
        self.piece_size = len(self._stripes) * self._scheme.share_size
        self._step = min(len(self._blocks), max(1, _DECODE_SIZE // cipher.block_size))  # in blocks
        most_stripes = self._step * cipher.block_size // self._scheme.stripe_size + 2
        self._step_size = most_stripes * self._scheme.share_size  # of each piece

    async def run(self, memory: Memory) -> None:
        required = self._scheme.required
        fetched_size, scratch_size = required * self.piece_size, 2 * required * self._step_size
        async with memory.lease(fetched_size + scratch_size) as buffer:
            self._rows = Rows(buffer[:fetched_size], self.piece_size)
            self._scratch = buffer[fetched_size:][:scratch_size].reshape(2, required, self._step_size)
            offer = _offer(self._segment, range(self._scheme.total))
            race = Race(self._nodes, self, offer, self._scheme.total, _REFILLS)
            if not await race.run(lambda fetched: required - len(fetched)):
                out_of_reach = [error for error in race.failures.values() if is_transient(error)]
                counts = f"{len(race.finished)} of the {required} pieces needed"
                if len(race.finished) + len(out_of_reach) >= required:
                    raise Unavailable(f"only {counts} could be fetched: {quoted(out_of_reach[0])}")
                raise Unreadable(f"the storage nodes hold only {counts}")
            while True:
                try:
                    if len(self._out) <= _SMALL_RANGE:
                        return self._decode(race.finished, self._blocks)
                    return await self._nodes.run_in_steps(self._decoding(race.finished, self._blocks))
                except BlockError as error:
                    await self._weed_out(race, range(error.block, error.block + 1))

    async def _weed_out(self, race: Race[Bytes], damaged: range) -> None:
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
            corrupt = await trio.to_thread.run_sync(self._find_corrupt, race.finished, damaged)
            if failure and not corrupt:
                raise failure
        for number in corrupt:
            race.disqualify(number)

    def _find_corrupt(self, pieces: Mapping[int, Bytes], damaged: range) -> set[int]:
        """Empty if it cannot tell. The cipher has the last word: a few spares can outvote a sound piece."""
        if len(pieces) == self._scheme.required + 1:
            verdicts = [{number} for number in pieces]
        else:
            columns = self._columns(self._stripes_of(damaged))
            outvoted = find_corrupt(self._scheme.required, {n: piece[columns] for n, piece in pieces.items()})
            verdicts = [outvoted] if outvoted else []
        for suspects in verdicts:
            with contextlib.suppress(BlockError):
                self._decode({n: piece for n, piece in pieces.items() if n not in suspects}, damaged)
                return suspects
        return set()

    def _decode(self, pieces: Mapping[int, Bytes], blocks: range) -> None:
        for _ in self._decoding(pieces, blocks):
            pass

    def _decoding(self, pieces: Mapping[int, Bytes], blocks: range) -> Iterator[None]:
        scheme, cipher = self._scheme, self._cipher
        known = sorted(pieces)[: scheme.required]
        lost = [number for number in range(scheme.required) if number not in pieces]
        interpolator = Interpolator(known, lost)
        rebuilt, encrypted = self._scratch[0, : len(lost)], self._scratch[1].reshape(-1)
        for first in blocks[:: self._step]:
            run = range(first, min(first + self._step, blocks.stop))
            stripes = self._stripes_of(run)
            columns = self._columns(stripes)
            rows = {number: pieces[number][columns] for number in known}
            targets = rebuilt[:, : len(stripes) * scheme.share_size]
            interpolator.run(list(rows.values()), targets)
            rows.update(zip(lost, targets, strict=True))
            scheme.join(
                [rows[n] for n in range(scheme.required)], encrypted[: len(stripes) * scheme.stripe_size]
            )
            skipped = first * cipher.block_size - stripes.start * scheme.stripe_size
            self._decrypt(first, encrypted[skipped:][: len(run) * cipher.block_size].data)
            yield

    def _decrypt(self, first_block: int, encrypted: memoryview) -> None:
        at = first_block * self._cipher.plain_block_size - self._offset
        size = len(encrypted) // self._cipher.block_size * self._cipher.plain_block_size
        start, end = max(at, 0), min(at + size, len(self._out))
        if end - start == size:
            self._cipher.decrypt_blocks(first_block, encrypted, self._out[start:end])
            return
        plain = np.empty(size, np.uint8).data  # these blocks reach beyond the range
        self._cipher.decrypt_blocks(first_block, encrypted, plain)
        self._out[start:end] = plain[start - at : end - at]

    def _stripes_of(self, blocks: range) -> range:
        block, stripe = self._cipher.block_size, self._scheme.stripe_size
        return range(blocks.start * block // stripe, -(-blocks.stop * block // stripe))

    def _columns(self, stripes: range) -> slice:
        """Where these stripes lie in what was fetched of each piece."""
        start = (stripes.start - self._stripes.start) * self._scheme.share_size
        return slice(start, start + len(stripes) * self._scheme.share_size)

    async def more(self, offer: Offer, numbers: Sequence[int], short: int) -> Offer:
        segment = await self._ask_again(self._scheme.total)
        try:
            return _offer(segment, numbers)
        except FormatError as error:
            raise Unavailable(f"the satellite's answer is unusable: {error}") from None

    async def transfer(self, attempt: Attempt) -> Bytes:
        row = self._rows.take()
        try:
            await self._fetch(attempt, row.data)
        except BaseException:
            self._rows.give_back(row)
            raise
        return row

    async def _fetch(self, attempt: Attempt, piece: memoryview) -> None:
        start, step = self._stripes.start * self._scheme.share_size, self._nodes.bandwidth.step(_ORDER_SIZE)
        span = PieceDownloadRequest.Chunk(offset=start, chunk_size=len(piece))
        request = PieceDownloadRequest(limit=attempt.limit, chunk=span, maximum_chunk_size=_CHUNK_SIZE)
        ordered = received = empty_messages = 0
        async with self._nodes.pool.stream(attempt.address, PIECESTORE + "Download") as stream:
            attempt.connected(stream)
            while received < len(piece):
                if ordered < len(piece) and ordered - received <= step // 2:
                    amount = min(step, len(piece) - ordered)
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
                if chunk.offset != start + received or received + size > len(piece):
                    raise TransportError("the node sent bytes that were not asked for")
                piece[received : received + size] = chunk.data
                received += size
                self._traffic.bytes_fetched += size


def _offer(segment: pb.DownloadSegmentResponse, numbers: Sequence[int]) -> Offer:
    limits = segment.addressed_limits
    usable = {n: limits[n] for n in numbers if n < len(limits) and limits[n].HasField("limit")}
    return Offer(usable, PieceKey.parse(segment.private_key))
