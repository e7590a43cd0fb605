"""One DRPC connection and the streams that take turns on it, for either side.

No task reads in the background: whoever waits for a message reads the socket.
"""

import contextlib
from collections import deque
from collections.abc import Sequence

import trio

from storjfs.crypto.identity import PeerIdentity
from storjfs.wire import frames
from storjfs.wire.errors import Code, RpcError, TransportError
from storjfs.wire.frames import MAX_PACKET_SIZE, Buffer, Kind, Packet
from storjfs.wire.sockets import Transport

TLS_PREFIX = b"DRPC!!!1"

_LARGE_MESSAGE = 64 * 1024


class Connection:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.packets: deque[Packet] = deque()
        self.latest_stream = 0
        self.unanswered_streams = 0  # begun since the peer last sent anything
        self.generation = 0  # of its pool, when it was dialled
        self.postponed = b""  # an ended stream's Close, which leaves with whatever is sent next
        self._reader = frames.PacketReader()
        self._receiving = False
        self._closed = False

    @property
    def is_open(self) -> bool:
        return not self._closed

    async def send(self, parts: Sequence[Buffer]) -> None:
        if self.postponed:
            parts, self.postponed = [self.postponed, *parts], b""
        try:
            await self.transport.send(parts)
        except BaseException:
            self.close()  # part of a frame may be out
            raise

    async def wait_for_packet(self) -> None:
        self._receiving = True
        try:
            while not self.packets:
                await self.transport.wait_readable()
                self._read()
        finally:
            self._receiving = False

    def poll(self) -> None:
        """Take in what has arrived, unless packets are waiting already or another task is about to read."""
        if not self.packets and not self._receiving:
            self._read()

    def _read(self) -> None:
        try:
            if data := self.transport.receive_nowait():
                self.unanswered_streams = 0
                self.packets.extend(self._reader.feed(data))
        except TransportError:
            self.close()
            raise

    def close(self) -> None:
        self._closed = True
        self.transport.close()


class Stream:
    """One call. One task may send while another receives."""

    def __init__(self, connection: Connection, stream_id: int, invoke: str | None = None) -> None:
        self._connection = connection
        self._id = stream_id
        self._packets_sent = 0
        self._invoke = invoke  # leaves with the first packet, to save a write
        self._sent_all = False
        self._received_all = False
        self._ended = False
        self._error: RpcError | None = None

    @property
    def peer(self) -> PeerIdentity | None:
        """Who TLS showed the other side to be. None on a Unix socket."""
        return self._connection.transport.peer

    async def send(self, *parts: Buffer, last: bool = False) -> None:
        """Send one message, made of these byte buffers in turn. `last` also closes our direction."""
        size = sum(map(len, parts))
        if size > MAX_PACKET_SIZE:
            raise RpcError(Code.RESOURCE_EXHAUSTED, f"a message of {size} bytes is over the limit of 4 MiB")
        if self._invoke is None:
            await trio.lowlevel.checkpoint()
        else:
            await trio.lowlevel.checkpoint_if_cancelled()  # a task that has just begun need not take turns
        if size >= _LARGE_MESSAGE:
            self._connection.poll()  # a refused upload should not run to its end
            self._take_up_to_message()
        if self._ended:
            raise self._error or RpcError(Code.CANCELED, "the stream is closed")
        out = [self._header(Kind.MESSAGE, size), *parts]
        if last:
            out.append(self._header(Kind.CLOSE_SEND, 0))
            self._sent_all = True
        await self._connection.send(out)

    async def close_send(self) -> None:
        if not self._sent_all and not self._ended:
            self._sent_all = True
            await self._connection.send([self._header(Kind.CLOSE_SEND, 0)])

    async def receive(self) -> bytes | None:
        """The next message, or None once the peer has sent its last. Raises the peer's error."""
        await trio.lowlevel.checkpoint_if_cancelled()
        while not self._take_up_to_message():
            if self._error:
                raise self._error
            if self._received_all:
                return None
            await self._connection.wait_for_packet()
        return self._connection.packets.popleft().body

    def can_receive(self) -> bool:
        """Whether `receive` would return or raise without waiting."""
        self._connection.poll()
        return self._take_up_to_message() or self._received_all

    async def end(self, kind: Kind, body: bytes = b"", *, postpone: bool = False) -> None:
        """End the stream with a Close, Cancel or Error, unless it is over. Sends at once if there is room."""
        unseen = self._invoke is not None
        over = self._ended or (self._sent_all and self._received_all)
        self._ended = self._received_all = True
        if unseen or over or not self._connection.is_open:
            return
        if postpone:
            self._connection.postponed = self._header(kind, len(body)) + body
        else:
            with contextlib.suppress(TransportError):
                await self._connection.send([self._header(kind, len(body)), body])

    def _header(self, kind: Kind, size: int) -> bytes:
        opening = b""
        if self._invoke is not None:
            name, self._invoke = self._invoke.encode(), None
            opening = self._header(Kind.INVOKE, len(name)) + name
        self._packets_sent += 1
        return opening + frames.frame_header(kind, self._id, self._packets_sent, size)

    def _take_up_to_message(self) -> bool:
        """Act on waiting packets. True if the next one is a message of this stream."""
        packets = self._connection.packets
        while packets and not self._ended:
            stream, kind, body = packets[0]
            if stream > self._id:
                self._end_with(RpcError(Code.CANCELED, "the peer began another stream"))
                break
            if stream == self._id and kind is Kind.MESSAGE and not self._received_all:
                return True
            packets.popleft()
            if stream < self._id:
                continue
            if kind is Kind.CLOSE_SEND:
                self._received_all = True
            elif kind is Kind.CLOSE:
                self._end_with(None)
            elif kind is Kind.ERROR:
                self._end_with(frames.decode_error(body))
            elif kind is Kind.CANCEL:
                self._end_with(RpcError(Code.CANCELED, "the peer cancelled the stream"))
        return False

    def _end_with(self, error: RpcError | None) -> None:
        self._ended = self._received_all = True
        self._error = error
