"""What the end of a step means for its task. Nothing is tried again without back-off."""

import logging

import trio

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Traffic
from storjfs.remote.errors import Rejected, RemoteError, Throttled, Unavailable
from storjfs.writeback.planning.agenda import Problem, Task
from storjfs.writeback.planning.planner import Step
from storjfs.writeback.planning.timing import PATIENT, retry_delay
from storjfs.writeback.sending.landing import Replan, Superseded

log = logging.getLogger(__name__)

MAX_FRUITLESS = 4
NO_PROGRESS = "the remote answers, but the change does not take effect; it is kept and tried again"

# These go with a failure, so their success says nothing of it.
_CHORES = {Step.RESOLVE, Step.ABORT, Step.SET_ASIDE}


class Outcomes:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self.completed = 0
        self.waiters = 0  # syncs and write-through closes
        self.paused_until = NEVER  # while the remote is silent, all steps share one back-off

    def record(self, task: Task, error: Exception | None) -> None:
        step = task.step
        if error and not isinstance(error, Replan):
            self._fail(task, error)
            return
        done = (step, task.node.changed_at)
        if isinstance(error, Superseded):
            pass
        elif error or (step in PATIENT - {Step.REVIEW} and done == task.last_done):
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
        task.failures += 1
        task.problem = Problem(task.step, message, error, passing, now, task.failures)
        soon = is_offline or isinstance(error, OSError) or (passing and bool(self.waiters))
        task.retry_at = now + retry_delay(task.failures, soon=soon)
        if is_offline:
            self.paused_until = task.retry_at
        if not earlier or earlier.message != message:
            log.warning("not sent yet: %r: %s", task.node.last_key.decode(errors="replace"), message)
