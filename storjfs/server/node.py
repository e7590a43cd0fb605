"""A storage node: it moves piece bytes for whoever shows a limit that the satellite signed."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from storjfs.crypto.identity import Identity, PeerIdentity
from storjfs.crypto.signing import verify_ed25519
from storjfs.server import clock, limits
from storjfs.server.disks import Condition, Trouble
from storjfs.server.errors import invalid
from storjfs.server.pieces import Piece, PieceStore, PieceWriter
from storjfs.server.repair.stand_in import Reader, StandIn
from storjfs.wire import chunks, signed
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.drpc import Stream
from storjfs.wire.drpc_server import StreamHandler
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import orders_pb2
from storjfs.wire.pb.orders_pb2 import Order, OrderLimit, PieceHash
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest, PieceUploadRequest, PieceUploadResponse

_Request = TypeVar("_Request", bound=Message)
_MIN_CHUNK_SIZE, _MAX_CHUNK_SIZE = 1024, 1024 * 1024
_MAX_SERIALS = 1_000_000
_MINUTE = 60 * clock.SECOND


class UsedSerials:
    """Which nodes have seen which serial, for as long as its limits are usable. Shared, to save memory."""

    def __init__(self) -> None:
        self._by_minute: dict[int, dict[bytes, int]] = {}  # each value has a bit for every node
        self._count = 0
        self._forgotten_minute = 0

    def claim(self, serial: bytes, created: int, node: int) -> bool:
        too_old = (clock.now() - limits.ORDER_LIMIT_USABLE) // _MINUTE
        while self._by_minute and ((oldest := min(self._by_minute)) < too_old or self._count > _MAX_SERIALS):
            self._count -= len(self._by_minute.pop(oldest))
            # Serials dropped for want of room could be used again, so their limits are refused.
            self._forgotten_minute = oldest if oldest >= too_old else 0
        if created // _MINUTE <= self._forgotten_minute:
            return False
        serials = self._by_minute.setdefault(created // _MINUTE, {})
        nodes = serials.get(serial, 0)
        self._count += not nodes
        serials[serial] = nodes | 1 << node
        return not nodes >> node & 1


class Allowance:
    """How many bytes the client has signed for on one stream."""

    def __init__(self, limit: OrderLimit) -> None:
        self._limit = limit
        self.amount = 0

    def raise_to(self, order: Order) -> None:
        if order.serial_number != self._limit.serial_number:
            raise invalid("order serial number changed during upload")
        if order.amount < self.amount:
            raise invalid(f"order contained smaller amount={order.amount}, previous={self.amount}")
        if order.amount > self._limit.limit:
            raise invalid(f"order exceeded allowed amount={order.amount}, limit={self._limit.limit}")
        if signed.has_unknown_fields(order) or not verify_ed25519(
            self._limit.uplink_public_key, signed.order_bytes(order), order.uplink_signature
        ):
            raise RpcError(Code.UNAUTHENTICATED, "invalid order signature")
        self.amount = order.amount


class Node:
    def __init__(
        self,
        number: int,
        identity: Identity,
        satellite: PeerIdentity,
        store: PieceStore,
        stand_in: StandIn,
        serials: UsedSerials,
    ) -> None:
        self.number = number
        self.identity = identity
        self._satellite = satellite
        self._store = store
        self._stand_in = stand_in
        self._serials = serials

    def handlers(self) -> dict[str, StreamHandler]:
        return {PIECESTORE + "Upload": self.upload, PIECESTORE + "Download": self.download}

    async def upload(self, stream: Stream) -> None:
        chunk, request = await _next_upload_message(stream)
        limit, algorithm = request.limit, request.hash_algorithm
        if not request.HasField("limit"):
            raise invalid("expected order limit as the first message")
        if algorithm not in (orders_pb2.SHA256, orders_pb2.BLAKE3):
            raise invalid("unknown hash algorithm")
        piece, allowance = self._accept(limit, orders_pb2.PUT), Allowance(limit)
        disk = self._store.disks[self.number]
        if trouble := disk.trouble():
            raise _refusal(trouble)
        try:
            async with self._store.create(piece, algorithm) as writer:
                while True:
                    if request.HasField("order"):
                        allowance.raise_to(request.order)
                    if chunk is not None:
                        await _store_chunk(chunk, allowance, writer)
                    if request.HasField("done"):
                        break
                    chunk, request = await _next_upload_message(stream)
                _check_hash(request.done, limit, writer)
        except FileExistsError:
            raise RpcError(Code.UNAUTHENTICATED, "serial number is already used") from None
        except OSError as error:
            disk.failed(error)
            raise _refusal(disk.explain(error)) from None
        response = PieceUploadResponse(node_certchain=b"".join(self.identity.public.chain))
        receipt = response.done
        receipt.piece_id, receipt.hash, receipt.hash_algorithm = piece.id, writer.digest(), algorithm
        receipt.piece_size = writer.size
        clock.stamp(receipt.timestamp, clock.now())
        receipt.signature = self.identity.sign(receipt.SerializeToString())
        await stream.send(response.SerializeToString(), last=True)

    async def download(self, stream: Stream) -> None:
        request = _parse(PieceDownloadRequest, await stream.receive() or b"")
        if not request.HasField("limit") or not request.HasField("chunk"):
            raise invalid("expected order limit and chunk as the first message")
        size, limit = request.chunk.chunk_size, request.limit
        if size > limit.limit:
            raise invalid(f"requested more that order limit allows, limit={limit.limit} requested={size}")
        piece = self._accept(limit, orders_pb2.GET)
        try:
            async with self._stand_in.open(piece) as reader:
                await _send_range(stream, request, reader)
        except OSError as error:
            disk = self._store.disks[self.number]
            if isinstance(error, FileNotFoundError) and not disk.absence():
                raise RpcError(Code.NOT_FOUND, "file does not exist") from None
            raise _refusal(disk.explain(error)) from None

    def _accept(self, limit: OrderLimit, action: int) -> Piece:
        created = (signed.time_ns(limit, "order_creation") or 0) // 1000
        if limit.action != action:
            raise invalid(f"expected action {action} got {limit.action}")
        if limit.storage_node_id != self.identity.node_id:
            raise invalid("order intended for other storagenode")
        if created < clock.now() - limits.ORDER_LIMIT_USABLE:
            raise invalid("order created too long ago")
        if created > clock.now() + limits.ORDER_LIMIT_USABLE:
            raise invalid("order created too far in the future")
        if not limit.satellite_signature:
            raise invalid("missing satellite signature")
        if limit.satellite_id != self._satellite.node_id:
            raise RpcError(Code.PERMISSION_DENIED, "untrusted satellite")
        if not self._satellite.verify(signed.limit_bytes(limit), limit.satellite_signature):
            raise RpcError(Code.UNAUTHENTICATED, "invalid order limit signature")
        if not self._serials.claim(limit.serial_number, created, self.number):
            raise RpcError(Code.UNAUTHENTICATED, "serial number is already used")
        return Piece.from_id(self.number, limit.piece_id)


def _refusal(trouble: Trouble) -> RpcError:
    if trouble.condition is Condition.FULL:
        return RpcError(Code.ABORTED, f"not enough available disk space: {trouble.text}")
    return RpcError(Code.UNAVAILABLE, f"the server's disk is {trouble.condition.value}: {trouble.text}")


def _parse(kind: type[_Request], data: bytes) -> _Request:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise invalid("malformed message") from None


async def _next_upload_message(stream: Stream) -> tuple[chunks.Chunk | None, PieceUploadRequest]:
    message = await stream.receive()
    if message is None:
        raise RpcError(Code.ABORTED, "unexpected EOF")
    chunk, rest = chunks.split_upload(message)
    return chunk, _parse(PieceUploadRequest, rest)


async def _store_chunk(chunk: chunks.Chunk, allowance: Allowance, writer: PieceWriter) -> None:
    if chunk.offset != writer.size:
        raise invalid("chunk out of order")
    end = writer.size + len(chunk.data)
    if end > allowance.amount:
        raise invalid(f"not enough allocated, allocated={allowance.amount} writing={end}")
    await writer.write(chunk.data)


def _check_hash(claimed: PieceHash, limit: OrderLimit, writer: PieceWriter) -> None:
    if claimed.piece_id != limit.piece_id:
        raise invalid("piece id changed")
    if claimed.hash_algorithm != writer.algorithm:
        raise invalid("hash algorithm differs from that of the first message")
    if claimed.hash != writer.digest():
        raise invalid("hashes don't match")
    if claimed.piece_size != writer.size:
        raise invalid(f"size of finished piece ({writer.size}) differs from declared ({claimed.piece_size})")
    if signed.has_unknown_fields(claimed) or not verify_ed25519(
        limit.uplink_public_key, signed.piece_hash_bytes(claimed), claimed.signature
    ):
        raise RpcError(Code.UNAUTHENTICATED, "invalid piece hash signature")


async def _send_range(stream: Stream, request: PieceDownloadRequest, reader: Reader) -> None:
    start, size = request.chunk.offset, request.chunk.chunk_size
    if start < 0 or size < 0 or start + size > reader.size:
        raise invalid(
            f"requested more data than available, requesting={start + size} available={reader.size}"
        )
    allowance = Allowance(request.limit)
    if request.HasField("order"):
        allowance.raise_to(request.order)
    wish = request.maximum_chunk_size
    chunk_size = min(size, wish if _MIN_CHUNK_SIZE < wish < _MAX_CHUNK_SIZE else _MAX_CHUNK_SIZE)
    sent, ready = 0, memoryview(b"")
    while True:
        due = min(allowance.amount, size) - sent
        if due and not stream.can_receive():
            ready = ready or await reader.read(start + sent, min(chunk_size, size - sent), start + size)
            if not (count := min(len(ready), due, chunk_size)):
                raise RpcError(Code.DATA_LOSS, "the piece was cut short")
            await stream.send(chunks.download_prefix(start + sent, count), ready[:count])
            sent, ready = sent + count, ready[count:]
            continue
        # As on Storj's nodes, the client ends the stream, and an early end stops the data without an error.
        message = await stream.receive()
        if message is None:
            return
        update = _parse(PieceDownloadRequest, message)
        if not update.HasField("order"):
            raise invalid("expected order as the message")
        allowance.raise_to(update.order)
