"""`storjfs serve`, wrapped so that a test can count its calls and make it misbehave. See network.py.

Usage: python -m tests.support.faulty_server CONTROL_FD [options of serve]. The control socket carries one
JSON request and one JSON reply a line. The server ends when that socket closes, so no test leaves one behind.
"""

import contextlib
import dataclasses
import json
import os
import socket
import sys
import time
import traceback
from collections import Counter

import trio

from storjfs.cli.serve import serve
from storjfs.crypto.grant import Grant
from storjfs.server import app, clock
from storjfs.server.access import Gatekeeper
from storjfs.server.limits import Rate
from storjfs.server.node import Node
from storjfs.server.objects import NOT_EXPIRED
from storjfs.server.rpc import buckets
from storjfs.server.rpc.service import Service
from storjfs.server.segments import Segment
from storjfs.wire import chunks, drpc_server, sockets
from storjfs.wire.address import HostPort
from storjfs.wire.errors import RpcError, TransportError
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.piecestore_pb2 import PieceUploadResponse


def short_name(rpc):
    service, method = rpc.split("/")[1:]
    return f"ChunkedMove.{method}" if service.endswith("ChunkedMove") else method


class Control:
    """Each public method is a command."""

    def __init__(self):
        self.server = None
        self.calls = Counter()
        self.totals = Counter()
        self.replies_to_drop = Counter()
        self.failures = {}
        self.doomed_tasks = set()
        self.frozen = False
        self.stalled = {}  # node -> bytes that each stream may still move
        self.dead = set()
        self.forging = set()
        self.node_scopes = {}
        self.changed = trio.Event()

    async def wait_while(self, condition):
        while condition():
            await self.changed.wait()

    def counters(self):
        return {"calls": self.calls, **self.totals}

    def reset_counters(self):
        self.calls.clear()
        self.totals.clear()

    def make_bucket(self, name, versioned):
        satellite = self.server.satellite
        api_key = Grant.parse(self.server.folder.grant.read_text().strip()).api_key
        caller = Gatekeeper(satellite.project).admit(pb.RequestHeader(api_key=api_key.serialize()))
        with satellite.database.transaction():
            if not satellite.buckets.find(name.encode()):
                buckets.create_bucket(satellite, caller, pb.CreateBucketRequest(name=name.encode()))
            if versioned:
                request = pb.SetBucketVersioningRequest(name=name.encode(), versioning=True)
                buckets.set_bucket_versioning(satellite, caller, request)

    def set_quotas(self, **quotas):
        meter = self.server.satellite.meter
        meter.limits = dataclasses.replace(meter.limits, **quotas)

    def set_request_rate(self, per_second):
        self.set_quotas(requests=None if per_second is None else Rate(per_second, per_second))

    def advance_clock(self, seconds):
        earlier = time.time_ns
        time.time_ns = lambda: earlier() + int(seconds * 1e9)

    def pending_uploads(self):
        query = f"SELECT count(*) FROM objects WHERE status = 1 AND {NOT_EXPIRED}"
        return self.server.satellite.database.value(query, (clock.now(),))

    async def expire_pending_uploads(self):
        await self.server.collector.expire_uploads(clock.now() + 1000)

    async def collect(self):
        await self.collect_unless_held()
        if self.server.collector.is_holding_pieces:
            await self.copy_database()
            await self.server.collector.collect(grace=0)

    async def collect_unless_held(self):
        await self.server.collector.scan()
        await self.server.collector.collect(grace=0)

    async def copy_database(self):
        assert await self.server.copy_keeper.copy()

    def pieces(self):
        satellite = self.server.satellite
        rows = satellite.database.execute(
            "SELECT * FROM segments WHERE root IS NOT NULL AND stream IN (SELECT stream FROM objects)"
            " GROUP BY root ORDER BY stream, position"
        )
        return [
            [(piece.node, piece.number, satellite.pieces.path(piece)) for piece in segment.pieces]
            for segment in map(Segment._make, rows)
        ]

    def drop_reply(self, rpc, times):
        self.replies_to_drop[rpc] += times

    def fail_call(self, rpc, code, text, times, after):
        self.failures[rpc] = [None] * after + [(code, text)] * times

    def freeze(self, frozen):
        self.frozen = frozen

    def stall_nodes(self, numbers, after_bytes):
        self.stalled.update(dict.fromkeys(numbers, after_bytes))

    def kill_nodes(self, numbers):
        self.dead.update(numbers)
        for number in numbers:
            self.node_scopes[number].cancel()

    def forge_receipts(self, numbers):
        self.forging.update(numbers)

    def restore_nodes(self):
        self.forging.clear()
        self.dead.clear()
        self.stalled.clear()


control = Control()


