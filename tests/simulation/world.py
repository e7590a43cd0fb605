"""Plays one script: the mounts, the foreign client, the faults, and the verdict."""

import collections
import errno
import gc
import logging
import os
import shutil
import signal
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path

import trio

from tests.simulation import host
from tests.simulation.bucket import Bucket
from tests.simulation.ending import Ending
from tests.simulation.host import LIFE, clock
from tests.simulation.ledger import EXPIRES, OUTSIDE, OWNER, Ledger
from tests.simulation.machine import Machine
from tests.simulation.network import Mishap
from tests.simulation.oracle import Oracle
from tests.simulation.verdict import Verdict
from tests.simulation.witness import SPARE, Witness, is_marker

CPU_SECONDS = 30  # for one run
FAR_OFF = str(2 * 10**18)  # that an object expires is, to a mount, as if it were deleted
_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


@dataclass
class Failure:
    kind: str
    message: str

    def __str__(self):
        return f"{self.kind}: {self.message}"


class _LogWatch(logging.Handler):
    def __init__(self, world):
        super().__init__(logging.WARNING)
        self._world = world

    def emit(self, record):
        life = LIFE.get()
        if life and not life.dead:
            message = record.getMessage().replace(self._world.folder, "")
            self._world.trace(life.machine.name, f"log: {message}")
            if record.exc_info or "internal error" in message:
                error = record.exc_info and record.exc_info[1]
                self._world.fail("internal error", f"{life.machine.name} logged {error!r}", error)


