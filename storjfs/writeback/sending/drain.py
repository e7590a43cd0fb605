"""Waits for the bucket on behalf of a sync, or of a program that was promised it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import trio

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Traffic
from storjfs.remote.errors import Unavailable
from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.agenda import Task
from storjfs.writeback.planning.planner import Step
from storjfs.writeback.sending.sender import SHORTEST_PAUSE, Sender
from storjfs.writeback.stall import Stall
from storjfs.writeback.tree.nodes import Displaced, File, Node

TRIES = 3  # of a change whose trouble may pass, before it is given up
MAX_NAMED = 5000  # changes that did not arrive, beside those that have a reason of their own
MAX_WAITS = 100  # in a chain of changes that wait for each other


class Drain:
    def __init__(self, sender: Sender, files: Files, traffic: Traffic, timeout: float) -> None:
        self._sender = sender
        self._agenda = sender.agenda
        self._files = files
        self._store = files.tree.store
        self._traffic = traffic
        self._timeout = timeout

    async def drain(self, *, open_files: bool) -> list[tuple[bytes, str]]:
        """Send all that was changed so far. Returns what did not get there, with the reasons."""
        unsent, journal = await self._settle(open_files=open_files), self._store.journal
        await trio.sleep(SHORTEST_PAUSE)
        self._sender.plan_due(trio.current_time())  # so that whatever needs a step has a ticket
        self._sender.urgent_ticket = barrier = journal.last_ticket

        def awaited() -> Iterator[Task]:
            tasks = self._agenda.tasks.values()
            return (task for task in tasks if task.node.ticket is not None and task.node.ticket <= barrier)

        is_silent = await self._wait(lambda: journal.has_ticket_up_to(barrier), awaited, with_backlog=True)
        left, named, troubled = [], [], [task.row_id for task in awaited() if task.problem]
        for row_id in dict.fromkeys(troubled + journal.with_ticket_up_to(barrier, MAX_NAMED)):
            with contextlib.suppress(Damaged):
                if node := self._store.get(row_id):
                    left.append((node.last_key, self._reason(node, is_silent=is_silent)))
                    # A folder or a replaced object that only waits is no news beside what it waits for.
                    if not node.is_bookkeeping and (
                        self.problem_of(node) or (isinstance(node, File) and node.entry)
                    ):
                        named.append(left[-1])
        # A file may also fail while it is being sent, and then has nothing left to send.
        failed = self.failed_writes() if open_files else []
        return list(dict.fromkeys(unsent + failed + (named or left)))

    def failed_writes(self) -> list[tuple[bytes, str]]:
        return [
            (
                file.last_key,
                f"a write to it failed ({failure.strerror}), and it takes none until it is closed",
            )
            for file in self._files.opening.being_written
            if file.entry and (failure := file.opens.failure)
        ]

    async def _settle(self, *, open_files: bool) -> list[tuple[bytes, str]]:
        unsent, settling = [], self._files.settling
        for file in list({**self._store.unsettled_files, **self._files.opening.being_written}):
            try:
                if not file.entry:
                    continue
                if not file.opens.writers:
                    with self._store.transaction(essential=True):
                        settling.conclude(file)
                elif open_files:
                    await settling.settle(file, finished=True)
            except OSError as error:
                if not (file.opens.writers and file.opens.failure):
                    unsent.append((file.last_key, error.strerror or "a write failed"))
        return unsent

    async def send(self, file: File) -> None:
        """Wait until the file's finished state is in the bucket, or raise why it is not."""
        if file.ticket is None:
            return
        barrier = self._store.journal.last_ticket

        def is_unsent() -> bool:
            return file.ticket is not None and file.ticket <= barrier

        def awaited() -> Iterator[Task]:
            task = self._agenda.admit(file, trio.current_time())
            if not task.hurried:
                task.hurried = True
                self._store.poke(file)
            yield task

        is_silent = await self._wait(is_unsent, awaited, with_backlog=False)
        if is_unsent():
            task = self._agenda.task_of(file)
            raise (
                task.problem.error
                if task and task.problem
                else Unavailable(self._reason(file, is_silent=is_silent))
            )

    async def let_go(self) -> None:
        """Wait for nodes that are sent but still tracked, since they hide what others do to their names."""

        def is_leaving(task: Task) -> bool:
            node = task.node
            has_content = isinstance(node, File) and node.content
            return (
                bool(node.id) and node.ticket is None and not (task.waits_for or task.problem or has_content)
            )

        with self._awaited(), trio.move_on_after(self._timeout):
            while any(map(is_leaving, self._agenda.tasks.values())):
                with trio.move_on_after(0.1):
                    await self._sender.round_ended.next().wait()

    @contextlib.contextmanager
    def _awaited(self) -> Iterator[None]:
        self._sender.outcomes.waiters += 1
        try:
            yield
        finally:
            self._sender.outcomes.waiters -= 1

    async def _wait(
        self, is_unsent: Callable[[], bool], awaited: Callable[[], Iterable[Task]], *, with_backlog: bool
    ) -> bool:
        """Until it is sent or hopeless, or with True until nothing has moved for the timeout."""
        sender = self._sender
        start, stall = trio.current_time(), Stall(self._timeout, self._progress)
        has_asked_again = False
        for task in list(awaited()) if is_unsent() else ():
            first = self._first_in_line(task) or task
            first.retry_at, first.failures = NEVER, 0
            self._agenda.look_at(first, start)
            self._agenda.look_at(task, start)
        sender.outcomes.paused_until = NEVER
        sender.backlog.hurry()
        sender.wake()
        with self._awaited():
            while is_unsent():
                with trio.move_on_after(1):
                    await sender.round_ended.next().wait()
                if stall.is_over():
                    return True
                has_asked_again &= stall.seconds > 0
                has_more = with_backlog and sender.backlog.has_more(sender.outcomes.completed)
                if has_more or not is_unsent() or any(self._has_hope(task, start) for task in awaited()):
                    continue
                if has_asked_again:
                    break
                has_asked_again = True  # in case a wake-up was missed
                sender.wake_all()
        return False

    def _first_in_line(self, task: Task | None) -> Task | None:
        """None: it waits for a node that has nothing to do."""
        for _ in range(MAX_WAITS):
            if task is None or task.waits_for is None or self._is_to_be_planned(task):
                break
            task = self._agenda.task_of(task.waits_for)
        return task

    def _is_to_be_planned(self, task: Task) -> bool:
        return task.look_at <= trio.current_time() + SHORTEST_PAUSE

    def _has_hope(self, task: Task, start: float) -> bool:
        first = self._first_in_line(task)
        if first is None:
            return False
        if self._is_to_be_planned(first):
            return True
        # Another step than the one that failed may clear the way for those that wait.
        if not (problem := first.problem) or problem.at < start or problem.step is not first.step:
            return first.node.busy or first.step not in (Step.IDLE, Step.HELD, Step.KEEP_GROWTH)
        return problem.passing and not (problem.attempts >= TRIES and problem.at > start + self._timeout)

    def _progress(self) -> tuple[int, ...]:
        traffic = self._traffic
        answered = traffic.requests if traffic.online and self._sender.is_deleting else 0
        moved = traffic.bytes_sent + traffic.bytes_fetched + traffic.bytes_copied
        return self._sender.outcomes.completed, moved, answered, self._store.journal.totals.rows

    def problem_of(self, node: Node) -> str | None:
        task = self._agenda.task_of(node)
        return task.problem.message if task and task.problem else None

    def _reason(self, node: Node, *, is_silent: bool) -> str:
        if problem := self.problem_of(node) or self._files.tree.fence():
            return problem
        if isinstance(node, File) and (
            node.displaced or node.opens.replaces or isinstance(node.place, Displaced)
        ):
            return "it was replaced by a file that is still open for writing"
        if is_silent:
            return f"the remote has not answered for {self._timeout:g} s; the change is kept and will be sent"
        return "it waits for a change that cannot be sent"
