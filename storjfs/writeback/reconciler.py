"""Decides when each tracked node takes its next step, and waits for the bucket on others' behalf.

It works in passes over all tracked nodes, so no wake-up can be missed. A pass is followed by a pause several
times its length, which bounds its share of the CPU however much is pending.
"""

import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Collection, Iterator

import trio

from storjfs.cache.listing import NEVER
from storjfs.remote.errors import RemoteError, Throttled, Unavailable
from storjfs.writeback.landing import Replan
from storjfs.writeback.nodes import File, Folder, Node, Problem
from storjfs.writeback.plan import KEEP_ALIVE_SECONDS, PATIENT, Step, next_step, streamable
from storjfs.writeback.signal import Signal
from storjfs.writeback.transfers import Transfers

log = logging.getLogger(__name__)

WORKERS = 64
CHECK_AGE = 5  # seconds for which one look at a folder serves the changes that were due before it
OPEN_FACTOR = 5  # a file that is still open rests this much longer
BUSY_FACTOR = 30  # one that keeps changing is sent after this many quiet times, or a second for each MiB
STORM_INTERVAL = 0.5  # seconds from one step's start to the next, while programs keep the mount very busy
PAUSE_FACTOR = 10
BACKLOG_PAUSE_FACTOR = 100
MAX_PASSING_DELAY = 10
MAX_DELAY = 300

# These go with a failure, so their success says nothing of it.
_CHORES = {Step.RESOLVE, Step.ABORT, Step.SET_ASIDE}


