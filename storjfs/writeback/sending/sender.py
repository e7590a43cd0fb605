"""Has each node on the agenda planned when something happened to it, and runs the steps that are due.

A node that waits is also planned again after a while, so a missed wake-up costs time and nothing else.
"""

import itertools
import math
import time

import trio

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Remote
from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.planning.agenda import Agenda, Lane, Task
from storjfs.writeback.planning.backlog import Backlog
from storjfs.writeback.planning.planner import Planner, Step, Wait, streamable
from storjfs.writeback.planning.timing import PATIENT, Timing, look_since, seconds_until_expiring
from storjfs.writeback.sending.outage import watch_outages
from storjfs.writeback.sending.outcomes import Outcomes
from storjfs.writeback.sending.relief import relieve
from storjfs.writeback.sending.steps import Steps
from storjfs.writeback.signal import Signal
from storjfs.writeback.tree.nodes import File, Node

WORKERS = 64
FRESH_WORKERS = 8  # of those, which long uploads in bulk cannot take
ROUND = 1000  # nodes that are planned without a pause
SHORTEST_PAUSE = 0.002  # so that a step is ready strictly after what the step before it saw
PAUSE_FACTOR = 3
STORM_INTERVAL = 0.5  # seconds from one step's start to the next, while programs keep the mount very busy
STORM_PATIENCE = 5  # ticks after which a change gives way to them no longer

_TICKETED = PATIENT | {Step.RESOLVE, Step.ABORT, Step.FOLLOW_MOVE, Step.SALVAGE}  # a sync waits for these
_LOCAL = {Step.CONCLUDE, Step.SALVAGE, Step.KEEP_GROWTH}


