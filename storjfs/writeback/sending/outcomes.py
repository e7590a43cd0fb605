"""What the end of a step means for its task. Nothing is tried again without back-off."""

import logging
from dataclasses import dataclass

import trio
from cachetools import LRUCache

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Traffic
from storjfs.remote.errors import Rejected, RemoteError, Throttled, Unavailable
from storjfs.writeback.planning.agenda import MAX_TASKS, Problem, Task
from storjfs.writeback.planning.planner import Step
from storjfs.writeback.planning.timing import LONGEST_PAUSE, PATIENT, retry_delay
from storjfs.writeback.sending.landing import Replan, Superseded
from storjfs.writeback.signal import Signal
from storjfs.writeback.tree.nodes import File

log = logging.getLogger(__name__)

MAX_FRUITLESS = 4
NO_PROGRESS = "the remote answers, but the change does not take effect; it is kept and tried again"

# These go with a failure, so their success says nothing of it.
_CHORES = {Step.RESOLVE, Step.ABORT, Step.SET_ASIDE}


@dataclass(slots=True)
class _Streak:
    """A task's failures since it last got somewhere. However long an outage lasts, it counts as one."""

    strikes: int = 0
    outage: int | None = None
    most_segments: int = 0


class Outcomes:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self.completed = 0
        self.waiters = 0  # syncs and write-through closes
        self.paused_until = NEVER  # no step calls a remote that is silent
        self.in_outage = False
        self.outage_began = Signal()
        self._outages = 0  # that have ended
        self._streaks: LRUCache[int, _Streak] = LRUCache(MAX_TASKS)

    def end_outage(self) -> None:
        self.in_outage, self.paused_until = False, NEVER
        self._outages += 1

    def record(self, task: Task, error: Exception | None) -> None:
        step = task.step
        if error and not isinstance(error, Replan):
            self._fail(task, error)
            return
        done = (step, task.node.changed_at)
        if isinstance(error, Superseded):
            pass
        elif error or (step in PATIENT - {Step.REVIEW, Step.RECORD} and done == task.last_done):
            task.fruitless += 1
            if task.fruitless > MAX_FRUITLESS:
                self._fail(task, Rejected(NO_PROGRESS))
                return
        elif step not in _CHORES:
            self.completed += 1
            task.fruitless, task.failures, task.hurried = 0, 0, False
        if not error and step not in (Step.RESOLVE, Step.ABORT):
            task.last_done = done
        if task.problem and not error and (step not in _CHORES or task.problem.step is step):
            task.problem = None

    def _fail(self, task: Task, error: Exception) -> None:
        if not isinstance(error, RemoteError | OSError | Damaged):
            log.error("internal error", exc_info=error)
        now, earlier = trio.current_time(), task.problem
        passing = isinstance(error, Unavailable | Throttled)
        is_offline = passing and not self._traffic.online
        message = (error.strerror if isinstance(error, OSError) else None) or str(error) or repr(error)
        error.__traceback__ = error.__context__ = error.__cause__ = None  # they would keep buffers alive
        strikes = self._strike(task, is_offline=is_offline)
        task.failures += 1
        task.problem = Problem(task.step, message, error, passing, now, task.failures)
        soon = isinstance(error, OSError) or (passing and bool(self.waiters))
        task.retry_at = now + retry_delay(task.failures if soon else strikes, soon=soon)
        if is_offline:
            self.in_outage, self.paused_until = True, task.retry_at if soon else now + LONGEST_PAUSE
            self.outage_began.fire()
        if not earlier or earlier.message != message:
            log.warning("not sent yet: %r: %s", task.node.last_key.decode(errors="replace"), message)

    def _strike(self, task: Task, *, is_offline: bool) -> int:
        node, streak = task.node, self._streaks.get(task.row_id)
        if streak is None or not task.failures:
            streak = self._streaks[task.row_id] = _Streak()
        sent = node.upload.sent.values() if isinstance(node, File) and node.upload else ()
        if (segments := sum(each is not None for each in sent)) > streak.most_segments:
            streak.most_segments, streak.strikes, streak.outage = segments, 0, None
        outage = self._outages if is_offline else None
        streak.strikes += outage is None or outage != streak.outage
        streak.outage = outage
        return streak.strikes
