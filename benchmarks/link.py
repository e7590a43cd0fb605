"""Puts a round trip between this process and servers on loopback, and counts what crosses it.

Clients dial the addresses that a satellite hands out, so they cannot be sent to a proxy. Instead this process
moves to a network namespace of its own, where the same ports lead to a proxy that stayed behind. Needs root.
"""

import asyncio
import ctypes
import mmap
import multiprocessing
import socket
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from shaper import own_network

CLONE_NEWNET = 0x40000000
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
WINDOW = 4 << 20  # bytes under way on one connection, each way
SLOW_RATE = 200_000  # bytes a second on each connection to a slow node

_libc = ctypes.CDLL(None, use_errno=True)


class Totals(NamedTuple):
    sent: int
    fetched: int
    requests: int  # times that the satellite began to answer: one for each call or batch, and for a handshake


class _Side(asyncio.Protocol):
    """What arrives here is written to `other`, half a round trip later."""

    def __init__(self, link: "Link", port: int, inbound: bool) -> None:
        self.link, self.port, self.inbound = link, port, inbound
        self.queue: deque[tuple[float, bytes | None]] = deque()
        self.queued = 0
        self.blocked = self.asked = False
        self.transport: asyncio.Transport | None = None
        self.other: _Side

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport
        transport.set_write_buffer_limits(WINDOW)
        if self.inbound:
            self.other = _Side(self.link, self.port, False)
            self.other.other = self
            if self.port in self.link.stalled:
                transport.pause_reading()
            else:
                self.dialling = asyncio.ensure_future(self._dial())

    async def _dial(self) -> None:
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self.link.round_trip)  # TCP's own handshake
        try:
            await loop.create_connection(lambda: self.other, "127.0.0.1", self.port)
        except OSError:
            self.other.connection_lost(None)
            return
        self.queue = deque((loop.time() + self.link.round_trip / 2, data) for _, data in self.queue)
        self._deliver()

    def data_received(self, data: bytes) -> None:
        self.link.counters[0 if self.inbound else 1] += len(data)
        if self.inbound:
            self.asked = True
        elif self.other.asked and self.port == self.link.satellite_port:
            self.other.asked = False
            self.link.counters[2] += 1
        self._enqueue(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._enqueue(None)

    def _enqueue(self, data: bytes | None) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + self.link.round_trip / 2
        if data and self.port in self.link.slow:
            due = max(due, self.queue[-1][0] if self.queue else 0) + len(data) / SLOW_RATE
        self.queue.append((due, data))
        self.queued += len(data or b"")
        if len(self.queue) == 1:
            loop.call_at(due, self._deliver)
        self._throttle()

    def _deliver(self) -> None:
        loop, target = asyncio.get_running_loop(), self.other.transport
        while target and self.queue:
            if self.queue[0][0] > loop.time() + 0.0005:
                loop.call_at(self.queue[0][0], self._deliver)
                break
            data = self.queue.popleft()[1]
            self.queued -= len(data or b"")
            if data is None:
                target.close()
            elif not target.is_closing():
                target.write(data)
        self._throttle()

    def _throttle(self) -> None:
        if self.transport and not self.transport.is_closing():
            window = SLOW_RATE // 4 if self.port in self.link.slow else WINDOW
            full = self.blocked or self.queued > window
            (self.transport.pause_reading if full else self.transport.resume_reading)()

    def pause_writing(self) -> None:
        self.other.blocked = True

    def resume_writing(self) -> None:
        self.other.blocked = False
        self.other._throttle()


class Link:
    def __init__(self, satellite_port: int, node_ports: list[int], round_trip: float, faults: bool) -> None:
        self.satellite_port, self.round_trip = satellite_port, round_trip
        self.ports = [satellite_port, *node_ports]
        self.stalled = set(node_ports[::10]) if faults else set()
        self.slow = set(node_ports[5::10]) if faults else set()
        self.counters = memoryview(mmap.mmap(-1, 24)).cast("q")

    def totals(self) -> Totals:
        return Totals(*self.counters)

    @contextmanager
    def entered(self) -> Iterator[None]:
        with open("/proc/self/ns/net") as home, own_network():
            listeners = [socket.create_server(("127.0.0.1", port), backlog=1024) for port in self.ports]
            proxy = multiprocessing.get_context("fork").Process(
                target=self._run, args=(home.fileno(), listeners), daemon=True
            )
            proxy.start()
            try:
                yield
            finally:
                proxy.kill()

    def _run(self, home: int, listeners: list[socket.socket]) -> None:
        async def serve() -> None:
            loop = asyncio.get_running_loop()
            for port, listener in zip(self.ports, listeners, strict=True):
                await loop.create_server(
                    lambda port=port: _Side(self, port, True), sock=listener, backlog=1024
                )
            await asyncio.Event().wait()

        _check(_libc.setns(home, CLONE_NEWNET))
        _libc.mallopt(M_TRIM_THRESHOLD, 1 << 30)  # or each read would fault its buffer in anew
        _libc.mallopt(M_MMAP_THRESHOLD, 16 << 20)
        asyncio.run(serve())


def loopback_totals() -> Totals:
    """With no proxy only the sum of both directions is known, packet headers and others' traffic included."""
    with open("/proc/self/net/dev") as devices:
        line = next(line for line in devices if line.strip().startswith("lo:"))
    return Totals(int(line.split(":")[1].split()[0]), 0, 0)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), "cannot change the network namespace; a delay needs root")
