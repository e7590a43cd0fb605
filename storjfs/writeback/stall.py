"""A timeout that runs only while nothing moves, and not while the machine sleeps."""

from collections.abc import Callable

import trio

LONGEST_STEP = 2  # seconds. Callers ask more often, so a longer gap is time for which we did not run.


class Stall:
    def __init__(self, timeout: float, progress: Callable[[], object]) -> None:
        self._timeout = timeout
        self._progress = progress
        self._seen = progress()
        self._asked_at = trio.current_time()
        self.seconds = 0.0

    def is_over(self) -> bool:
        now, progress = trio.current_time(), self._progress()
        self.seconds = self.seconds + min(now - self._asked_at, LONGEST_STEP) if progress == self._seen else 0
        self._asked_at, self._seen = now, progress
        return self.seconds >= self._timeout
