"""When a step is taken: rests, back-off, and how fresh a look at the bucket must be."""

import math
import time

from cachetools import LRUCache

from storjfs.cache.listing import NEVER
from storjfs.writeback.planning.planner import Step
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.nodes import File, Node

# In ticks. A tick is a second, or the rest if that is shorter.
OPEN_REST = 4  # more, while the file is open for writing
BUSY_REST = 29  # more at most, for a file that keeps changing
LONGEST_BACK_OFF = 3600
TICKS_PER_MIB = 1
BACK_OFF_FROM = 16 << 20

CHECK_AGE = 5  # seconds for which one look at a folder serves the calls that were ready before it
LATE_SECONDS = 5  # for which a call that got no answer may still take effect
KEEP_ALIVE_SECONDS = 6 * 3600  # a pending upload expires after an idle day
FIRST_RETRY = 0.5
RETRY_FACTORS = (1, 2, 4, 8, 16, 32, 120, 360, 600)  # steep at the end: a failed step can cost 20 requests
LONGEST_PAUSE = 300  # of all steps, in case the remote ignores nothing but the probe
SOON = 10  # at most, while somebody waits, or the fault is on this machine
LONGEST_PROBE = 15
LONGEST_FREE_PROBE = 4  # while no connection comes about

# These let a change rest first, because the next one often makes it needless.
PATIENT = {
    Step.REVIEW,
    Step.UPLOAD,
    Step.RECORD,
    Step.LINK,
    Step.MOVE,
    Step.SET_ASIDE,
    Step.UPDATE,
    Step.DELETE,
}


class Timing:
    def __init__(self, rest: float, timeout: float, *, back_off: bool) -> None:
        self.tick = min(rest, 1)
        self.late_seconds = min(LATE_SECONDS, timeout / 6)
        self._rest = rest
        self._backs_off = back_off
        self._published: LRUCache[bytes, float] = LRUCache(1024)

    def due(self, node: Node, step: Step, *, urgent: bool) -> float:
        if isinstance(node, File) and step is Step.RESOLVE and node.doubted:
            return node.late_until or NEVER
        if isinstance(node, File) and step is Step.KEEP_GROWTH and node.grown_at is not None:
            return node.grown_at + self._longest_rest(node)
        if urgent or step not in PATIENT:
            return NEVER
        is_open = isinstance(node, File) and node.entry and node.opens.writers
        rested = node.changed_at + self._rest + bool(is_open) * OPEN_REST * self.tick
        due = min(rested, node.unsent_since + self._longest_rest(node))
        if isinstance(node, File) and step is Step.UPLOAD and self._backs_off and node.size >= BACK_OFF_FROM:
            return max(due, self._published.get(node.last_key, NEVER) + self._by_size(node))
        return due

    def _longest_rest(self, node: Node) -> float:
        by_size = self._by_size(node) if isinstance(node, File) and node.entry and node.content else 0
        return max(self._rest + BUSY_REST * self.tick, by_size)

    def _by_size(self, file: File) -> float:
        """Each publish is billed in full, so a large file is published less often."""
        return min((file.size >> 20) * TICKS_PER_MIB, LONGEST_BACK_OFF) * self.tick

    def note_published(self, file: File, now: float) -> None:
        if file.size >= BACK_OFF_FROM:
            self._published[file.last_key] = now


def look_since(ready_at: float, now: float) -> float:
    """A look at the bucket counts only for calls that were ready before it was taken."""
    return max(ready_at, now - CHECK_AGE)


def retry_delay(attempts: int, *, soon: bool) -> float:
    return min(FIRST_RETRY * RETRY_FACTORS[min(attempts, len(RETRY_FACTORS)) - 1], SOON if soon else math.inf)


def probe_delay(attempts: int, *, is_free: bool) -> float:
    return min(retry_delay(attempts, soon=False), LONGEST_FREE_PROBE if is_free else LONGEST_PROBE)


def seconds_until_expiring(upload: Upload) -> float:
    return upload.active_at + KEEP_ALIVE_SECONDS - time.time()
