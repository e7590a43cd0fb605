"""Encrypts a segment, codes it into pieces and sends them to nodes."""

import contextlib
import heapq
import operator
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import trio
from blake3 import blake3
from google.protobuf.message import DecodeError

from storjfs.crypto.content import SegmentCipher, padding
from storjfs.crypto.erasure import Bytes, Interpolator, Scheme
from storjfs.crypto.errors import FormatError
from storjfs.crypto.identity import PeerIdentity
from storjfs.crypto.signing import PieceKey
from storjfs.remote.base import Source
from storjfs.remote.errors import Unavailable
from storjfs.remote.progress import offer_progress
from storjfs.remote.storj.attempt import LARGE_PIECE, Attempt, Offer
from storjfs.remote.storj.budget import SHORT_UPLOAD, Rows
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.options import CHUNK_SIZE
from storjfs.remote.storj.race import Race
from storjfs.remote.storj.refusals import quoted
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.uplink import Lane
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.chunks import upload_prefix
from storjfs.wire.clocks import wall_seconds
from storjfs.wire.errors import TransportError
from storjfs.wire.flow import Flow
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.orders_pb2 import BLAKE3, PieceHash
from storjfs.wire.pb.piecestore_pb2 import PieceUploadRequest, PieceUploadResponse
from storjfs.wire.signed import piece_hash_bytes

_PARITY_ROOM = 52 * CHUNK_SIZE  # a chunk for each parity piece at Storj's default scheme
_BLOCKS_PER_READ = 128  # about 1 MiB, which stays in the CPU's cache from the cipher to the pieces
_SMALL_PIECE = 16 * 1024
_RETRY_ROUNDS = 10

_piece_facts = operator.attrgetter("piece_id", "hash", "hash_algorithm", "piece_size")


def buffer_size(encrypted_size: int) -> int:
    """The memory that an upload takes. The satellite names the scheme later, so assume the usual one."""
    return encrypted_size + min(_PARITY_ROOM, 2 * encrypted_size + 32 * 1024)


