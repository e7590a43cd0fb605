"""A remote and its state folder, assembled into a filesystem, with what commands can ask of it.

Paths here are bytes, relative to the mountpoint, with no leading slash; the root is empty. A path that does
not resolve raises OSError.
"""

import errno
import itertools
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import trio

from storjfs.fs import names
from storjfs.fs.errors import as_os_errors, refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.pins import Pins, PinStatus
from storjfs.fs.states import FileStates
from storjfs.remote.base import Remote
from storjfs.remote.errors import BucketNotFound, RemoteError
from storjfs.writeback.engine import Engine, Settings
from storjfs.writeback.files.rescue import Rescued
from storjfs.writeback.sending.drain import MAX_NAMED
from storjfs.writeback.state.tally import Alarm
from storjfs.writeback.tree import invariants
from storjfs.writeback.tree.nodes import Folder

__all__ = ["MIN_CACHE_SIZE", "Notice", "Rescued", "Settings", "Status", "Volume", "open_volume"]

MIN_CACHE_SIZE = 32 << 20
_SUSPECT = "the journal in the state folder is damaged; mount again to have it rebuilt"
_UNSURVEYED = "the state folder has not been checked for files that its journal lacks; see the log"


@dataclass(frozen=True)
class Notice:
    path: bytes
    message: str
    needs_rescue: bool = False  # a program was told that it is safe, and no mount will send it


@dataclass(frozen=True)
class Status:
    pending_files: int  # changes of any kind that are not in the bucket
    pending_bytes: int  # of those files, still to be sent
    state_bytes: int  # the whole state folder
    state_limit: int
    refused_writes: int  # for want of room in the state folder, since mounting
    online: bool
    errors: list[Notice]  # why changes could not be sent
    conflicts: list[Notice]  # the latest ones, oldest first
    rescuable: list[Notice]  # unfinished writes, and what is damaged
    undecryptable: int
    pins: PinStatus
    requests: int
    bytes_sent: int
    bytes_fetched: int


