"""The tracked nodes that are being attended to. Far more may wait their turn in the journal."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from storjfs.cache.listing import NEVER
from storjfs.writeback.planning.planner import Step, Trouble
from storjfs.writeback.tree.nodes import File, Node

MAX_TASKS = 4000
FIRST_PATIENCE = 1  # seconds after which a waiting node is looked at again, should no event have woken it
LONGEST_PATIENCE = 30


@dataclass(frozen=True)
class Problem:
    step: Step
    message: str
    error: Exception
    passing: bool  # it may go away with no help from the user
    at: float
    attempts: int


@dataclass(eq=False, slots=True)
class Task:
    node: Node
    row_id: int
    from_backlog: bool = False
    look_at: float = math.inf  # when to plan it again
    has_news: bool = False  # for those who wait for it
    hurried: bool = False
    waits_for: Node | None = None
    patience: float = FIRST_PATIENCE
    step: Step = Step.IDLE  # as last planned
    ready_for: bytes = b""  # the key that it had when that step became ready,
    ready_at: float | None = None  # and when that was
    problem: Problem | None = None
    failures: int = 0  # since a step last got it somewhere
    retry_at: float = NEVER
    fruitless: int = 0  # steps in a row that did not fail, and got it nowhere
    last_done: tuple[Step, float] | None = None


class Agenda:
    def __init__(self) -> None:
        self.tasks: dict[int, Task] = {}
        self.has_overflowed = False  # the journal has rows that may need a step, and are not here
        self._looks: list[tuple[float, int]] = []
        self._waiters: dict[Node, dict[Task, None]] = {}
        self._ready: tuple[dict[Task, None], dict[Task, None]] = (
            {},
            {},
        )  # a fresh change overtakes the backlog

    @property
    def room_for_backlog(self) -> int:
        lively = sum(not (task.problem or task.waits_for) for task in self.tasks.values())
        return MAX_TASKS // 2 - lively if lively < MAX_TASKS // 4 else 0

    def task_of(self, node: Node) -> Task | None:
        return self.tasks.get(node.id)

    def trouble_of(self, node: Node) -> Trouble:
        problem = (task := self.task_of(node)) and task.problem
        return Trouble.NONE if not problem else Trouble.PASSING if problem.passing else Trouble.LASTING

    def admit(self, node: Node, now: float, *, from_backlog: bool = False) -> Task:
        if not (task := self.task_of(node)):
            if len(self.tasks) >= MAX_TASKS:
                self._make_room()
            task = self.tasks[node.id] = Task(node, node.id, from_backlog)
            self.look_at(task, now)
        return task

    def _make_room(self) -> None:
        for task in list(itertools.islice(self.tasks.values(), MAX_TASKS // 10)):
            is_open = isinstance(task.node, File) and task.node.opens.handles
            if task.node.busy or is_open or (task.hurried and task.node in self._waiters):
                self.tasks[task.row_id] = self.tasks.pop(task.row_id)
            else:
                self.drop(task)
                self.has_overflowed = True

    def drop(self, task: Task) -> None:
        self.withdraw(task)
        self._ready[task.from_backlog].pop(task, None)
        self.tasks.pop(task.row_id, None)

    def wake(self, node: Node, now: float) -> None:
        """Something has happened to the node."""
        if not node.id:
            self.wake_waiters(node, now)
        elif node.entry or isinstance(node, File):
            task = self.admit(node, now)
            task.has_news, task.patience = True, FIRST_PATIENCE
            self.look_at(task, now)

    def wake_waiters(self, node: Node, now: float) -> None:
        for task in self._waiters.get(node, ()):
            self.look_at(task, now)

    def wake_all(self, now: float) -> None:
        for task in self.tasks.values():
            self.look_at(task, now)

    def look_at(self, task: Task, when: float) -> None:
        if when < task.look_at:
            task.look_at = when
            heapq.heappush(self._looks, (when, task.row_id))

    @property
    def next_look(self) -> float:
        while self._looks:
            when, row_id = self._looks[0]
            if (task := self.tasks.get(row_id)) and task.look_at == when:
                return when
            heapq.heappop(self._looks)
        return math.inf

    def due(self, now: float) -> Iterator[Task]:
        while self.next_look <= now:
            task = self.tasks[heapq.heappop(self._looks)[1]]
            task.look_at = math.inf
            yield task

    # A task waits, is ready, or is neither.

    def withdraw(self, task: Task) -> None:
        """It keeps its place in the queue, or a file that keeps changing would never reach the front."""
        task.ready_at = None
        if (blocker := task.waits_for) is not None:
            task.waits_for = None
            del self._waiters[blocker][task]
            if not self._waiters[blocker]:
                del self._waiters[blocker]

    def wait(self, task: Task, blocker: Node, now: float) -> None:
        task.waits_for = blocker
        self._waiters.setdefault(blocker, {})[task] = None
        self.look_at(task, now + task.patience)
        task.patience = min(2 * task.patience, LONGEST_PATIENCE)

    def set_ready(self, task: Task) -> None:
        self._ready[task.from_backlog][task] = None

    @property
    def ready_count(self) -> int:
        return sum(map(len, self._ready))

    def ready(self) -> Iterator[Task]:
        return itertools.chain(*self._ready)

    def take_ready(self) -> Task | None:
        if task := next(self.ready(), None):
            del self._ready[task.from_backlog][task]
        return task
