"""A remote and its state folder, assembled into a filesystem, with what commands can ask of it.

Paths here are bytes, relative to the mountpoint, with no leading slash; the root is empty. A path that does
not resolve raises OSError.
"""

import errno
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import trio

from storjfs.cache.blocks import BlockCache
from storjfs.cache.listing_store import ListingStore
from storjfs.cache.listings import Listings
from storjfs.cache.reader import Reader
from storjfs.fs import names
from storjfs.fs.errors import as_os_errors, refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.fs.pins import Pins, PinStatus
from storjfs.remote.base import Remote
from storjfs.remote.errors import BucketNotFound, RemoteError
from storjfs.writeback.activity import Activity
from storjfs.writeback.files import Files
from storjfs.writeback.journal import Journal
from storjfs.writeback.nodes import File, Folder
from storjfs.writeback.reconciler import Reconciler
from storjfs.writeback.recovery import recover
from storjfs.writeback.rescue import Rescue, Rescued
from storjfs.writeback.room import Room
from storjfs.writeback.spool import Spool
from storjfs.writeback.state import open_state
from storjfs.writeback.transfers import Transfers
from storjfs.writeback.tree import Tree

MIN_CACHE_SIZE = 32 << 20


@dataclass(frozen=True)
class Settings:
    state_dir: Path
    cache_size: int = 10 << 30  # the whole state folder; at least MIN_CACHE_SIZE
    dir_cache_time: float = 60
    timeout: float = 30
    quiet_time: float = 1  # how long a finished change rests before it is sent
    read_only: bool = False
    write_through: bool = False


@dataclass(frozen=True)
class Notice:
    path: bytes
    message: str


@dataclass(frozen=True)
class Status:
    pending_files: int  # changes of any kind that are not in the bucket
    pending_bytes: int  # of those files, still to be sent
    state_bytes: int  # the whole state folder
    state_limit: int
    online: bool
    errors: list[Notice]  # why changes could not be sent
    conflicts: list[Notice]  # the latest ones, oldest first
    rescuable: list[Notice]  # unfinished writes that a crash left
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
        state = stack.enter_context(open_state(settings.state_dir, remote))
        journal = stack.enter_context(Journal(state.journal_path, state.keys))
        store = stack.enter_context(ListingStore(state.listings_path, state.keys, settings.cache_size // 8))
        blocks = BlockCache(state.blocks_path, state.keys)
        spool = Spool(state.spool_path, state.keys)
        self._room = Room(state.path, settings.cache_size, blocks, spool, [journal, store])
        self._listings = Listings(remote, store, nursery, settings.dir_cache_time, settings.timeout)
        reader = Reader(remote, blocks, nursery)
        self._tree = Tree(journal, self._listings)
        files = Files(remote, self._tree, spool, self._room, reader, nursery, settings.timeout)
        self._rescue = Rescue(self._tree, files, spool)
        recover(self._tree, files, spool, self._rescue)
        self._reconciler = Reconciler(
            Transfers(
                remote,
                self._tree,
                files,
                self._rescue,
                Activity(settings.quiet_time, remote.traits.segment_size),
            ),
            settings.quiet_time,
            settings.timeout,
        )
        self.filesystem = Filesystem(remote, files, self._reconciler, write_through=settings.write_through)
        self._pins = Pins(self.filesystem, reader, journal, settings.dir_cache_time)
        nursery.start_soon(self._room.run, journal)
        nursery.start_soon(self._pins.run)
        if not settings.read_only:
            nursery.start_soon(self._reconciler.run)

    async def probe(self) -> RemoteError | None:
        """List the root. A first mount raises what goes wrong; a later one returns it and works offline."""
        problem = await self._listings.probe()
        if isinstance(problem, BucketNotFound) and not self._tree.tracked:
            raise problem
        return problem

    def status(self) -> Status:
        pending = self._reconciler.pending()
        traffic = self.remote.traffic
        return Status(
            pending_files=len(pending),
            pending_bytes=sum(node.unsent_bytes for node in pending if isinstance(node, File)),
            state_bytes=self._room.used,
            state_limit=self.settings.cache_size,
            online=traffic.online and not self._listings.stalled,
            errors=[_notice(node.last_key, node.problem.message) for node in pending if node.problem],
            conflicts=[_notice(key, message) for key, message in self._tree.conflicts],
            rescuable=[_notice(key, reason) for key, reason in self._rescue.leftovers()],
            undecryptable=self._listings.undecryptable,
            pins=self._pins.status(),
            requests=traffic.requests,
            bytes_sent=traffic.bytes_sent,
            bytes_fetched=traffic.bytes_fetched,
        )

    def paths_being_written(self) -> list[bytes]:
        """The kernel may hold writes to these. Another process flushes them by opening and closing each."""
        return [
            names.path_of(node.key)
            for node in self._tree.tracked.values()
            if isinstance(node, File) and node.writers and node.parent
        ]

    async def sync(self, *, open_files: bool = True) -> list[Notice]:
        """Send every change made so far. Returns those that are not in the bucket, and why.

        It gives up on a change that is refused, and on the rest once nothing has moved for the timeout.
        """
        if self.settings.read_only:
            reason = "the mount is read-only; mount without --read-only to send it"
            return [_notice(node.last_key, reason) for node in self._reconciler.pending()]
        unsent = await self._reconciler.drain(open_files=open_files)
        await self.filesystem.inodes.flush_invalidations()
        return [_notice(key, message) for key, message in unsent]

    async def refresh(self, path: bytes) -> None:
        """Show outside changes at and under `path` from now on. The path need not be known yet."""
        await self._reconciler.let_go()
        with as_os_errors():
            await self.filesystem.paths.refresh(path)
        self._pins.wake()

    async def key_of(self, path: bytes) -> bytes:
        """The key, relative to the remote, that a path has or would have. That of a folder ends in "/"."""
        with as_os_errors():
            try:
                async with self.filesystem.paths.resolved(path) as node:
                    return node.key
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
        """Copy the leftovers of crashes, and files that cannot be sent, to a folder outside the mount.

        Nothing there is overwritten. The leftovers stay until `discard_leftovers`.
        """
        with as_os_errors():
            return await self._rescue.export(destination, names.path_of)

    def discard_leftovers(self) -> int:
        """Free what crashes left. Files that cannot be sent are in the tree, and go with `rm`."""
        return self._rescue.discard()

    def clear_conflicts(self) -> None:
        self._tree.clear_conflicts()

    async def is_folder(self, path: bytes) -> bool:
        with as_os_errors():
            async with self.filesystem.paths.resolved(path) as node:
                return isinstance(node, Folder)


def _notice(key: bytes, message: str) -> Notice:
    return Notice(names.path_of(key), message)


@asynccontextmanager
async def open_volume(remote: Remote, settings: Settings) -> AsyncIterator[Volume]:
    """Recover what the state folder holds and start sending it. Needs no network.

    Raises `storjfs.writeback.state.StateError`, bare, with a message for the user. Leaving does not drain:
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
