"""Whatever the satellite answers, a change that makes no progress costs few requests, and shows in `status`.

The real filesystem, client and server run on one virtual clock, joined by a channel that misbehaves as a seed
decides. Segments are inline, so no node takes part. STORJFS_TEST_SEEDS=N tries more seeds.
"""

import contextlib
import os
import random
import stat

import pytest
import trio
import trio.testing

from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.volume import Settings, open_volume
from storjfs.remote.storj import Options, links, open_project
from storjfs.server import app
from storjfs.server.collector import Collector
from storjfs.server.rpc.service import Service
from storjfs.wire.address import HostPort
from storjfs.wire.errors import Code, DialError, RpcError, TransportError
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.remote.contract import put
from tests.support.memory import MemoryRemote

MINUTES = 20  # after the first
MOST_A_MINUTE = 6
SEEDS = int(os.environ.get("STORJFS_TEST_SEEDS", "4"))  # for each kind of change
SEGMENT = 4096
ROOT = 1

REFUSALS = [
    (Code.UNKNOWN, "anything"),
    (Code.INVALID_ARGUMENT, "anything"),
    (Code.INVALID_ARGUMENT, "segment ID expired"),
    (Code.INVALID_ARGUMENT, "invalid expiration time"),
    (Code.INVALID_ARGUMENT, "object has too many segments"),
    (Code.NOT_FOUND, "object not found: "),
    (Code.NOT_FOUND, "bucket not found: "),
    (Code.PERMISSION_DENIED, "Unauthorized API credentials"),
    (Code.PERMISSION_DENIED, "All access disabled"),
    (Code.RESOURCE_EXHAUSTED, "Too Many Requests"),
    (Code.RESOURCE_EXHAUSTED, "Exceeded Storage Limit"),
    (Code.FAILED_PRECONDITION, "object already exists"),
    (Code.UNIMPLEMENTED, "Unimplemented"),
    (Code.INTERNAL, "internal error"),
    (Code.OBJECT_LOCKED, "object is protected by Object Lock settings"),
]
FAULTS = [*REFUSALS, "cut", "lost reply", "silence", "no dial", "empty answer"]
LOOKS = ["GetObject", "ListObjects", "GetBucketVersioning", "ListPendingObjectStreams", "BeginDeleteObject"]
UPLOADS = ["BeginObject", "MakeInlineSegment", "CommitObject"]
MOVES = ["BeginMoveObject", "FinishMoveObject", "BeginCopyObject", "FinishCopyObject", "DeleteObjects"]


class Adversary:
    """A channel to the server. `faults` gives, for a call's name, those from which each answer is drawn."""

    def __init__(self, server, rng):
        self.faults = {}
        self.requests = 0  # that arrived
        self._rng = rng
        service = Service(server.satellite, server.collector)
        self._execute, service.execute = service.execute, self._execute_faultily
        self._handlers = service.handlers()

    def _execute_faultily(self, method, caller, request):
        fault = self._rng.choice(self.faults.get(method.rpc.rpartition("/")[2], [None]))
        if fault == "no dial":
            raise DialError("connection refused")
        if fault in REFUSALS:
            raise RpcError(*fault)
        if fault in ("cut", "silence"):
            raise TransportError(fault)
        if fault == "empty answer":
            return getattr(pb, request.DESCRIPTOR.name.replace("Request", "Response"))()
        response = self._execute(method, caller, request)
        if fault == "lost reply":
            raise TransportError(fault)
        return response

    async def call(self, rpc, request, *_):
        await trio.sleep(0.05)
        self.requests += 1
        if rpc not in self._handlers:
            raise RpcError(Code.UNKNOWN, "unknown rpc")
        try:
            return await self._handlers[rpc](request)
        except TransportError as error:
            self.requests -= isinstance(error, DialError)
            if error.text == "silence":
                await trio.sleep_forever()
            raise

    def close(self):
        pass


async def write(fs, name, data):
    entry = await fs.lookup(ROOT, name)
    if entry.inode:
        handle = await fs.handles.open(entry.inode, os.O_WRONLY | os.O_TRUNC)
    else:
        handle, _ = await fs.create(ROOT, name, stat.S_IFREG | 0o644, Owner.of_process())
    await fs.handles.write(handle, 0, data)
    await fs.handles.flush(handle)
    await fs.handles.release(handle)


async def rename(fs, name, new_name):
    await fs.lookup(ROOT, name)
    await fs.rename(ROOT, name, ROOT, new_name, 0)


async def chmod(fs):
    await fs.setattr((await fs.lookup(ROOT, b"f")).inode, Changes(mode=0o600))


# Each change has the calls that it needs.
CHANGES = {
    "create": (lambda fs: write(fs, b"new", b"data"), UPLOADS),
    "overwrite": (lambda fs: write(fs, b"f", b"other"), UPLOADS),
    "multipart": (lambda fs: write(fs, b"new", bytes(SEGMENT + 1)), UPLOADS),
    "mkdir": (lambda fs: fs.mkdir(ROOT, b"new", 0o755, Owner.of_process()), UPLOADS),
    "rename": (lambda fs: rename(fs, b"f", b"g"), MOVES),
    "rename folder": (lambda fs: rename(fs, b"d", b"e"), MOVES),
    "chmod": (chmod, ["UpdateObjectMetadata"]),
    "delete": (lambda fs: fs.unlink(ROOT, b"f"), ["DeleteObjects"]),
}


