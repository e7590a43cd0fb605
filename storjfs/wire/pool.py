"""DRPC clients: a bounded pool of connections to any number of peers."""

import contextlib
import socket
from collections.abc import AsyncIterator

import trio

from storjfs.crypto.identity import Identity
from storjfs.wire import sockets, tls
from storjfs.wire.address import Address, UnixPath
from storjfs.wire.clocks import wall_seconds
from storjfs.wire.drpc import TLS_PREFIX, Connection, Stream
from storjfs.wire.errors import DialError, RpcError, TransportError, WrongPeer
from storjfs.wire.flow import NO_FLOW, Flow
from storjfs.wire.frames import Buffer, Kind
from storjfs.wire.watch import Watch

DIAL_SECONDS = 20
IDLE_SECONDS = 120
_CONNECT_SECONDS = (
    4,
    6,
)  # then a new socket is tried, since the old one keeps the address that it began with
_DEAD_SECONDS = 6  # for which the host of a doubted call's peer may acknowledge nothing
# After this many streams without a byte in return, the connection may be dead without our being told.
_MAX_UNANSWERED_STREAMS = 3
# A stream abandoned after sending this much loses its connection: a Cancel would queue behind the data.
_BULK_SIZE = 64 * 1024
_CLOSE_DELAY = 0.02


class ClientStream(Stream):
    def __init__(self, connection: Connection, rpc: str) -> None:
        connection.latest_stream += 1
        connection.unanswered_streams += 1
        super().__init__(connection, connection.latest_stream, invoke=rpc)
        self._sent = self._received = 0
        self._answered = False
        self._tls = connection.transport if isinstance(connection.transport, tls.TlsTransport) else None
        self._before = self._tls.flow() if self._tls else NO_FLOW
        self.reused = connection.latest_stream > 1
        self.generation = connection.generation

    async def send(self, *parts: Buffer, last: bool = False) -> None:
        await super().send(*parts, last=last)
        self._sent += sum(map(len, parts))

    async def receive(self) -> bytes | None:
        message = await super().receive()
        self._received += len(message or b"")
        self._answered = True
        return message

    def flow(self) -> Flow:
        """Since the stream began. Over TCP this is what crossed the network, not what waits in a buffer."""
        if self._tls is None:
            return Flow(self._sent, self._received)
        return self._tls.flow(self._before)

    def bytes_moved(self) -> int:
        flow = self.flow()
        return flow.acknowledged + flow.received

    def demand_signs_of_life(self) -> None:
        flow = self.flow()
        is_refusing_more = (
            flow.unsent and not flow.packets_under_way
        )  # so it lives, but the kernel would cut it
        if self._tls and not is_refusing_more:
            self._tls.demand_signs_of_life(_DEAD_SECONDS)

    def retire_connection(self) -> None:
        """No later stream will use it."""
        self._connection.generation = -1

    async def finish(self, *, postpone: bool = False) -> None:
        # Once it has answered a complete request the peer is done, and a Close would only wake it again.
        if not (self._sent_all and self._answered):
            await (self.end(Kind.CLOSE, postpone=True) if postpone else self._end_now(Kind.CLOSE))

    async def abandon(self) -> None:
        if self._tls and self._sent > _BULK_SIZE:
            self._tls.discard_unsent()
            self._connection.close()
        await self._end_now(Kind.CANCEL)

    async def _end_now(self, kind: Kind) -> None:
        # If the socket is full, the cancelled write closes the connection, which ends the stream as well.
        with trio.move_on_after(0, shield=True):
            await self.end(kind)


