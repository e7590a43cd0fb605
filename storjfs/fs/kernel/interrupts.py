"""Cancels the waiting calls of programs that were told to end.

The kernel's INTERRUPT cannot decide that. It comes for any signal, though programs do not expect EINTR from a
disk; only for the first, which may be harmless; and never for read-ahead, or for the files that a killed
program leaves to be closed. So the callers of waiting calls are looked up in /proc.
"""

import enum
import os
import re
import time
from collections.abc import Collection, Iterable
from signal import Signals

import trio

from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call

LOOK_SECONDS = 0.1
PATIENCE_SECONDS = 0.3  # a program that handles the signal gets EINTR only from a call this slow


def _mask(*signals: Signals) -> int:
    return sum(1 << signal - 1 for signal in signals)


_ASK_TO_END = _mask(Signals.SIGINT, Signals.SIGTERM)
_STOP = _mask(Signals.SIGSTOP, Signals.SIGTSTP, Signals.SIGTTIN, Signals.SIGTTOU)
_NEVER_FATAL = _STOP | _mask(Signals.SIGCHLD, Signals.SIGCONT, Signals.SIGURG, Signals.SIGWINCH)
_SIGNAL_SETS = re.compile(rb"^(SigPnd|ShdPnd|SigBlk|SigIgn|SigCgt):\s*([0-9a-f]+)$", re.MULTILINE)


class Fate(enum.Enum):
    RUNNING = enum.auto()
    ASKED_TO_END = enum.auto()
    DYING = enum.auto()
    GONE = enum.auto()


class Interrupts:
    def __init__(self, calls: Collection[Call]) -> None:
        """`calls` is a live view of those that are unanswered."""
        self._calls = calls
        self._called = trio.Event()
        self._threads = trio.CapacityLimiter(1)  # not shared with work that may be stuck

    def notice_call(self) -> None:
        self._called.set()

    def notice_signal(self, unique: int) -> None:
        """The kernel's INTERRUPT, which is right for a wait that any signal ends on a local disk too."""
        for call in self._calls:
            if call.unique == unique and call.ends_at_any_signal:
                call.cancel()

    async def watch(self) -> None:
        while True:
            if not self._calls:
                self._called = trio.Event()
                await self._called.wait()
            await trio.sleep(LOOK_SECONDS)
            await self._look()

    async def _look(self) -> None:
        now = time.monotonic()
        waiting = [
            call for call in self._calls if call.is_interruptible and now - call.arrived > LOOK_SECONDS / 2
        ]
        if not waiting:
            return
        # Whoever reads /proc may be left to free a dead program's memory, which writes to its mapped files.
        fates = await trio.to_thread.run_sync(
            _fates, {call.thread for call in waiting}, abandon_on_cancel=True, limiter=self._threads
        )
        for call in waiting:
            if _ends(call, fates[call.thread], now - call.arrived):
                call.cancel()


def _ends(call: Call, fate: Fate, waited: float) -> bool:
    match fate:
        case Fate.RUNNING:
            return False
        case Fate.ASKED_TO_END:
            return waited > PATIENCE_SECONDS
        case Fate.DYING:
            return True
        case Fate.GONE:
            # Whoever waits for the pages of a failed read-ahead asks again, and then in its own name.
            is_read_ahead = call.opcode == protocol.READ and not (
                call.arguments(protocol.READ_FLAGS_IN)[0] & os.O_DIRECT
            )
            return is_read_ahead and waited > PATIENCE_SECONDS


def _fates(threads: Iterable[int]) -> dict[int, Fate]:
    return {thread: fate_of(thread) for thread in threads}


def fate_of(thread: int) -> Fate:
    """A signal stays pending while its thread waits for us, and a fatal one until the program is gone."""
    try:
        with open(f"/proc/{thread}/status", "rb") as status:
            sets = {name: int(bits, 16) for name, bits in _SIGNAL_SETS.findall(status.read())}
        pending = (sets[b"SigPnd"] | sets[b"ShdPnd"]) & ~sets[b"SigBlk"] & ~sets[b"SigIgn"]
        if pending & ~sets[b"SigCgt"] & ~_NEVER_FATAL:
            return Fate.DYING
    except (OSError, KeyError):
        return Fate.GONE if _is_gone(thread) else Fate.RUNNING  # it is hidden from us
    return Fate.ASKED_TO_END if pending & _ASK_TO_END else Fate.RUNNING


def _is_gone(thread: int) -> bool:
    try:
        os.getpgid(thread)  # 0, a thread of another PID namespace, names our own
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