async def obey(channel):
    stream, pending = trio.SocketStream(trio.socket.from_stdlib_socket(channel)), b""
    await let_servers_catch_up()
    with contextlib.suppress(trio.BrokenResourceError):
        await stream.send_all(b"{}\n")
        async for data in stream:
            *lines, pending = (pending + data).split(b"\n")
            for line in lines:
                await stream.send_all(json.dumps(await carry_out(**json.loads(line))).encode() + b"\n")
    os._exit(0)


async def carry_out(command, arguments):
    try:
        result = getattr(control, command)(**arguments)
        result = await result if hasattr(result, "__await__") else result
    except Exception:
        return {"error": traceback.format_exc()}
    control.changed.set()
    control.changed = trio.Event()
    await let_servers_catch_up()
    return {"result": result}


async def let_servers_catch_up():
    """Nodes open and close their sockets before the test goes on."""
    for _ in range(10):
        await trio.lowlevel.checkpoint()


def watch_satellite():
    real_handlers, real_execute = Service.handlers, Service.execute

    def execute(self, method, caller, request):
        name = short_name(method.rpc)
        control.calls[name] += 1
        if control.failures.get(name) and (failure := control.failures[name].pop(0)):
            raise RpcError(*failure)
        response = real_execute(self, method, caller, request)
        doom_if_chosen(name)
        return response

    def doom_if_chosen(name):
        task = trio.lowlevel.current_task()
        if control.replies_to_drop[name] and task not in control.doomed_tasks:
            control.replies_to_drop[name] -= 1
            control.doomed_tasks.add(task)

    def watched(name, handler):
        async def call(request):
            await control.wait_while(lambda: control.frozen)
            control.totals["round_trips"] += 1
            if name.endswith("Batch"):
                control.calls[name] += 1
                doom_if_chosen(name)
            try:
                return await handler(request)
            finally:
                if (task := trio.lowlevel.current_task()) in control.doomed_tasks:
                    control.doomed_tasks.remove(task)
                    raise TransportError("the test dropped this reply")

        return call

    Service.execute = execute
    Service.handlers = lambda self: {
        rpc: watched(short_name(rpc), handler) for rpc, handler in real_handlers(self).items()
    }


class WatchedStream:
    def __init__(self, stream, node):
        self._stream, self._node, self._moved = stream, node, 0
        self.can_receive = stream.can_receive

    async def _move(self, total, size):
        self._moved += size
        await control.wait_while(lambda: control.stalled.get(self._node, float("inf")) < self._moved)
        control.totals[total] += size


class WatchedUpload(WatchedStream):
    async def receive(self):
        message = await self._stream.receive()
        if message and (chunk := chunks.split_upload(message)[0]):
            await self._move("piece_bytes_in", len(chunk.data))
        return message

    async def send(self, *parts, last=False):
        if self._node in control.forging:
            response = PieceUploadResponse.FromString(b"".join(parts))
            response.done.timestamp.seconds += 1
            parts = [response.SerializeToString()]
        await self._stream.send(*parts, last=last)


class WatchedDownload(WatchedStream):
    async def receive(self):
        return await self._stream.receive()

    async def send(self, prefix, data):
        room = control.stalled.get(self._node, 0) - self._moved
        if 0 < room < len(data):  # stall in mid-chunk
            offset = chunks.split_download(prefix + bytes(data)).offset
            await self.send(chunks.download_prefix(offset, room), data[:room])
            prefix, data = chunks.download_prefix(offset + room, len(data) - room), data[room:]
        await self._move("piece_bytes_out", len(data))
        await self._stream.send(prefix, data)


def watch_nodes():
    def watched(name, real, proxy):
        async def handler(self, stream):
            control.calls[name] += 1
            await real(self, proxy(stream, self.number))

        return handler

    Node.upload = watched("Upload", Node.upload, WatchedUpload)
    Node.download = watched("Download", Node.download, WatchedDownload)
    real_serve = drpc_server.serve

    async def serve_until_killed(listener, identity, handlers, slots):
        node = getattr(next(iter(handlers.values())), "__self__", None)
        if node is None:
            await real_serve(listener, identity, handlers, slots)
        endpoint = HostPort(*listener.getsockname()[:2])
        while True:
            with trio.CancelScope() as control.node_scopes[node.number]:
                await real_serve(listener, identity, handlers, slots)
            await control.wait_while(lambda: node.number in control.dead)
            listener = sockets.listen(endpoint)

    drpc_server.serve = serve_until_killed


def main():
    channel, real_running = socket.socket(fileno=int(sys.argv[1])), app.running

    @contextlib.asynccontextmanager
    async def running(options):
        async with real_running(options) as control.server, trio.open_nursery() as nursery:
            if control.server.copy_keeper:  # so that the first copy never races with a test
                await control.server.copy_keeper.copy()
            nursery.start_soon(obey, channel)
            yield control.server
            nursery.cancel_scope.cancel()

    app.running = running
    watch_satellite()
    watch_nodes()
    serve(sys.argv[2:])


if __name__ == "__main__":
    main()