class Pool:
    """Holds at most `max_connections` sockets, busy or idle. Further streams wait their turn."""

    def __init__(self, identity: Identity, max_connections: int) -> None:
        self._context = tls.client_context(identity)
        self._max_connections = max_connections
        self._turns = trio.Semaphore(max_connections)
        self._busy = 0
        self._generation = 0  # a connection that was dialled in an earlier one is in doubt
        self._idle: dict[Connection, tuple[Address, float]] = {}  # longest idle first
        self._idle_by_peer: dict[Address, list[Connection]] = {}
        self._closed = self._postponing = False
        self._close_postponed = trio.Event()

    @property
    def open_connections(self) -> int:
        return self._busy + len(self._idle)

    @contextlib.asynccontextmanager
    async def stream(self, address: Address, rpc: str) -> AsyncIterator[ClientStream]:
        """Leaving the block ends the stream without waiting: by Close, or after an exception by Cancel."""
        connection = await self._take(address)
        try:
            stream = ClientStream(connection, rpc)
            try:
                yield stream
            except BaseException as error:
                if stream.reused and isinstance(error, TransportError):
                    self._close_idle_to(address)
                await stream.abandon()
                raise
            await stream.finish(postpone=self._postponing)
        finally:
            self._give_back(address, connection)

    async def call(self, address: Address, rpc: str, request: bytes, watch: Watch | None = None) -> bytes:
        def doubt() -> None:
            self.doubt(stream)
            stream.demand_signs_of_life()

        connection = await self._take(address)
        stream = ClientStream(connection, rpc)
        if watch:
            watch.reused, watch.bytes_moved, watch.doubt = stream.reused, stream.bytes_moved, doubt
        try:
            await stream.send(request, last=True)
            response = await stream.receive()
            await stream.finish()
        except trio.Cancelled:
            connection.close()  # the peer may be stuck on this call
            raise
        except TransportError:
            if stream.reused:
                self.doubt(stream)
            raise
        finally:
            self._give_back(address, connection)
        if response is None:
            raise TransportError("the peer ended the call without an answer")
        return response

    def has_idle(self, address: Address) -> bool:
        return address in self._idle_by_peer

    def doubt(self, stream: ClientStream) -> bool:
        """Its connection seems dead. Whatever killed it has probably killed the others, so use none again.

        False if that was known.
        """
        if stream.generation != self._generation:
            return False
        self._generation += 1
        while self._idle:
            self._close_longest_idle()
        return True

    def close_expired(self) -> None:
        while self._idle and next(iter(self._idle.values()))[1] < wall_seconds() - IDLE_SECONDS:
            self._close_longest_idle()

    def close(self) -> None:
        """Busy connections are closed as their streams end."""
        self._closed = True
        while self._idle:
            self._close_longest_idle()

    async def send_closes_later(self) -> None:
        """While this runs, a stream's Close waits a moment.

        So neither side works on it while a reader waits, and it may share a write with the next stream.
        """
        self._postponing = True
        try:
            while True:
                await self._close_postponed.wait()
                await trio.sleep(_CLOSE_DELAY)
                self._close_postponed = trio.Event()
                await self._send_closes()
        finally:
            self._postponing = False
            await self._send_closes()

    async def _send_closes(self) -> None:
        for connection in [each for each in self._idle if each.postponed]:
            # If the socket is full, the cancelled write closes the connection.
            if connection in self._idle:
                with trio.move_on_after(0, shield=True), contextlib.suppress(TransportError):
                    await connection.send([])

    async def _take(self, address: Address) -> Connection:
        try:
            self._turns.acquire_nowait()
        except trio.WouldBlock:
            await self._turns.acquire()
        self._busy += 1
        try:
            if connection := self._take_idle(address):
                return connection
            while self.open_connections > self._max_connections:
                self._close_longest_idle()
            connection = await self._dial(address)
            connection.generation = self._generation
            return connection
        except BaseException:
            self._end_turn()
            raise

    def _end_turn(self) -> None:
        self._busy -= 1
        self._turns.release()

    def _take_idle(self, address: Address) -> Connection | None:
        self.close_expired()
        while address in self._idle_by_peer:
            connection = self._idle_by_peer[address][-1]
            self._forget(connection)
            if connection.transport.is_quiet():
                return connection
            with contextlib.suppress(RpcError):
                connection.poll()
                # The end of the connection may lie behind an old stream's last packets.
                if connection.packets:
                    connection.packets.clear()
                    connection.poll()
                if connection.is_open:
                    return connection
        return None

    def _give_back(self, address: Address, connection: Connection) -> None:
        self._end_turn()
        in_doubt = (
            connection.generation != self._generation
            or connection.unanswered_streams >= _MAX_UNANSWERED_STREAMS
        )
        if self._closed or in_doubt or not connection.is_open:
            connection.close()
            return
        connection.packets.clear()
        self._idle[connection] = (address, wall_seconds())
        self._idle_by_peer.setdefault(address, []).append(connection)
        if connection.postponed:
            self._close_postponed.set()

    def _close_idle_to(self, address: Address) -> None:
        for connection in list(self._idle_by_peer.get(address, ())):
            self._forget(connection)
            connection.close()

    def _close_longest_idle(self) -> None:
        connection = next(iter(self._idle))
        self._forget(connection)
        connection.close()

    def _forget(self, connection: Connection) -> None:
        address, _ = self._idle.pop(connection)
        self._idle_by_peer[address].remove(connection)
        if not self._idle_by_peer[address]:
            del self._idle_by_peer[address]

    async def _dial(self, address: Address) -> Connection:
        with trio.move_on_after(DIAL_SECONDS):
            sock = await _connect(address)
            plain = sockets.PlainTransport(sock)
            if isinstance(address.endpoint, UnixPath):
                return Connection(plain)
            try:
                await plain.send([TLS_PREFIX])
                return Connection(await tls.handshake(sock, self._context, address.node_id))
            except BaseException as error:
                plain.close()
                if isinstance(error, TransportError):
                    kind = WrongPeer if isinstance(error, WrongPeer) else DialError
                    raise kind(f"cannot connect to {address.endpoint}: {error}") from None
                raise
        raise DialError(f"cannot connect to {address.endpoint}: no answer in {DIAL_SECONDS} seconds")


async def _connect(address: Address) -> socket.socket:
    for seconds in _CONNECT_SECONDS:
        with trio.move_on_after(seconds):
            return await sockets.connect(address.endpoint)
    return await sockets.connect(address.endpoint)
