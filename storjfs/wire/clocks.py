"""Time for a process that may be stopped, on a machine that may sleep."""

import time

import trio

_LONGEST_HICCUP = 1  # seconds; a longer gap between two readings means that the process did not run


def wall_seconds() -> float:
    """Goes on while the machine sleeps, as the clocks of peers and routers do."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class AwakeClock(trio.abc.Clock):
    """Leaves out the time for which the process was stopped, so that no peer is timed out for that."""

    def __init__(self) -> None:
        self._skipped = 0.0
        self._due = time.monotonic()  # when the next reading is expected at the latest

    def start_clock(self) -> None:
        self._due = time.monotonic()

    def current_time(self) -> float:
        now = time.monotonic()
        if now > self._due + _LONGEST_HICCUP:
            self._skipped += now - self._due - _LONGEST_HICCUP
        self._due = now
        return now - self._skipped

    def deadline_to_sleep_time(self, deadline: float) -> float:
        seconds = deadline - self.current_time()
        self._due += max(seconds, 0)
        return seconds