class SegmentUpload:
    """Holds the data pieces whole. Parity is computed a chunk at a time, just before it is sent."""

    is_upload = True

    def __init__(self, satellite: Satellite, nodes: Nodes, begun: pb.BeginSegmentResponse) -> None:
        self._satellite = satellite
        self._nodes = nodes
        self._begun, self._begun_at = begun, wall_seconds()
        scheme = begun.redundancy_scheme
        try:
            self._scheme = Scheme(scheme.min_req, scheme.total, scheme.erasure_share_size)
            self._key = PieceKey.parse(begun.private_key)
        except FormatError as error:
            raise Unavailable(f"the satellite's answer is unusable: {error}") from None
        self._waiting_for_parity: dict[int, dict[int, Bytes]] = {}  # rows to fill, by offset and piece number
        self._has_placement_rules = begun.cohort_requirements.WhichOneof("requirement") not in (
            None,
            "literal",
        )
        self.piece_size = 0
        self._acknowledged: Counter[int] = Counter()  # bytes, by piece number

    async def send(self, cipher: SegmentCipher, source: Source, buffer: Bytes) -> pb.CommitSegmentRequest:
        """Store the pieces. The result lacks only the segment's wrapped key."""
        encrypted_size = cipher.encrypted_size(source.size)
        self.piece_size = self._scheme.piece_size(encrypted_size)
        self._is_short = len(buffer) <= SHORT_UPLOAD
        step = self._nodes.bandwidth.step(self._nodes.chunk_size, self._missing([]))
        self._chunk_size = min(self.piece_size, step)
        data_size = self._scheme.required * self.piece_size
        if data_size > len(buffer):
            buffer = np.empty(data_size, np.uint8)
        self._data = buffer[:data_size].reshape(self._scheme.required, self.piece_size)
        self._parity_rows = Rows(
            buffer[data_size:][: self._scheme.total * self._chunk_size], self._chunk_size
        )
        await self._nodes.run_in_steps(self._encrypting(cipher, source))
        offer_progress(source, self._share_sent)

        limits = dict(enumerate(self._begun.addressed_limits[: self._scheme.total]))
        race = Race(
            self._nodes, self, Offer(limits, self._key, self._begun.segment_id), len(limits), _RETRY_ROUNDS
        )
        try:
            stored, refusal = await race.run(self._missing), None
        except _NoMoreNodes as error:
            stored, refusal = False, error
        if not stored:
            cause = quoted(next(iter(race.failures.values()), refusal))
            raise Unavailable(
                f"too few storage nodes took a segment's pieces ({len(race.finished)}): {cause}"
            )
        results = [
            pb.SegmentPieceUploadResult(
                piece_num=number, node_id=race.winners[number].limit.storage_node_id, hash=hash_
            )
            for number, hash_ in sorted(race.finished.items())
        ]
        return pb.CommitSegmentRequest(
            segment_id=race.offer.segment_id,
            size_encrypted_data=encrypted_size,
            plain_size=source.size,
            upload_result=results,
        )

    def _encrypting(self, cipher: SegmentCipher, source: Source) -> Iterator[None]:
        """Fill the data pieces. Blocks need not line up with stripes, so a remainder is carried along."""
        stripe, share, size = self._scheme.stripe_size, self._scheme.share_size, source.size
        step = min(_BLOCKS_PER_READ, size // cipher.plain_block_size + 1) * cipher.plain_block_size
        plain = np.empty(step + cipher.block_size, np.uint8).data
        stripes = np.empty(cipher.encrypted_size(step) + 2 * stripe + 4, np.uint8)
        carried = column = 0
        for offset in range(0, size, step):
            length = min(step, size - offset)
            source.read_into(offset, plain[:length])
            is_last = offset + length == size
            if is_last:
                length = _append(plain, length, padding(size, cipher.plain_block_size))
            cipher.encrypt_blocks(offset // cipher.plain_block_size, plain[:length], stripes[carried:].data)
            filled = carried + length // cipher.plain_block_size * cipher.block_size
            if is_last:
                filled = _append(stripes.data, filled, padding(cipher.encrypted_size(size), stripe))
            count, carried = divmod(filled, stripe)
            self._scheme.split(stripes[: count * stripe], self._data[:, column : column + count * share])
            stripes[:carried] = stripes[count * stripe : filled]
            column += count * share
            yield

    def _missing(self, stored: Collection[pb.AddressedOrderLimit]) -> int:
        threshold = max(self._begun.redundancy_scheme.success_threshold, self._scheme.required)
        return max(threshold - len(stored), shortfall(self._begun.cohort_requirements, stored))

    def admission(self, streams: int) -> contextlib.AbstractAsyncContextManager[None]:
        return contextlib.nullcontext()  # each stream waits for its lane instead

    def is_worth_dialling(self, number: int) -> bool:
        return self.piece_size >= LARGE_PIECE

    async def more(self, offer: Offer, numbers: Sequence[int], short: int) -> Offer:
        # Replacements fail too, so ask for spares. A small network refuses that outright.
        if len(numbers) > short:
            with contextlib.suppress(_NoMoreNodes):
                return await self._replace(offer, numbers[: 2 * short + 2])
        return await self._replace(offer, numbers[:short])

    async def _replace(self, offer: Offer, numbers: Sequence[int]) -> Offer:
        request = pb.RetryBeginSegmentPiecesRequest(segment_id=offer.segment_id, retry_piece_numbers=numbers)
        try:
            retried = await self._satellite.call(request, pb.RetryBeginSegmentPiecesResponse)
        except Unavailable as error:
            if not self._satellite.traffic.online:
                raise
            raise _NoMoreNodes(str(error)) from None
        limits = {n: retried.addressed_limits[n] for n in numbers if n < len(retried.addressed_limits)}
        return Offer(limits, offer.key, retried.segment_id)

    def count_progress(self, attempt: Attempt, flow: Flow) -> None:
        self._count(attempt, min(flow.acknowledged, self.piece_size))

    def _count(self, attempt: Attempt, size: int) -> None:
        self._satellite.traffic.bytes_sent += attempt.count_up_to(size)
        self._acknowledged[attempt.number] = max(self._acknowledged[attempt.number], size)

    def _share_sent(self) -> float:
        """Of the pieces that are furthest along, since the rest will be cancelled."""
        needed = self._missing([])
        return sum(heapq.nlargest(needed, list(self._acknowledged.values()))) / (needed * self.piece_size)

    async def transfer(self, attempt: Attempt) -> PieceHash:
        row = self._parity_rows.take() if attempt.number >= self._scheme.required else None
        try:
            must_dial = not self._nodes.pool.has_idle(attempt.address)
            with self._nodes.uplink.lane(self._begun_at, must_dial, self._is_short) as lane:
                return await self._send_piece(attempt, lane, row)
        finally:
            if row is not None:
                self._parity_rows.give_back(row)

    async def _send_piece(self, attempt: Attempt, lane: Lane, row: Bytes | None) -> PieceHash:
        chunk = await self._chunk(attempt.number, 0, row)  # first, while all the pieces are still in step
        size = await self._await_turn(attempt, lane, len(chunk))
        async with self._nodes.pool.stream(attempt.address, PIECESTORE + "Upload") as stream:
            attempt.connected(stream)
            hasher, offset = blake3(), 0
            order = attempt.order(self.piece_size)
            fields = PieceUploadRequest(limit=attempt.limit, hash_algorithm=BLAKE3, order=order)
            while True:
                part, chunk = chunk[:size], chunk[size:]
                hasher.update(part)
                is_last = offset + size == self.piece_size
                if is_last:
                    self._sign(fields.done, attempt, hasher.digest())
                await attempt.pause(self._nodes.bandwidth.delay(size))
                lane.sending(stream)
                await stream.send(
                    fields.SerializeToString() + upload_prefix(offset, size), part, last=is_last
                )
                if is_last:
                    break
                fields.Clear()
                offset += size
                chunk = chunk or await self._chunk(attempt.number, offset, row)
                size = await self._await_turn(attempt, lane, len(chunk))
            answer = await stream.receive()
            self._count(attempt, self.piece_size)
            return _checked_receipt(answer, fields.done, stream.peer if self._wary() else None)

    async def _await_turn(self, attempt: Attempt, lane: Lane, most: int) -> int:
        await lane.await_delivery()
        if not lane.ask(most):
            await attempt.queue_for(lane.await_room())
        return lane.size

    def _wary(self) -> bool:
        """The satellite checks every signature again, and a small segment is cheap to repeat."""
        return self.piece_size > _SMALL_PIECE or self._nodes.receipts_doubted or self._has_placement_rules

    async def _chunk(self, number: int, offset: int, row: Bytes | None) -> memoryview:
        data = self._data[:, offset : offset + self._chunk_size]
        if row is None:
            return memoryview(data[number])
        # One pass over the data serves every piece that asks for this offset at about the same time.
        row = row[: data.shape[1]]
        waiting = self._waiting_for_parity.setdefault(offset, {})
        waiting[number] = row
        try:
            await trio.lowlevel.checkpoint()
            if number in waiting:
                Interpolator(range(len(data)), list(waiting)).run(data, list(waiting.values()))
                waiting.clear()
        finally:
            if waiting.get(number) is row:
                del waiting[number]
        return row.data

    def _sign(self, done: PieceHash, attempt: Attempt, digest: bytes) -> None:
        done.piece_id, done.piece_size = attempt.limit.piece_id, self.piece_size
        done.hash, done.hash_algorithm = digest, BLAKE3
        done.timestamp.CopyFrom(attempt.limit.order_creation)
        done.signature = attempt.key.sign(piece_hash_bytes(done))


class _NoMoreNodes(Unavailable):
    """Replacements were refused. Why the first nodes failed says more."""


def shortfall(requirements: pb.CohortRequirements, stored: Collection[pb.AddressedOrderLimit]) -> int:
    """The fewest further pieces that could meet a placement's rules on how pieces are spread."""
    match requirements.WhichOneof("requirement"):
        case "literal":
            return requirements.literal.value - len(stored)
        case "all":
            return max((shortfall(each, stored) for each in requirements.all.requirements), default=0)
        case "withhold":
            tag = requirements.withhold.tag_key
            groups = Counter(value for piece in stored if (value := piece.tags.get(tag)))
            largest = {value for value, _ in groups.most_common(requirements.withhold.amount)}
            rest = [piece for piece in stored if piece.tags.get(tag) not in largest]
            return shortfall(requirements.withhold.child, rest)
    return 0


def _append(buffer: memoryview, length: int, tail: bytes) -> int:
    buffer[length : length + len(tail)] = tail
    return length + len(tail)


def _checked_receipt(answer: bytes | None, sent: PieceHash, signer: PeerIdentity | None) -> PieceHash:
    """A receipt that the satellite would refuse must not count towards the threshold."""
    try:
        receipt = PieceUploadResponse.FromString(answer or b"").done
    except DecodeError:
        raise TransportError("the node's receipt is malformed") from None
    if _piece_facts(receipt) != _piece_facts(sent):
        raise TransportError("the node's receipt is not for the piece that was sent")
    if signer and not signer.verify(piece_hash_bytes(receipt), receipt.signature):
        raise TransportError("the node's receipt has a wrong signature")
    return receipt