class Sender:
    def __init__(self, remote: Remote, files: Files, timing: Timing, activity: Activity) -> None:
        self.agenda = Agenda()
        self.backlog = Backlog(files.tree.store, self.agenda, files.bases.keep_soon)
        self.outcomes = Outcomes(remote.traffic)
        self.urgent_ticket = 0  # changes up to this one do not rest
        self.is_deleting = False
        self.late_seconds = timing.late_seconds
        self.round_ended = Signal()
        self._remote = remote
        self._files = files
        self._tree = files.tree
        self._store = files.tree.store
        self._timing = timing
        self._activity = activity
        self._planner = Planner(files.tree, self.agenda.trouble_of)
        self.steps = Steps(remote, files, self._planner, timing, activity)
        self._doomed: dict[Task, None] = {}
        self._running: dict[Task, None] = {}
        self._workers = self._bulk_steps = 0
        self._was_short_of_room = False
        self._storm_turn = trio.Lock()
        self._woken = Signal()
        self._store.watcher = self._notice

    def _notice(self, nodes: list[Node], released: list[bytes]) -> None:
        when = trio.current_time() + SHORTEST_PAUSE
        for node in nodes:
            self.agenda.wake(node, when)
        self.backlog.released += released
        self._woken.fire()

    def wake(self) -> None:
        self._woken.fire()

    def wake_all(self) -> None:
        self.agenda.wake_all(trio.current_time())
        self._woken.fire()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                watch_outages, self._remote, self.outcomes, lambda: bool(self.agenda.tasks), self.wake_all
            )
            while True:
                woken, began = self._woken.next(), time.perf_counter()
                self._round(nursery)
                self.round_ended.fire()
                await trio.sleep(
                    SHORTEST_PAUSE + (time.perf_counter() - began) * PAUSE_FACTOR * (not self._is_awaited)
                )
                with trio.move_on_at(
                    min(self.agenda.next_look, self.backlog.next_turn(self.outcomes.completed))
                ):
                    await woken.wait()
                while self._activity.in_small_burst and not self._is_awaited:
                    await trio.sleep(0.02)

    @property
    def _is_awaited(self) -> bool:
        return bool(self.outcomes.waiters or self._files.room.waiters)

    def _round(self, nursery: trio.Nursery) -> None:
        now, is_short_of_room = trio.current_time(), bool(self._files.room.waiters)
        if is_short_of_room and not self._was_short_of_room:
            self.agenda.wake_all(now)
        self._was_short_of_room = is_short_of_room
        self.backlog.feed(self._tree, now, self.outcomes.completed)
        self.plan_due(now, ROUND)
        if self._files.room.starved:
            steps = {
                task.step
                for task in itertools.chain(self._running, self.agenda.ready())
                if task.ready_at is not None or task.node.busy
            }
            if Step.UPLOAD not in steps:
                relieve(self._files, desperate=not steps)
        for _ in range(min(self.agenda.ready_count, WORKERS - self._workers) * self._has_work):
            self._workers += 1
            nursery.start_soon(self._work)
        if self._doomed and not self.is_deleting and self.agenda.next_look > now:
            self.is_deleting = True
            nursery.start_soon(self._delete)

    # Planning

    def plan_due(self, now: float, limit: int | None = None) -> None:
        unbooked = []
        for task in itertools.islice(self.agenda.due(now), limit):
            try:
                if self._plan(task, now):
                    unbooked.append(task)
            except Exception as error:
                self._fail(task, error)
        try:
            with self._store.transaction(essential=True):
                for task in unbooked:
                    self._book(task)
        except (OSError, Damaged) as error:
            for task in unbooked:
                self._fail(task, error)
            return
        for task in unbooked:
            if not task.node.id:
                self.agenda.drop(task)

    def _plan(self, task: Task, now: float) -> bool:
        """Says whether the node's row needs a change."""
        node, agenda = task.node, self.agenda
        agenda.withdraw(task)
        self._doomed.pop(task, None)
        if node.id != task.row_id:
            agenda.drop(task)
        if node.id != task.row_id or node.busy:
            return False
        if task.has_news:
            task.has_news = False
            agenda.wake_waiters(node, now + SHORTEST_PAUSE)
        step, due = self._next_step(task, now)
        if isinstance(step, Wait):
            task.step = Step.IDLE
            self._wait(task, step.node, now)
            return False
        task.step = step
        if step in (Step.IDLE, Step.HELD, Step.FORGET):
            task.problem = None
            is_unbooked = step is Step.FORGET or (step is Step.IDLE and node.ticket is not None)
            if due < math.inf:
                agenda.look_at(task, due)
            elif not is_unbooked:
                agenda.drop(task)
            return is_unbooked
        if due > now:
            agenda.look_at(task, due)
        else:
            task.ready_at, task.ready_for = now, node.last_key
            if step is Step.DELETE:
                self._doomed[task] = None
            else:
                agenda.set_ready(task)
        return node.ticket is None and step in _TICKETED

    def _next_step(self, task: Task, now: float) -> tuple[Step | Wait, float]:
        """And when to take it, or for no step when to look again."""
        node, expiring_at = task.node, math.inf
        if isinstance(node, File) and node.upload and node.upload.sent:
            left = seconds_until_expiring(node.upload)
            node.is_expiring, expiring_at = left <= 0, now + max(left, 1)
        step = self._planner.next_step(node)
        if isinstance(step, Wait) or step in (Step.IDLE, Step.HELD, Step.FORGET):
            return step, expiring_at
        if step not in _LOCAL and self._tree.fence():
            return step, now + 1
        due = self._timing.due(node, step, urgent=self._is_urgent(task))
        if (
            due > now
            and step in (Step.UPLOAD, Step.KEEP_GROWTH)
            and isinstance(node, File)
            and _can_stream(node)
        ):
            step, due = Step.STREAM, NEVER
        if task.problem and task.problem.step is step:
            due = max(due, task.retry_at)
        return step, due if step in _LOCAL else max(due, self.outcomes.paused_until)

    def _is_urgent(self, task: Task) -> bool:
        ticket = task.node.ticket
        return (
            task.hurried or bool(self._files.room.waiters) or ticket is None or ticket <= self.urgent_ticket
        )

    def _wait(self, task: Task, blocker: Node, now: float) -> None:
        self.agenda.wait(task, blocker, now)
        first = self.agenda.admit(blocker, now + SHORTEST_PAUSE)
        if task.node.ticket is not None and self._is_urgent(task) and not first.hurried:
            first.hurried = True
            self.agenda.look_at(first, now + SHORTEST_PAUSE)

    def _book(self, task: Task) -> None:
        changes, node = self._files.changes, task.node
        if task.step is Step.FORGET:
            changes.forget(node)
            if isinstance(node, File):
                self._store.on_commit(lambda: self._files.bases.release(node))
        else:
            changes.set_ticket(node, None if task.step is Step.IDLE else self._store.journal.new_ticket())

    def _fail(self, task: Task, error: Exception) -> None:
        self.outcomes.record(task, error)
        self.agenda.look_at(task, task.retry_at)

    # Running

    @property
    def _is_nearly_full(self) -> bool:
        return self._bulk_steps >= WORKERS - FRESH_WORKERS

    @property
    def _has_work(self) -> bool:
        return self.agenda.has_fresh if self._is_nearly_full else bool(self.agenda.ready_count)

    async def _work(self) -> None:
        try:
            while self._has_work:
                await self._trickle_in_storm()
                task = self.agenda.take_ready(only_fresh=self._is_nearly_full)
                if task and task.step is not Step.DELETE and self._begin(task):
                    self._bulk_steps += (is_bulk := task.lane is not Lane.FRESH)
                    try:
                        await self._run(task)
                    finally:
                        self._bulk_steps -= is_bulk
                await trio.lowlevel.checkpoint()
        finally:
            self._workers -= 1

    @property
    def _gives_way(self) -> bool:
        if not self._activity.in_storm or self._is_awaited:
            return False
        waited = trio.current_time() - self.agenda.longest_unsent_since()
        return waited < STORM_PATIENCE * self._timing.tick

    async def _trickle_in_storm(self) -> None:
        if self._gives_way:
            async with self._storm_turn:
                with trio.move_on_after(STORM_INTERVAL):
                    while self._gives_way:
                        await trio.sleep(0.02)

    def _begin(self, task: Task) -> bool:
        """False if the step is no longer the one that was ready."""
        node, now = task.node, trio.current_time()
        if task.ready_at is None:
            return False
        if task.has_news:
            task.ready_at = now
        try:
            if node.id == task.row_id and not node.busy:
                step, due = self._next_step(task, now)
                if step is task.step and due <= now and node.last_key == task.ready_for:
                    node.busy = True
                    self._running[task] = None
                    return True
        except Exception as error:
            self._fail(task, error)
        self.agenda.look_at(task, now)
        self._woken.fire()
        return False

    async def _run(self, task: Task) -> None:
        node, now, journal = task.node, trio.current_time(), self._store.journal
        next_ticket = journal.last_ticket + 1
        try:
            await self.steps.run(task.step, node, look_since(task.ready_at or now, now))
            if task.step is Step.UPLOAD and isinstance(node, File):
                self._pass_ticket_on(node, task.ready_for, next_ticket, now)
        except Exception as error:
            self._end(task, error)
        else:
            self._end(task, None)

    def _pass_ticket_on(self, file: File, key: bytes, ticket: int, began: float) -> None:
        """What is left was changed after the upload began, so a sync from before need not wait for it."""
        is_stored = file.stored and file.stored.key == key and not (file.retired or file.has_old_records)
        if is_stored and file.ticket is not None and file.ticket < ticket <= self._store.journal.last_ticket:
            with self._store.transaction(essential=True):
                self._files.changes.set_ticket(file, ticket)
            file.unsent_since = began

    async def _delete(self) -> None:
        now, candidates, self._doomed = trio.current_time(), self._doomed, {}
        batch = {task.node: task for task in candidates if isinstance(task.node, File) and self._begin(task)}
        since = look_since(max((task.ready_at or now for task in batch.values()), default=now), now)
        failures: dict[File, Exception]
        try:
            failures = dict(await self.steps.delete(list(batch), since))
        except Exception as error:
            failures = dict.fromkeys(batch, error)
        self.is_deleting = False
        for file, task in batch.items():
            self._end(task, failures.get(file))
        self._woken.fire()

    def _end(self, task: Task, error: Exception | None) -> None:
        task.node.busy = False
        del self._running[task]
        self.outcomes.record(task, error)
        self.agenda.look_at(task, trio.current_time() + SHORTEST_PAUSE)
        self._store.poke(task.node)


def _can_stream(file: File) -> bool:
    content = file.content
    if not (content and streamable(file)) or file.intent:
        return False
    return not content.finished or bool(streamable(file, content.layout_at(content.finished)))
