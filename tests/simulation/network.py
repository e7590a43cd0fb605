"""One daemon's way to the bucket: a `Remote` whose requests and replies are slow, lost, late or refused."""

import contextlib
from dataclasses import dataclass, field, replace

import trio

from storjfs.remote import errors
from storjfs.remote.base import Traffic, Traits
from storjfs.remote.errors import QuotaExceeded, RemoteError, Throttled, Unavailable
from tests.simulation.host import clock
from tests.simulation.ledger import COPYING_TO

CHANGES = {"put", "commit_upload", "move", "copy", "delete", "set_metadata", "put_segment", "begin_upload"}
NEED_QUOTA = {"put", "copy", "put_segment", "begin_upload"}
LATE_SECONDS = 5
FROZEN = getattr(errors, "AccountFrozen", errors.PermissionDenied)


@dataclass(eq=False)
class Request:
    mount: str
    name: str
    args: tuple
    issued: float
    is_prompt: bool  # nothing has held up its mount's requests of late
    copies_to: object = field(default_factory=COPYING_TO.get)
    served: float | None = None
    replied: float | None = None
    given_up: float | None = None  # by its caller, who may have died
    too_late: bool = False  # it arrived when the mount had stopped waiting for it


@dataclass(eq=False)
class Mishap:
    kind: str  # lose, drop, late, slow, lag, throttle, or race: another client strikes just after it
    only_changes: bool
    skip: int
    seconds: float


class Weather:
    """What is in store for one machine's requests."""

    def __init__(self):
        self.mishaps = []
        self.outage_until = self.quota_until = self.frozen_until = 0
        self.calm_at = 0  # when the last request that was struck ends

    def clear(self):
        self.mishaps.clear()
        self.outage_until = self.quota_until = self.frozen_until = 0

    def take(self, name):
        for mishap in self.mishaps:
            if name in CHANGES or not mishap.only_changes:
                mishap.skip -= 1
                if mishap.skip < 0:
                    self.mishaps.remove(mishap)
                    return mishap
        return None


def _bytes_of(source):
    data = bytearray(source.size)
    source.read_into(0, memoryview(data))
    return bytes(data)