def choose_faults(rng, needed):
    if rng.random() < 0.15:
        return dict.fromkeys({*LOOKS, *UPLOADS, *MOVES, *needed}, rng.sample(FAULTS, rng.choice([1, 1, 3])))
    names = [rng.choice(needed), *rng.sample(LOOKS + needed, rng.randrange(3))]
    return {name: rng.sample(FAULTS, rng.choice([1, 1, 2])) + [None] * (rng.random() < 0.1) for name in names}


@pytest.fixture(autouse=True)
def nothing_but_virtual_time(monkeypatch):
    async def in_place(function, *args, **_):
        await trio.lowlevel.checkpoint()
        return function(*args)

    monkeypatch.setattr(trio.to_thread, "run_sync", in_place)
    monkeypatch.setattr(Collector, "run", lambda _: trio.sleep_forever())
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda _: None)


@contextlib.asynccontextmanager
async def mounted(folder, monkeypatch, rng):
    """A volume whose bucket holds f, g and d/h, and the channel to its satellite."""
    async with contextlib.AsyncExitStack() as stack:
        options = app.Options(folder / "server", HostPort("127.0.0.1", 0))
        server = await stack.enter_async_context(app.running(options))
        satellite = Adversary(server, rng)
        monkeypatch.setattr(links, "open_channel", lambda *_: satellite)
        grant = server.folder.grant.read_text().strip()
        project = await stack.enter_async_context(open_project(grant, Options(segment_size=SEGMENT)))
        await project.create_bucket("bucket")
        if rng.random() < 0.3:
            await project.set_versioning("bucket", True)
        remote = project.remote("bucket")
        for key in (b"f", b"g", b"d/h"):
            await put(remote, key)
        yield await stack.enter_async_context(open_volume(remote, Settings(folder / "state"))), satellite


async def trouble_with(change, seed, folder, monkeypatch):
    """None if all went as it should."""
    rng = random.Random(f"{change}/{seed}")
    random.seed(seed)
    make, needed = CHANGES[change]
    async with mounted(folder, monkeypatch, rng) as (volume, satellite):
        await make(volume.filesystem)
        satellite.faults = faults = choose_faults(rng, needed)

        await trio.sleep(60)
        before, most = satellite.requests, MOST_A_MINUTE * MINUTES
        for second in range(0, MINUTES * 60, 10):
            status = volume.status()
            if status.pending_files and not status.errors:
                return f"nothing shows in status {second} s after the first minute, with {faults}"
            await trio.sleep(10)
            if satellite.requests - before > most:
                return f"over {most} requests {second + 10} s after the first minute, with {faults}"

        satellite.faults = {}
        if unsent := await volume.sync():
            return f"{unsent} once the satellite is well again, after {faults}"
    return None


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_makes_no_progress_is_cheap_and_shows(change, tmp_path, monkeypatch, caplog):
    troubles = []
    for seed in range(SEEDS):
        clock = trio.testing.MockClock(autojump_threshold=0)
        trouble = trio.run(trouble_with, change, seed, tmp_path / str(seed), monkeypatch, clock=clock)
        crashes = [record.exc_info[1] for record in caplog.records if record.exc_info]
        caplog.clear()
        if trouble or crashes:
            troubles.append(f"seed {seed}: {trouble or repr(crashes[0])}")
    assert not troubles, "\n".join(troubles)


@pytest.mark.parametrize(("fault", "seconds"), [("no dial", 6), ("cut", 17)])
async def test_work_goes_on_soon_after_a_long_outage(fault, seconds, tmp_path, monkeypatch, autojump_clock):
    async with mounted(tmp_path, monkeypatch, random.Random(0)) as (volume, satellite):
        for number in range(10):
            await write(volume.filesystem, b"%d" % number, b"data")
        satellite.faults = {name: [fault] for name in LOOKS + UPLOADS}
        await trio.sleep(3333)
        assert not volume.status().online
        assert satellite.requests < 3333 / 60 * 10  # for all ten files
        satellite.faults = {}
        await trio.sleep(seconds)
        assert (volume.status().pending_files, volume.status().errors) == (0, [])


async def test_a_call_that_is_always_cut_holds_up_no_other(tmp_path, monkeypatch, autojump_clock):
    async with mounted(tmp_path, monkeypatch, random.Random(0)) as (volume, satellite):
        satellite.faults = {"UpdateObjectMetadata": ["cut"]}
        await chmod(volume.filesystem)
        await trio.sleep(600)
        await write(volume.filesystem, b"new", b"data")
        await trio.sleep(4)
        assert (volume.status().pending_files, [each.path for each in volume.status().errors]) == (1, [b"f"])


@pytest.mark.parametrize(
    ("mib", "settings", "publishes"),
    [
        (16, {}, [1, 17, 33]),  # a second for each MiB
        (1, {}, [1, 9, 17, 25, 33]),
        (16, {"quiet_time": 3, "back_off": False}, [3, 11, 19, 27, 35]),  # as `--write-delay 3s` sets them
    ],
)
async def test_a_large_file_that_is_saved_again_and_again_backs_off(
    mib, settings, publishes, tmp_path, autojump_clock
):
    remote, published = MemoryRemote(segment_size=64 << 20), {}

    def note_version():
        if b"f" in remote.objects:
            published.setdefault(remote.objects[b"f"][0].version, round(trio.current_time() - start))

    remote.after_change = note_version
    async with open_volume(remote, Settings(tmp_path, **settings)) as volume:
        start = trio.current_time()
        for number in range(5):
            await write(volume.filesystem, b"f", bytes([number]) * (mib << 20))
            await trio.sleep(8 if number < 4 else 4)
        assert list(published.values()) == publishes
        await write(volume.filesystem, b"f", last := b"x" * (mib << 20))
        with trio.fail_after(0.5):
            assert not await volume.sync()
    assert remote.contents() == {b"f": last}
