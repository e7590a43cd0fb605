"""A run as text: one line of settings, then one step on each line. `A2` is a program on mount `A`."""

import dataclasses
from dataclasses import dataclass


@dataclass(frozen=True)
class Setup:
    seed: int = 0  # decides latencies, the order of tasks, and where a fault strikes
    mounts: int = 1
    versioned: int = 0  # 2: with Object Lock, under which a move is a copy and a delete marker
    checked_deletes: int = 0  # by version
    page_size: int = 1000
    segment_size: int = 4096
    latency_ms: int = 20
    cache_time: int = 3
    timeout: int = 4
    slow_disk: int = 0
    refresh: int = 1  # in the end; otherwise the caches are left to expire
    look_while_open: int = 0
    unprompted: int = 0  # in the end, changes must arrive with no sync
    write_through: int = 0
    whole_pages: int = 0  # as with the writeback cache, a write brings the rest of its page
    log_size: int = 0  # of spool files, in place of the real one
    shared_size: int = 0  # of shared spool files, which even a few files then use
    room: int = 0  # blocks of disk for the spool and the cache, in place of plenty


@dataclass(frozen=True)
class Script:
    setup: Setup
    steps: tuple

    def __str__(self):
        changed = [f"{k}={v}" for k, v in vars(self.setup).items() if v != getattr(Setup, k)]
        return "\n".join([" ".join(["setup", *changed]), *self.steps])

    @classmethod
    def parse(cls, text):
        first, *steps = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
        pairs = (word.split("=") for word in first.split()[1:])
        return cls(Setup(**{key: int(value) for key, value in pairs}), tuple(steps))

    def with_setup(self, **changes):
        return Script(dataclasses.replace(self.setup, **changes), self.steps)
