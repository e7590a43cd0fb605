"""One machine: its disk, its programs, and one daemon after another."""

import collections
import random

import trio

from storjfs.fs.volume import Settings, open_volume
from tests.simulation.disk import Disk
from tests.simulation.host import LIFE, clock
from tests.simulation.kernel import Kernel
from tests.simulation.network import Link, Weather
from tests.simulation.programs import Program

PATIENCE = 2  # seconds for which an ending waits for its step


class Life:
    """Of one daemon."""

    def __init__(self, machine):
        self.machine = machine
        self.volume = self.kernel = self.nursery = None
        self.open_inodes = []
        self.ending = None  # the step that ends it
        self.dead = False  # all that it still does is thrown away
        self.image = None
        self.scope = trio.CancelScope()
        self.doom = None  # [steps to go, the step that ends it]

    def step(self):
        """Comes at each call to the disk or the network, and before each reply to the kernel."""
        if self.doom:
            self.doom[0] -= 1
            if self.doom[0] < 0:
                self.end(self.doom[1])

    def end(self, how):
        self.doom = None
        if self.dead or (self.ending and how[0] == "stop"):
            return
        self.machine.report(" ".join(how), how[0] if how[0] != "stop" else None)
        self.ending = how
        if how[0] == "stop" and self.nursery:
            self.nursery.cancel_scope.cancel()
        else:
            self.dead, self.image = True, self.machine.disk.image()
            self.scope.cancel()


class Machine:
    def __init__(self, world, name, folder):
        self.world = world
        self.name = name
        self.random = random.Random(f"{world.setup.seed} {name}")
        self.disk = Disk(folder, random.Random(f"{world.setup.seed} {name} disk"), self.report)
        self.disk.room = world.setup.room
        self.disk.slow = bool(world.setup.slow_disk)
        self.weather = Weather()
        self.timeout = world.setup.timeout
        self.requests = self.boots = 0
        self.life = None
        self.queues = collections.defaultdict(collections.deque)  # program: the steps that it has yet to take
        self.programs = {}
        self.refusal = None  # why the last start failed
        self.has_unsent = False  # by its last sync

    def latency(self):
        return self.world.setup.latency_ms / 1000 * (0.5 + self.random.random() ** 4 * 4)

    def report(self, what, fault):
        self.world.trace(self.name, f"! {what}")
        if fault:
            self.world.faults[fault] += 1

    @property
    def is_up(self):
        return bool(self.life and self.life.nursery and not self.life.ending)

    @property
    def is_idle(self):
        return (
            self.is_up and not any(self.queues.values()) and not any(p.busy for p in self.programs.values())
        )

    def give(self, program, step):
        self.queues[program].append(step)
        if self.is_up:
            self._wake(program)

    def _wake(self, name):
        if name not in self.programs:
            self.programs[name] = Program(self.life, name, self.queues[name])
        self.programs[name].wake()

    def doom(self, steps, how):
        life = self.life
        if life.doom:
            life.end(life.doom[1])
        life.doom = doom = [steps, how]

        async def at_the_latest():
            await trio.sleep(PATIENCE if steps else 0)
            if life.doom is doom:
                life.end(how)

        self.world.nursery.start_soon(at_the_latest)

    async def run(self):
        while True:
            life = self.life = Life(self)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._live, life)
            self.programs, life.doom = {}, None
            self._clear_up(life)
            await trio.sleep(0.05 if life.nursery else 1)

    async def _live(self, life):
        LIFE.set(life)
        setup = self.world.setup
        settings = Settings(
            self.world.path(self.name),
            write_through=bool(setup.write_through),
            dir_cache_time=setup.cache_time,
            timeout=self.timeout,
        )
        if self.world.next_doom.get(self.name):
            self.doom(*self.world.next_doom.pop(self.name))
        try:
            with life.scope:
                async with open_volume(Link(life), settings) as volume:
                    await self._serve(life, volume)
        except Exception as error:
            if life.dead:
                return
            is_refusal = isinstance(error, OSError) or type(error).__name__ == "StateError"
            is_expected = is_refusal and (life.ending or not life.nursery)
            if not is_expected:
                self.world.fail("internal error", f"{self.name}'s daemon ended: {error!r}", error)
            self.refusal = error
            self.world.trace(self.name, f"! {error}".replace(self.world.folder, ""))

    async def _serve(self, life, volume):
        life.volume, life.kernel = volume, Kernel(life, volume.filesystem)
        life.kernel.holders.append(life.open_inodes)
        self.world.trace(self.name, "mounted")
        async with trio.open_nursery() as life.nursery:
            life.nursery.start_soon(volume.filesystem.inodes.send_invalidations, life.kernel.invalidate)
            for name in self.queues:
                self._wake(name)
            await trio.sleep_forever()
        volume.filesystem.handles.abandon_all()

    def _clear_up(self, life):
        oracle, disk = self.world.oracle, self.disk
        oracle.ended(self.name)
        if life.image is None:
            return
        image, (kind, *details) = life.image, life.ending
        if kind == "power":
            image = disk.after_power_loss(image)
            oracle.lost_power(self.name)
            self.boots += 1
        elif kind == "damage" and (path := self._damage(image, *details)):
            self.world.trace(self.name, f"! damaged {path[len(disk.folder) :]}")
            if "/journal" in path:  # only it knows what a pending upload holds
                self.world.may_lose_uploads()
            oracle.damaged(self.name, disk.cells_in.get(path, set()) if "/spool/" in path else set())
        disk.restore(image)

    def _damage(self, image, target, how):
        """Nothing can be promised once both copies of something are gone, so a second blow spares it."""
        if self.world.oracle.books[self.name].forgetful_since >= 0 and "damage" in self.world.oracle.clients:
            return None
        return self.disk.damage(image, target, how)

    def check(self):
        if self.is_up and (check := getattr(self.life.volume, "check", None)):
            try:
                check()
            except Exception as error:
                self.world.fail("invariant", f"{self.name} at {clock.now:.3f}: {error!r}", error)