class Reconciler:
    def __init__(self, transfers: Transfers, quiet_time: float, timeout: float) -> None:
        self.activity = transfers.activity
        self._transfers = transfers
        self._tree = transfers.tree
        self._files = transfers.files
        self._traffic = transfers.remote.traffic
        self._quiet_time = quiet_time
        self._timeout = timeout
        self._ready: deque[Node] = deque()
        self._running: dict[Node, Step] = {}
        self._workers = 0
        self._deleting = False
        self._waiters = 0
        self._urgent_before = NEVER
        self._paused_until = NEVER
        self._storm_turn = trio.Lock()
        self._completed = 0
        self._at_rest = False  # nothing is running, and nothing will without a new change or a repair
        self._passed = Signal()

    def pending(self) -> list[Node]:
        """Those with a change that the user made. A folder above one is not counted."""
        return [
            node
            for node in self._tree.tracked.values()
            if node.problem or node.pending_since is not None or (isinstance(node, File) and node.content)
            if not isinstance(node, Folder) or node in self._tree.moving or self._is_bare(node)
        ]

    def _is_bare(self, folder: Folder) -> bool:
        return bool(folder.problem) or (folder.review and folder.source is None and not folder.children)

    # Waiting for the bucket

    async def drain(self, *, open_files: bool) -> list[tuple[bytes, str]]:
        """Send all that was changed so far. Returns what did not get there, with the reasons."""
        unsent = []
        for node in list(self._tree.tracked.values()) if open_files else ():
            if isinstance(node, File) and node.content and node.parent:
                try:
                    await self._files.settle(node, finished=True)
                except OSError as error:
                    unsent.append((node.key, error.strerror or "a write failed"))
        self._urgent_before = trio.current_time()
        with self._awaited():
            left = await self._wait_for(self._tree.tracked.values())
        with contextlib.suppress(OSError):
            self._tree.journal.commit()
        # A folder or a replaced object that only waits is no news beside the change that it waits for.
        named = [node for node in left if node.problem or (isinstance(node, File) and node.parent)] or left
        return unsent + [(node.last_key, self._reason(node)) for node in named]

    async def send(self, file: File) -> None:
        """Wait until the file's finished state is in the bucket, or raise why it is not."""
        if file.pending_since is None:
            return
        file.hurried = True
        try:
            with self._awaited():
                left = await self._wait_for([file])
            if left:
                raise file.problem.error if file.problem else Unavailable(self._reason(file))
        finally:
            file.hurried = False

    async def let_go(self) -> None:
        """Wait for files that are sent but still tracked, since they hide what others do to their names."""
        with self._awaited(), trio.move_on_after(self._timeout):
            while any(
                isinstance(node, File) and node.pending_since is None and not (node.content or node.handles)
                for node in self._tree.tracked.values()
            ):
                self._tree.changed.fire()
                await self._passed.next().wait()

    @contextlib.contextmanager
    def _awaited(self) -> Iterator[None]:
        self._waiters += 1
        try:
            yield
        finally:
            self._waiters -= 1

    def _reason(self, node: Node) -> str:
        if node.problem:
            return node.problem.message
        if self._at_rest:
            return "it waits for a change that cannot be sent"
        return f"the remote has not answered for {self._timeout:g} s; the change is kept and will be sent"

    async def _wait_for(self, nodes: Collection[Node]) -> list[Node]:
        start = progress_at = trio.current_time()
        earlier = {node: node.problem.attempts for node in nodes if node.problem}
        for node in earlier:
            node.retry_at = NEVER
        self._paused_until, self._at_rest = NEVER, False
        self._tree.changed.fire()

        def is_hopeless(node: Node) -> bool:
            if not (problem := node.problem) or problem.at < start:
                return False
            tried_enough = problem.attempts - earlier.get(node, 0) >= 3 and problem.at > start + self._timeout
            return tried_enough or not problem.passing

        seen = self._progress()
        while True:
            with trio.move_on_after(1):
                await self._passed.next().wait()
            left = [node for node in nodes if node.pending_since is not None and node.pending_since <= start]
            if seen != self._progress():
                seen, progress_at = self._progress(), trio.current_time()
            if (
                all(map(is_hopeless, left))
                or self._at_rest
                or trio.current_time() > progress_at + self._timeout
            ):
                return left

    def _progress(self) -> tuple[int, ...]:
        traffic = self._traffic
        answered = traffic.requests if traffic.online and self._deleting else 0
        return self._completed, traffic.bytes_sent + traffic.bytes_fetched + traffic.bytes_copied, answered

    # Scheduling

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                changed = self._tree.changed.next()
                began = time.perf_counter()
                wake_at = self._pass(nursery)
                self._passed.fire()
                await self._pause(time.perf_counter() - began)
                with trio.move_on_at(wake_at):
                    await changed.wait()
                while self.activity.in_small_burst and not self._is_awaited():
                    await trio.sleep(0.02)

    async def _pause(self, pass_seconds: float) -> None:
        with trio.move_on_after(BACKLOG_PAUSE_FACTOR * pass_seconds + 0.005):
            await trio.sleep(max(0.005, PAUSE_FACTOR * pass_seconds))
            while self._ready and not self._files.room.waiters:  # another pass would find the workers busy
                await trio.sleep(0.02)

    def _is_awaited(self) -> bool:
        return bool(self._waiters or self._files.room.waiters)

    async def _trickle_in_storm(self) -> None:
        if self.activity.in_storm:
            async with self._storm_turn:
                with trio.move_on_after(STORM_INTERVAL):
                    while self.activity.in_storm and not self._is_awaited():
                        await trio.sleep(0.02)

    def _pass(self, nursery: trio.Nursery) -> float:
        now, wake_at = trio.current_time(), math.inf
        ready: list[Node] = []
        doomed: list[tuple[File, float]] = []
        lively, draining, forgot = bool(self._running), Step.UPLOAD in self._running.values(), False
        for node in list(self._tree.tracked.values()):
            if node.busy:
                continue
            step, due = self._plan(node, now)
            if step is Step.FORGET:
                self._tree.untrack(node)
                forgot = lively = True
            elif step is Step.IDLE:
                node.pending_since = node.problem = None
                if isinstance(node, File) and node.upload:
                    wake_at = min(wake_at, now + KEEP_ALIVE_SECONDS / 6)
            elif step is not Step.WAIT:
                lively |= due <= now or not node.problem or node.problem.passing
                if due > now:
                    wake_at = min(wake_at, due)
                elif isinstance(node, File) and step is Step.DELETE:
                    doomed.append((node, self._check_since(node, now)))
                else:
                    ready.append(node)
                    draining |= step is Step.UPLOAD
        self._at_rest = not lively
        if forgot:
            self._files.room.wanted.fire()
            self._tree.changed.fire()
        if self._files.room.starved and not draining:
            self._relieve(desperate=not (ready or self._running))
        self._ready = deque(ready)
        for _ in range(min(len(ready), WORKERS - self._workers)):
            self._workers += 1
            nursery.start_soon(self._work)
        if doomed and not self._deleting:
            self._deleting = True
            for file, _ in doomed:
                self._begin(file, Step.DELETE)
            nursery.start_soon(self._delete, doomed)
        return wake_at

    def _plan(self, node: Node, now: float) -> tuple[Step, float]:
        """The node's next step, and when to take it."""
        if isinstance(node, File) and not node.parent:
            self._files.release_unused(node)
        step = next_step(self._tree, node)
        due = self._rested_at(node) if step in PATIENT else NEVER
        if due > now and step is Step.UPLOAD and isinstance(node, File) and self._can_stream(node):
            step, due = Step.STREAM, NEVER
        backoff = node.retry_at if node.problem and node.problem.step == step.name else NEVER
        return step, max(due, backoff, self._paused_until)

    def _can_stream(self, file: File) -> bool:
        content = file.content
        if not (content and content.finished and streamable(file)):
            return False
        return bool(streamable(file, content.layout_at(content.finished)))

    def _rested_at(self, node: Node) -> float:
        if node.pending_since is None:
            node.pending_since = trio.current_time()
        if node.hurried or self._files.room.waiters:
            return node.changed_at
        quiet, longest = self._quiet_time, self._quiet_time * BUSY_FACTOR
        if isinstance(node, File) and node.parent:
            quiet *= OPEN_FACTOR if node.writers else 1
            longest = max(longest, node.size >> 20) if node.content else longest
        due = min(node.changed_at + quiet, node.pending_since + longest)
        return min(due, self._urgent_before) if node.pending_since <= self._urgent_before else due

    def _check_since(self, node: Node, now: float) -> float:
        if isinstance(node, Folder):
            return node.pending_since or now
        if node.hurried or node.problem or (isinstance(node, File) and node.doubt):
            return now
        return min(max(now - CHECK_AGE, self._rested_at(node), self._urgent_before), now)

    def _relieve(self, *, desperate: bool) -> None:
        """Writers wait, and no finished file is on its way out. Free room from those being written."""
        open_files = [
            (node, node.content)
            for node in self._tree.tracked.values()
            if isinstance(node, File) and node.content and node.parent and not node.content.finished
        ]
        for file, content in open_files:
            if file.upload and content.evict(file.upload):
                self._tree.save(file)
                self._files.room.wanted.fire()
                desperate = False
        if not desperate:
            return
        for file, content in sorted(open_files, key=lambda pair: -pair[1].spooled):
            mark = content.checkpoint
            promised = sum(s.end - s.start for s in content.spans(mark.first, mark.last)) if mark else 0
            if promised * 2 > content.spooled and not content.evicted:
                self._files.publish_checkpoint(file, content)
                return
            file.squeezed = True
            if streamable(file):
                self._tree.changed.fire()
                return
            file.squeezed = False

    # Stepping

    async def _work(self) -> None:
        try:
            while self._ready:
                await self._trickle_in_storm()
                if not self._ready:
                    break
                node, now = self._ready.popleft(), trio.current_time()
                if node.busy or not node.id:
                    continue
                step, due = self._plan(node, now)
                if due <= now and step not in (Step.IDLE, Step.WAIT, Step.FORGET, Step.DELETE):
                    await self._step(node, step, now)
                    await trio.lowlevel.checkpoint()
        finally:
            self._workers -= 1
            self._tree.changed.fire()

    def _begin(self, node: Node, step: Step) -> None:
        node.busy = True
        self._running[node] = step

    async def _step(self, node: Node, step: Step, began: float) -> None:
        self._begin(node, step)
        since = self._check_since(node, began) if step in PATIENT or step is Step.ADOPT else began
        error: Exception | None = None
        try:
            await self._transfers.run(step, node, since)
            self._tree.journal.commit()
        except Exception as caught:
            error = caught
        if not error and step is Step.UPLOAD and isinstance(node, File) and node.pending_since is not None:
            in_place = node.stored and node.parent and node.stored.key == node.key
            if in_place and node.changed_at > began:  # what is left was changed after the upload began
                node.pending_since = max(node.pending_since, began)
        self._end(node, error)

    async def _delete(self, batch: list[tuple[File, float]]) -> None:
        failures: dict[File, Exception]
        try:
            failures = dict(await self._transfers.delete(batch))
            self._tree.journal.commit()
        except Exception as error:
            failures = {file: error for file, _ in batch}
        self._deleting = False
        for file, _ in batch:
            self._end(file, failures.get(file))

    def _end(self, node: Node, error: Exception | None) -> None:
        node.busy = False
        step = self._running.pop(node)
        self._tree.changed.fire()
        if error is None or isinstance(error, Replan):
            if step not in _CHORES or (node.problem and node.problem.step == step.name):
                self._completed += step not in _CHORES
                node.problem = None
            return
        if not isinstance(error, RemoteError | OSError):
            log.error("internal error", exc_info=error)
        now, earlier = trio.current_time(), node.problem
        passing = isinstance(error, Unavailable | Throttled)
        message = (error.strerror if isinstance(error, OSError) else None) or str(error) or repr(error)
        attempts = earlier.attempts + 1 if earlier else 1
        node.problem = Problem(step.name, message, error.with_traceback(None), passing, now, attempts)
        node.retry_at = now + min(0.25 * 2 ** min(attempts, 20), MAX_PASSING_DELAY if passing else MAX_DELAY)
        if node.pending_since is None:
            node.pending_since = now
        if passing and not self._traffic.online:
            self._paused_until = node.retry_at
        if not earlier or earlier.message != message:
            log.warning("not sent yet: %r: %s", node.last_key.decode(errors="replace"), message)