class Volume:
    def __init__(
        self,
        remote: Remote,
        settings: Settings,
        nursery: trio.Nursery,
        stack: ExitStack,
    ) -> None:
        self.remote = remote
        self.settings = settings
        self._engine = engine = Engine(remote, settings, nursery, stack)
        self._files = engine.files
        self._store = engine.tree.store
        self._listings = engine.tree.listings
        self.filesystem = Filesystem(remote, engine, settings)
        self._pins = Pins(self.filesystem, engine.files.reader, settings.dir_cache_time)
        self.file_states = FileStates(engine, self.filesystem.paths, self._pins)
        nursery.start_soon(self._pins.run)

    def check(self) -> None:
        invariants.check(self._engine.tree)

    @property
    def refusal(self) -> str | None:
        """Why the store would not list, the last time that it answered."""
        return self._listings.refusal

    async def probe(self) -> RemoteError | None:
        """List the root. A first mount raises what goes wrong; a later one returns it and works offline."""
        problem = await self._listings.probe()
        if isinstance(problem, BucketNotFound) and not self._store.journal.totals.rows:
            raise problem
        return problem

    def status(self) -> Status:
        totals, traffic = self._store.journal.totals, self.remote.traffic
        uncounted = sum(
            file.unsent_bytes - file.row.unsent_bytes for file in self._store.unsettled_files if file.row
        )
        tasks = self._engine.sender.agenda.tasks.values()
        errors = [
            _notice(task.node.last_key, task.problem.message)
            for task in tasks
            if task.problem and task.node.id and not task.node.is_bookkeeping
        ] + [_notice(key, message) for key, message in self._engine.drain.failed_writes()]
        return Status(
            pending_files=max(totals.pending, len(errors)),
            pending_bytes=max(totals.unsent_bytes + uncounted - self._files.transfers.total_bytes, 0),
            state_bytes=self._files.room.used,
            state_limit=self.settings.cache_size,
            refused_writes=self._files.room.refusals,
            online=traffic.online and not self._listings.stalled,
            errors=errors
            + self._state_errors()
            + [Notice(b"", why) for why in filter(None, [self._engine.tree.fence()])],
            conflicts=[_notice(key, message) for key, message in self._files.changes.conflicts.listed],
            rescuable=self._leftovers(),
            undecryptable=self._listings.undecryptable,
            pins=self._pins.status(),
            requests=traffic.requests,
            bytes_sent=traffic.bytes_sent,
            bytes_fetched=traffic.bytes_fetched,
        )

    def _leftovers(self) -> list[Notice]:
        leftovers = self._files.leftovers.by_id.values()
        return [Notice(names.path_of(each.key), each.reason, each.urgent) for each in leftovers]

    def _state_errors(self) -> list[Notice]:
        is_suspect = Alarm.SUSPECT in self._store.journal.tally.alarms
        return [Notice(b"", _SUSPECT)] * is_suspect

    def unsent(self) -> list[Notice]:
        """All that `rescue` would save or name."""
        changes = self._files.rescue.unsent(self._engine.drain.problem_of)
        with as_os_errors():
            return self._leftovers() + [_notice(node.last_key, reason) for node, reason in changes]

    def count_unsent(self, reasons: list[Notice]) -> int:
        """`sync` names only so many."""
        totals = self._store.journal.totals
        return max(len(reasons), totals.pending) if reasons and totals.rows > MAX_NAMED else len(reasons)

    def paths_being_written(self) -> list[bytes]:
        """The kernel may hold writes to these. Another process flushes them by opening and closing each."""
        return [names.path_of(file.last_key) for file in self._files.opening.being_written if file.entry]

    async def sync(self, *, open_files: bool = True) -> list[Notice]:
        """Send every change made so far. Returns those that are not in the bucket, and why.

        It gives up on a change that is refused, and on the rest once nothing has moved for the timeout.
        """
        with as_os_errors():
            if self.settings.read_only:
                reason = "the mount is read-only; mount without --read-only to send it"
                pending = (node for node in self._store.all_nodes() if node.row and node.row.pending)
                unsent = [(node.last_key, reason) for node in itertools.islice(pending, MAX_NAMED)]
            else:
                unsent = await self._engine.drain.drain(open_files=open_files)
                with trio.move_on_after(self.settings.timeout):  # or an unmount would leave a lock behind
                    await self._engine.leases.wait_for_ending()
        if not await self._is_surveyed():
            unsent.append((b"", _UNSURVEYED))
        await self.filesystem.inodes.flush_invalidations()
        stranded = [notice for notice in self._leftovers() if notice.needs_rescue]
        return [_notice(key, message) for key, message in unsent] + self._state_errors() + stranded

    async def _is_surveyed(self) -> bool:
        surveyed = self._engine.cleaner.surveyed
        if not surveyed.is_set():
            with trio.move_on_after(self.settings.timeout):
                await surveyed.wait()
        return surveyed.is_set()

    async def refresh(self, path: bytes) -> None:
        """Show outside changes at and under `path` from now on. The path need not be known yet."""
        await self._engine.drain.let_go()
        with as_os_errors():
            await self.filesystem.paths.refresh(path)
        self._pins.wake()

    async def key_of(self, path: bytes) -> bytes:
        """The key, relative to the remote, that a path has or would have. That of a folder ends in "/"."""
        with as_os_errors():
            try:
                return (await self.filesystem.paths.resolve(path)).last_key
            except FileNotFoundError:
                return b"/".join(names.component_for(name) for name in path.split(b"/"))

    async def pin(self, path: bytes) -> None:
        """Keep a file or folder cached and fresh. Returns once it is; `status().pins` shows progress."""
        with as_os_errors():
            await self._pins.add(path)

    async def unpin(self, path: bytes) -> None:
        if not self._pins.remove(path):
            raise refusal(errno.EINVAL, "it is not pinned")

    async def rescue(self, destination: Path) -> list[Rescued]:
        """Copy the leftovers and every unsent file to a folder outside the mount, and name other changes.

        Nothing there is overwritten. The leftovers stay until `discard_leftovers`.
        """
        await self._is_surveyed()
        with as_os_errors():
            return await self._files.rescue.export(destination, names.path_of, self._engine.drain.problem_of)

    def discard_leftovers(self) -> int:
        """Files that have not been sent are in the tree, and go with `rm`."""
        count = sum(bool(each.key) for each in self._files.leftovers.by_id.values())
        with self._store.transaction(essential=True):
            self._files.custody.discard_leftovers()
        return count

    async def wait_until_freed(self) -> None:
        await self._engine.cleaner.wait_until_emptied(self.settings.timeout)

    def clear_conflicts(self) -> None:
        self._files.changes.conflicts.clear()

    async def is_folder(self, path: bytes) -> bool:
        with as_os_errors():
            return isinstance(await self.filesystem.paths.resolve(path), Folder)


def _notice(key: bytes, message: str) -> Notice:
    return Notice(names.path_of(key), message)


@asynccontextmanager
async def open_volume(remote: Remote, settings: Settings) -> AsyncIterator[Volume]:
    """Recover what the state folder holds and start sending it. Needs no network.

    Raises `StateError`, bare, with a message for the user. Leaving does not drain:
    what is pending stays in the state folder.
    """
    with ExitStack() as stack:
        try:
            async with trio.open_nursery() as nursery:
                yield Volume(remote, settings, nursery, stack)
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            if len(group.exceptions) == 1:
                raise group.exceptions[0] from group.exceptions[0].__cause__
            raise
