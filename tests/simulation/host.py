"""Takes from the process whatever would differ between two runs: clocks, randomness, threads, addresses."""

import contextvars
import functools
import os
import random
import secrets
import socket
import sys
import time
from pathlib import Path

import trio
from trio._core import _run as trio_run

EPOCH = 1_800_000_000
TICK = 1e-7  # no two readings of a real clock are equal either
BUSY_READINGS = 3000  # with no pause between them, after which they take real time

# The daemon for which the running task works, or None.
LIFE = contextvars.ContextVar("life", default=None)


class Clock(trio.abc.Clock):
    """Jumps to the next deadline whenever every task waits."""

    def __init__(self):
        self.now = 0.0
        self.readings = 0  # since the last jump
        self.on_spin = lambda: None

    def start_clock(self):
        pass

    def current_time(self):
        self.readings += 1
        self.now += TICK if self.readings < BUSY_READINGS else 0.001
        if self.readings == 2 * BUSY_READINGS:
            trio.lowlevel.current_trio_token().run_sync_soon(self.on_spin)
        return self.now

    def deadline_to_sleep_time(self, deadline):
        if deadline > self.now:
            self.now, self.readings = deadline, 0
        return 0


clock = Clock()
_entropy = random.Random()
_serials = {}
_real_constants = {}


def reset(seed):
    clock.now, clock.readings = 0.0, 0
    _entropy.seed(f"{seed} entropy")
    _serials.clear()
    trio_run._r.seed(seed)
    random.seed(seed)


async def _run_in_place_of_thread(function, *args, **_):
    """Others get a turn before and after, and as with a thread, cancelling does not stop it."""
    await trio.lowlevel.checkpoint_if_cancelled()
    life = LIFE.get()
    before, after = life.machine.disk.delays() if life else (0, 0)
    await _shielded_sleep(before)
    result = function(*args)
    await _shielded_sleep(after)
    return result


async def _shielded_sleep(seconds):
    if not seconds:
        await trio.lowlevel.cancel_shielded_checkpoint()
        return
    with trio.CancelScope(deadline=clock.now + seconds, shield=True):
        await trio.sleep_forever()


def _hostname():
    life = LIFE.get()
    return life.machine.name if life else "outside"


def _read_bytes(path, read_bytes=Path.read_bytes):
    life = LIFE.get()
    return b"%d" % life.machine.boots if life and path.name == "boot_id" else read_bytes(path)


def take_over():
    """For the rest of the process. Call it before storjfs is imported, which keeps some of these."""
    strftime = time.strftime
    trio_run._ALLOW_DETERMINISTIC_SCHEDULING = True
    trio.to_thread.run_sync = _run_in_place_of_thread
    time.time = lambda: EPOCH + clock.now
    time.time_ns = lambda: EPOCH * 10**9 + int(clock.current_time() * 1e9)
    time.monotonic = time.perf_counter = lambda: clock.now
    time.strftime = lambda form, when=None: strftime(form, when or time.gmtime(time.time()))
    os.urandom = _entropy.randbytes
    secrets.token_bytes = lambda count=32: _entropy.randbytes(count)
    socket.gethostname = _hostname
    Path.read_bytes = _read_bytes


def scale(**constants):
    """Give storjfs's constants of these names other values, so that small files reach its limits."""
    for (module, name), value in _real_constants.items():
        setattr(module, name, value)
    for module in _modules():
        for name in constants.keys() & vars(module).keys():
            _real_constants.setdefault((module, name), getattr(module, name))
            setattr(module, name, constants[name])


@functools.cache
def _modules():
    layers = ("storjfs.fs", "storjfs.writeback", "storjfs.cache")
    return [module for name, module in sys.modules.items() if name.startswith(layers)]


def _serial(instance):
    # The instance is kept, so that no other takes its address.
    known = _serials.get(id(instance))
    if known is None:
        known = _serials[id(instance)] = (len(_serials), instance)
    return known[0]


def order_sets():
    """Have sets of storjfs's objects go by age, not by address."""
    for module in _modules():
        for kind in vars(module).values():
            is_own = isinstance(kind, type) and kind.__module__ == module.__name__
            if is_own and kind.__hash__ is object.__hash__:
                kind.__hash__ = _serial