class World:
    def __init__(self, script, folder, ignored):
        self.setup = setup = script.setup
        self.folder = folder
        self.lines = []
        self.failure = None
        self.faults = collections.Counter()
        self.steps = self.changes = self.late_calls = 0
        self.next_doom = {}  # machine: how its next daemon is to end
        self.nursery = None
        self.has_served_late = False
        self.bucket = Bucket(setup)
        ledger = Ledger()
        self.witness = Witness(ledger, self.bucket, self.fail, self._trace_change)
        self.oracle = Oracle(
            ledger, self.witness, self.bucket, self.fail, write_through=bool(setup.write_through)
        )
        self.verdict = Verdict(self.oracle, self.witness, self.bucket, self.fail)
        self.machines = {name: Machine(self, name, f"{folder}/{name}") for name in "ABC"[: setup.mounts]}
        self._script = script
        self._ignored = ignored

    def path(self, name):
        return Path(self.folder, name)

    def trace(self, who, text):
        if not self.failure:
            self.lines.append(f"{clock.now:8.3f} {who:3} {text}")

    def _trace_change(self, who, text):
        self.changes += 1
        self.trace(who, text)

    def fail(self, kind, message, error=None):
        if self.failure or kind in self._ignored:
            return
        if error:
            self.lines += "".join(traceback.format_exception(error)).splitlines()
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            frames = traceback.extract_tb(error.__traceback__)
            place = next((frame for frame in reversed(frames) if "/storjfs/" in frame.filename), frames[-1])
            kind += f" in {Path(place.filename).name} {place.name}"
        self.trace("", f"FAILED {kind}: {message}")
        self.failure = Failure(kind, message.replace(self.folder, ""))
        for machine in self.machines.values():
            if machine.life:
                machine.life.dead, machine.life.ending = True, ["kill"]
        self.nursery.cancel_scope.cancel()

    def serve(self, request):
        request.served, self.witness.request = clock.current_time(), request
        self.has_served_late |= request.given_up is not None
        if request.too_late:
            self.oracle.clients.add("late")
        words = " ".join(arg.decode() for arg in request.args[:3] if isinstance(arg, bytes) and arg.isascii())
        self.trace(
            request.mount,
            f"> {request.name} {words if request.name in ('move', 'copy') else request.args[0].decode()}",
        )
        try:
            result = getattr(self.bucket, request.name)(*request.args)
        except Exception:
            self.witness.refused(request)
            raise
        finally:
            self.witness.request = None
        self.witness.served(request, result)
        self.changes += request.name == "set_metadata"
        if request.name == "put_segment" and self.setup.room:
            self.oracle.may_leave_spool(request.mount, request.args[3])
        return result

    def under_way(self, arrive, *args):
        """A request outlives its sender."""

        async def run():
            LIFE.set(None)
            await arrive(*args)
            self.late_calls -= 1

        self.late_calls += 1
        self.nursery.start_soon(run)

    async def run(self):
        clock.on_spin = lambda: self.fail("spinning", "a daemon runs round and round without waiting")
        async with trio.open_nursery() as self.nursery:
            for machine in self.machines.values():
                self.nursery.start_soon(machine.run)
            await trio.sleep(0.001)
            for actor, *step in map(str.split, self._script.steps):
                if actor == "wait":
                    await trio.sleep(float(step[0]))
                elif actor == OUTSIDE:
                    self.trace(OUTSIDE, " ".join(step))
                    self._act_outside(step[0], *(word.strip("/").encode() for word in step[1:]))
                elif machine := self.machines.get(actor[0]):
                    if actor == machine.name:
                        self._strike(machine, *step)
                    else:
                        machine.give(actor, step)
            await Ending(self).run()
            for machine in self.machines.values():
                machine.life.dead, machine.life.ending = True, ["kill"]
            self.nursery.cancel_scope.cancel()

    def race(self, machine, key):
        if keys := [
            key for key in (key, *self.bucket.objects) if not (is_marker(key) or key.startswith(SPARE))
        ]:
            key, verb = machine.random.choice(keys), machine.random.choice(("put", "put", "put", "rm"))
            self.trace(OUTSIDE, f"{verb} {key.decode()}")
            self._act_outside(verb, key, b"5")

    def may_lose_uploads(self):
        if self.faults["disk full"] or self.faults["disk crowded"]:
            for _, _, segments in self.bucket.uploads.values():
                self.oracle.may_have_left_spool(segments.values())

    def _act_outside(self, verb, *words):
        bucket, oracle = self.bucket, self.oracle
        if verb == "expire":
            self.faults["uploads expire"] += bool(bucket.uploads)
            self.may_lose_uploads()
            bucket.uploads.clear()
        elif verb == "put":
            key, replaced = words[0], bucket.objects.get(words[0])
            file, content = oracle.made_outside(key, int(words[1]))
            metadata = {OWNER: str(file.number)} | ({EXPIRES: FAR_OFF} if b"expiring" in words else {})
            file.fate["expiry"] = {metadata.get(EXPIRES)}
            bucket.put(key, content, metadata, "any")
            oracle.changed_outside(bucket.objects[key], key, replaced)
        else:
            for key, stored in list(bucket.objects.items()):
                if not (key + b"/").startswith(words[0] + b"/") or bucket.objects.get(key) is not stored:
                    continue
                new = words[1] + key[len(words[0]) :] if verb == "mv" else None
                if new != key:
                    oracle.changed_outside(stored, new, bucket.objects.get(new))
                    if new:
                        bucket.copy(key, stored.info.version, new, "any")
                    bucket.delete(key)

    def _strike(self, machine, kind, *words):
        weather, disk = machine.weather, machine.disk
        if kind in ("kill", "power", "damage", "stop"):
            steps, how = int(words[0]), [kind, *words[1:]]
            if machine.life.ending or not machine.life.nursery:
                self.next_doom[machine.name] = (steps, how)
            else:
                machine.doom(steps, how)
        elif kind in ("ENOSPC", "EIO"):
            disk.failures.append([int(words[0]), getattr(errno, kind)])
        elif kind in ("full", "crowded", "broken"):
            machine.report(f"the disk is {kind} for {words[0]} s", f"disk {kind}")
            disk.trouble, disk.trouble_until, disk.free = kind, clock.now + float(words[0]), 0
        elif kind in ("outage", "quota", "frozen"):
            machine.report(f"{kind} for {words[0]} s", kind)
            setattr(weather, f"{kind}_until", clock.now + float(words[0]))
        else:
            weather.mishaps.append(Mishap(kind, words[0] == "change", int(words[1]), float(words[2])))


def _give_up(script, folder):
    """A loop with no await in it can be left in no other way."""
    traceback.print_stack()
    print(f"No end after {CPU_SECONDS} CPU seconds:\n{script}", flush=True)
    shutil.rmtree(folder)
    os._exit(1)


def play(script, ignored=()):
    """Returns the world as it was left."""
    setup = script.setup
    host.reset(setup.seed)
    small_logs = {"LOG_SIZE": setup.log_size} if setup.log_size else {}
    shared = {"SHARE_FROM": 0, "SHARED_SIZE": setup.shared_size} if setup.shared_size else {}
    host.scale(
        SMALLEST_FIRST_CALL=8,
        **small_logs,
        **shared,
        **({"DISK_SLACK": 0, "DISK_RESERVE": 0} if setup.room else {}),
    )
    folder = tempfile.mkdtemp(prefix="storjfs-simulation-", dir=_MEMORY)
    world = World(script, folder, ignored)
    log, watch = logging.getLogger("storjfs"), _LogWatch(world)
    log.addHandler(watch)
    signal.signal(signal.SIGVTALRM, lambda *_: _give_up(script, folder))
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    gc.disable()  # when weak references die must not depend on earlier runs
    try:
        trio.run(world.run, clock=clock)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        log.removeHandler(watch)
        shutil.rmtree(folder)
        gc.collect()
    return world
