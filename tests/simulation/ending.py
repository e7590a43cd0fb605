"""Once the faults have stopped, everything must arrive and every view must agree, with bounded effort."""

import contextlib
import os

import trio

from tests.simulation.host import LIFE, clock
from tests.simulation.ledger import folders_above, show
from tests.simulation.programs import Program
from tests.simulation.witness import LINKS, SPARE, is_marker

MAX_SECONDS = 900
BASE_REQUESTS, REQUESTS_PER_FILE = 150, 30  # of one mount, from the last fault to its last sync
SYNCS = 6  # a linked file that needs rescue is removed name by name
LONGEST_BACKOFF = 400


class Ending:
    def __init__(self, world):
        self._world = world
        self._machines = list(world.machines.values())

    async def run(self):
        world = self._world
        world.trace("", "the faults stop")
        with trio.move_on_after(MAX_SECONDS):
            await self._calm_down()
            before = {machine: machine.requests for machine in self._machines}
            if world.setup.look_while_open:
                await self._on_each(self._sync_if_possible)
                spent = {machine: machine.requests - before[machine] for machine in self._machines}
                await self._on_each(self._compare_view)  # whose requests are the program's
                before = {machine: machine.requests - spent[machine] for machine in self._machines}
            for machine in self._machines:
                for name in list(machine.programs):
                    machine.give(name, ["exit"])
            await self._until_idle()
            if world.setup.unprompted:
                await self._until_sent()
            for _ in range(2):  # one mount's last changes may leave work for another
                await self._on_each(self._drain)
            limit = BASE_REQUESTS + REQUESTS_PER_FILE * len(world.oracle.ledger.files)
            for machine in self._machines:
                if (spent := machine.requests - before[machine]) > limit:
                    world.fail("restless", f"{machine.name} took {spent} requests to settle")
            world.verdict.final()
            await self._on_each(self._compare_view)
            await self._check_rest()
            return
        stuck = [
            f"{m.name} ({m.refusal if not m.is_up else 'a call hangs'})"
            for m in self._machines
            if not m.is_idle
        ]
        world.fail("stuck", f"no end after {MAX_SECONDS} s: {', '.join(stuck) or 'a command hangs'}")

    async def _calm_down(self):
        world = self._world
        while any(machine.life.doom or machine.life.ending for machine in self._machines) or world.next_doom:
            for machine in self._machines:
                machine.disk.heal()
            await trio.sleep(0.5)
        for machine in self._machines:
            machine.disk.heal()
            machine.weather.clear()
        await trio.sleep_until(max(machine.weather.calm_at for machine in self._machines))
        await self._until_idle()
        while world.late_calls:
            await trio.sleep(0.5)

    async def _until_idle(self):
        pause = 0.01
        while not all(machine.is_idle for machine in self._machines):
            await trio.sleep(pause := min(pause * 2, 5))
        await trio.sleep(0.2)

    async def _until_sent(self):
        """With nobody asking for it. What waits for the user is left to `_drain`."""
        world, began, pause = self._world, clock.now, 0.5
        for machine in self._machines:
            while (status := machine.life.volume.status()).pending_files and not _needs_user(status):
                if clock.now > began + LONGEST_BACKOFF:
                    world.fail("stuck", f"{machine.name} sends nothing until it is asked to: {status.errors}")
                await trio.sleep(pause := min(pause * 1.5, 10))
        if not any(_needs_user(machine.life.volume.status()) for machine in self._machines):
            await trio.sleep(0.5)
            world.verdict.nothing_pending()

    async def _check_rest(self):
        world, before = self._world, [machine.requests for machine in self._machines]
        await trio.sleep(2.5)
        for machine, requests in zip(self._machines, before, strict=True):
            if machine.requests > requests + 10:
                world.fail("restless", f"{machine.name} goes on making requests with nothing to do")
            left = os.listdir(world.path(machine.name) / "spool")
            if len(left) > world.oracle.books[machine.name].failed_copies:
                world.fail("litter", f"{machine.name} has sent everything, and keeps {len(left)} spool files")
        if world.bucket.uploads and not (world.has_served_late or world.oracle.clients & {"power", "damage"}):
            world.fail("litter", f"uploads are left pending: {list(world.bucket.uploads)}")

    async def _on_each(self, action):
        for machine in self._machines:
            token = LIFE.set(machine.life)
            program = Program(machine.life, machine.name, [])
            await action(machine, program)
            program.process.rest()
            machine.check()
            LIFE.reset(token)

    async def _sync_if_possible(self, machine, program):
        machine.has_unsent = bool(await program.sync())

    async def _drain(self, machine, program):
        """As a user would: sync, and rescue and remove what is said to need that."""
        world, notices = self._world, []
        for attempt in range(SYNCS + 1):
            notices = await program.sync()
            said = "; ".join(f"{notice.path.decode()}: {notice.message}" for notice in notices)
            world.trace(machine.name, f"sync: {said or 'all is in the bucket'}")
            if machine.life.volume.status().rescuable or (notices and attempt):
                world.trace(machine.name, f"rescue: {await program.do_rescue(b'discard')}")
            if not notices:
                machine.has_unsent = False
                return
            for notice in notices if attempt else ():
                if "rescue" in notice.message and not getattr(notice, "needs_rescue", False):
                    with contextlib.suppress(OSError):
                        await program.do_rm(b"/" + notice.path)
        world.fail("stuck", f"{machine.name} cannot send {said}")

    async def _compare_view(self, machine, program):
        world = self._world
        if machine.has_unsent:
            return
        began = world.changes
        objects = {
            key: stored.data
            for key, stored in world.bucket.objects.items()
            if not key.startswith((SPARE, LINKS))
        }
        expected = {folder: None for key in objects for folder in folders_above(key)}
        expected |= {
            _beside_folder(key) if key in expected else key: data
            for key, data in objects.items()
            if not is_marker(key)
        }
        shown, entries, path = {}, {}, b""
        try:
            if world.setup.refresh:
                await program.do_refresh()
            else:
                if not machine.life.volume.status().online:  # until it hears otherwise, old listings stand in
                    await machine.life.volume.probe()
                await trio.sleep(world.setup.cache_time + 0.5)
            folders = [b""]
            for folder in folders:  # grows
                for name in await program.process.listdir(path := b"/" + folder):
                    path = (folder + b"/" + name).lstrip(b"/")
                    if not path.startswith(SPARE):
                        entries[path] = await program.process.stat(b"/" + path)
                        shown[path] = await self._content(program, path, entries[path].stat.mode >> 12)
                        folders += [path] * (shown[path] is None)
        except OSError as error:
            if world.changes == began:
                world.fail("view", f"{machine.name} cannot read {path} at {clock.now:.3f}: {error}")
            return
        wrong = sorted(path for path in shown | expected if shown.get(path, 0) != expected.get(path, 0))
        wrong = [path for path in wrong if not self._may_lag(path, shown.get(path))]
        if wrong and world.changes == began:
            here, there = (_describe(tree, wrong[0]) for tree in (shown, expected))
            world.fail("view", f"{machine.name} shows {here} at {wrong[0]}, and the bucket has {there}")
        elif world.changes == began:
            # Looking at an open file makes the kernel write its times.
            is_busy = any(each.life.open_inodes for each in self._machines)
            world.oracle.identity.viewed(machine.name, entries, clock.now if is_busy else began)

    def _may_lag(self, key, shown):
        """A name that an edit has missed, in a race or a power cut, shows that edit and lacks it."""
        oracle, stored = self._world.oracle, self._world.bucket.objects.get(key)
        file = stored and oracle.ledger.file_of(stored.info)
        if not (file and file.is_linked) or file.certain:
            return False
        if not (len(file.first_changed) > 1 or self._world.has_served_late or "power" in oracle.clients):
            return False
        return any(other.data == shown for other in oracle.objects_of(file))

    async def _content(self, program, path, kind):
        process = program.process
        if kind == 0o04:
            return None
        if kind == 0o12:
            return await process.readlink(b"/" + path)
        file = await process.open(b"/" + path, 0)
        try:
            return await process.read(file)
        finally:
            await process.close(file)


def _beside_folder(key):
    """Two clients can race to make a file and a folder of one name."""
    folder, slash, name = key.rpartition(b"/")
    return folder + slash + "␛=".encode() + name


def _needs_user(status):
    return status.rescuable or any("rescue" in error.message for error in status.errors)


def _describe(tree, path):
    return "nothing" if path not in tree else "a folder" if tree[path] is None else show(tree[path])
