"""The tracked nodes that are being attended to. Far more may wait their turn in the journal."""

import heapq
import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from storjfs.cache.listing import NEVER
from storjfs.writeback.planning.activity import is_crowded
from storjfs.writeback.planning.planner import Step, Trouble
from storjfs.writeback.tree.nodes import File, Node

MAX_TASKS = 4000
LANE_TASKS = 1000  # at most of fresh ones, and of the backlog's that can go ahead
JUST_CHANGED = 0.1
FIRST_PATIENCE = 1  # seconds after which a waiting node is looked at again, should no event have woken it
LONGEST_PATIENCE = 30


class Lane(IntEnum):
    """The lanes take turns, so that none can starve another."""

    FRESH = 0
    BULK = 1  # in a folder where programs are changing many names
    BACKLOG = 2  # from the journal, or of a renamed folder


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
    lane: Lane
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
        self._ready: list[OrderedDict[Task, None]] = [OrderedDict() for _ in Lane]
        self._counts: Counter[Lane] = Counter()
        self._turns = 0

    @property
    def room_for_backlog(self) -> int:
        lively = sum(task.lane is Lane.BACKLOG and _is_lively(task) for task in self.tasks.values())
        return LANE_TASKS - lively if lively < LANE_TASKS // 2 else 0

    def task_of(self, node: Node) -> Task | None:
        return self.tasks.get(node.id)

    def trouble_of(self, node: Node) -> Trouble:
        problem = (task := self.task_of(node)) and task.problem
        return Trouble.NONE if not problem else Trouble.PASSING if problem.passing else Trouble.LASTING

    def admit(self, node: Node, now: float, lane: Lane = Lane.FRESH) -> Task:
        if not (task := self.task_of(node)):
            if len(self.tasks) >= MAX_TASKS:
                self._make_room()
            lane = Lane.BULK if lane is Lane.FRESH and self._counts[lane] >= LANE_TASKS else lane
            task = self.tasks[node.id] = Task(node, node.id, lane)
            self._counts[lane] += 1
            self.look_at(task, now)
        return task

    def _make_room(self) -> None:
        for task in list(itertools.islice(self.tasks.values(), MAX_TASKS // 10)):
            is_open = isinstance(task.node, File) and task.node.opens.handles
            has_place = task.lane is not Lane.BULK and _is_lively(task)
            if task.node.busy or is_open or has_place or (task.hurried and task.node in self._waiters):
                self.tasks[task.row_id] = self.tasks.pop(task.row_id)
            else:
                self.drop(task)
                self.has_overflowed = True

    def drop(self, task: Task) -> None:
        self.withdraw(task)
        self._ready[task.lane].pop(task, None)
        if self.tasks.get(task.row_id) is task:
            del self.tasks[task.row_id]
            self._counts[task.lane] -= 1

    def wake(self, node: Node, now: float) -> None:
        """Something has happened to the node."""
        if not node.id:
            self.wake_waiters(node, now)
        elif node.entry or isinstance(node, File):
            lane, task = _lane_for(node, now), self.task_of(node)
            if not task and lane is Lane.BACKLOG and self._counts[lane] >= LANE_TASKS:
                self.has_overflowed = True
                self.wake_waiters(node, now)
                return
            task = task or self.admit(node, now, lane)
            if lane is Lane.FRESH and task.lane is not lane and now - node.changed_at < JUST_CHANGED:
                self._promote(task)
            task.has_news, task.patience = True, FIRST_PATIENCE
            self.look_at(task, now)

    def _promote(self, task: Task) -> None:
        if self._counts[Lane.FRESH] < LANE_TASKS:
            self._ready[task.lane].pop(task, None)
            self._counts.update({task.lane: -1, Lane.FRESH: 1})
            task.lane = Lane.FRESH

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
            if len(self._looks) > 4 * max(MAX_TASKS, len(self.tasks)):  # most are of tasks that were dropped
                self._looks = sorted(
                    (each.look_at, row_id) for row_id, each in self.tasks.items() if each.look_at < math.inf
                )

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
        self._ready[task.lane][task] = None

    @property
    def ready_count(self) -> int:
        return sum(map(len, self._ready))

    @property
    def has_fresh(self) -> bool:
        return bool(self._ready[Lane.FRESH])

    def ready(self) -> Iterator[Task]:
        return itertools.chain(*self._ready)

    def longest_unsent_since(self) -> float:
        """Of the tasks that are next in their lanes."""
        return min((next(iter(lane)).node.unsent_since for lane in self._ready if lane), default=math.inf)

    def take_ready(self, *, only_fresh: bool = False) -> Task | None:
        for _ in _TURNS:
            self._turns += 1
            lane, is_newest = _TURNS[self._turns % len(_TURNS)]
            if self._ready[lane] and (lane is Lane.FRESH or not only_fresh):
                return self._ready[lane].popitem(last=is_newest)[0]
        return None


# The newest in bulk goes too: it may be a single save, in a folder that a copy has just filled.
_TURNS = (
    (Lane.FRESH, False),
    (Lane.BULK, False),
    (Lane.BACKLOG, False),
    (Lane.FRESH, False),
    (Lane.BULK, True),
    (Lane.BACKLOG, False),
)


def _is_lively(task: Task) -> bool:
    return not (task.problem or task.waits_for)


def _lane_for(node: Node, now: float) -> Lane:
    if not (entry := node.entry):
        return Lane.BULK
    if entry.folder.move and not (isinstance(node, File) and node.content):
        return Lane.BACKLOG
    return Lane.BULK if is_crowded(entry.folder, now) else Lane.FRESH