class Link:
    def __init__(self, life):
        self._life = life
        self._machine = life.machine
        self._world = life.machine.world
        self._bucket = self._world.bucket
        self.traits = Traits(
            "simulation", self._bucket.segment_size, 160_000, 10_000, enforces_replaces=False
        )
        if hasattr(self.traits, "checks_deletes"):
            self.traits = replace(self.traits, checks_deletes=self._bucket.checked_deletes)
        self.traffic = Traffic()

    def wrapping_key(self):
        return bytes(32)

    def check_write(self, key, metadata):
        pass

    def check_delete(self, key):
        pass

    async def _call(self, name, *args):
        life, machine, traffic = self._life, self._machine, self.traffic
        await trio.lowlevel.checkpoint_if_cancelled()
        life.step()
        if life.dead:
            await trio.sleep(0.01)
            raise Unavailable("the daemon is dead")
        traffic.requests += 1
        traffic.by_call[name] = traffic.by_call.get(name, 0) + 1
        machine.requests += 1
        is_prompt = (
            self._world.setup.latency_ms < 100
            and not 0 < machine.weather.calm_at > clock.now - 2 * LATE_SECONDS
        )
        request = Request(machine.name, name, args, clock.current_time(), is_prompt)
        try:
            result = await self._travel(request)
        except RemoteError as error:
            traffic.online = not isinstance(error, Unavailable)
            raise
        finally:
            request.given_up = None if request.replied else clock.now
        traffic.online = True
        return result

    async def _travel(self, request):
        machine, weather = self._machine, self._machine.weather
        there, back = machine.latency(), machine.latency()
        if clock.now < weather.outage_until:
            pause = machine.random.choice((there, 1, machine.timeout))
            weather.calm_at = max(weather.calm_at, clock.now + pause)
            await trio.sleep(pause)
            raise Unavailable("the satellite cannot be reached")
        if clock.now < weather.frozen_until:
            weather.calm_at = max(weather.calm_at, clock.now + there + back)
            await trio.sleep(there + back)
            raise FROZEN("the account is frozen")
        mishap = weather.take(request.name)
        kind = mishap and mishap.kind
        if mishap and kind != "race":
            request.is_prompt = False
            machine.report(f"{kind} {request.name} {request.args[0].decode()}", f"request: {kind}")
            there += mishap.seconds * (kind in ("lag", "throttle"))
            back += mishap.seconds * (kind in ("slow", "lose"))
            weather.calm_at = max(weather.calm_at, clock.now + there + back)
        if kind == "late":
            self._world.under_way(self._arrive_late, request, there + back + mishap.seconds)
            there += back
        arrival = clock.now + there
        try:
            await trio.sleep_until(arrival)
        except trio.Cancelled:
            if kind != "late" and request.name in CHANGES and machine.random.random() < 0.5:
                self._world.under_way(self._arrive_late, request, max(arrival - clock.now, 0))
            raise
        if kind == "throttle":
            raise Throttled("too many requests")
        if kind in ("drop", "late"):
            raise Unavailable("no reply")
        is_copy = request.name == "move" and self._bucket.locked
        if clock.now < weather.quota_until and (request.name in NEED_QUOTA or is_copy):
            raise QuotaExceeded("the storage limit is reached")
        result = error = None
        try:
            result = self._world.serve(request)
        except RemoteError as refusal:
            error = refusal
        if kind == "race":
            self._world.race(machine, request.args[0])
        self._life.step()
        await trio.sleep(back)
        if kind == "lose":
            raise Unavailable("no reply")
        request.replied = clock.current_time()
        if error:
            raise error
        return result

    async def _arrive_late(self, request, seconds):
        await trio.sleep(seconds)
        patience = min(LATE_SECONDS, self._machine.timeout / 6)
        request.too_late = request.given_up is not None and clock.now > request.given_up + patience - 0.01
        with contextlib.suppress(RemoteError):
            self._world.serve(request)

    async def list_page(self, prefix, *, recursive=False, cursor=None, limit=1000):
        return await self._call("list_page", prefix, recursive, cursor, limit)

    async def stat(self, key):
        return await self._call("stat", key)

    async def read(self, key, version, offset, length):
        data = await self._call("read", key, version, offset, length)
        self.traffic.bytes_fetched += length
        return data

    async def put(self, key, source, metadata, replaces):
        assert source.size <= self.traits.segment_size, "a put of more than a segment"
        info = await self._call("put", key, _bytes_of(source), dict(metadata), replaces)
        self.traffic.bytes_sent += source.size
        return info

    async def begin_upload(self, key, metadata):
        return await self._call("begin_upload", key, metadata)

    async def put_segment(self, key, upload_id, index, source):
        await self._call("put_segment", key, upload_id, index, _bytes_of(source))
        self.traffic.bytes_sent += source.size

    async def read_segment(self, key, upload_id, index, offset, length):
        return await self._call("read_segment", key, upload_id, index, offset, length)

    async def commit_upload(self, key, upload_id, metadata, replaces):
        return await self._call("commit_upload", key, upload_id, dict(metadata), replaces)

    async def abort_upload(self, key, upload_id):
        await self._call("abort_upload", key, upload_id)

    async def pending_uploads(self, key):
        return await self._call("pending_uploads", key)

    async def move(self, key, version, new_key, replaces):
        info, needs_marker = await self._call("move", key, version, new_key, replaces)
        if needs_marker:
            try:
                await self._call("delete", key, None)
            except RemoteError as error:
                raise Unavailable("the move is half done") from error
        return info

    async def copy(self, key, version, new_key, replaces):
        return await self._call("copy", key, version, new_key, replaces)

    async def delete_many(self, objects):
        results = [None] * len(objects)

        async def delete(index, key, version):
            try:
                await self._call("delete", key, version)
            except RemoteError as error:
                results[index] = error

        async with trio.open_nursery() as nursery:
            for index, (key, version) in enumerate(objects):
                nursery.start_soon(delete, index, key, version)
        return results

    async def set_metadata(self, key, version, metadata):
        return await self._call("set_metadata", key, version, dict(metadata))
