"""The nodes that the kernel knows by number, and what it is told about them."""

import errno
import itertools
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import trio

from storjfs.fs import attributes, names
from storjfs.fs.attributes import Stat
from storjfs.fs.defaults import Defaults
from storjfs.fs.errors import refusal
from storjfs.remote.base import Metadata
from storjfs.writeback.files.files import Files
from storjfs.writeback.tree.markers import PLACEHOLDER
from storjfs.writeback.tree.nodes import File, Folder, Node

ROOT_INODE = 1
MAX_INODES = 20_000  # past this the kernel is asked to forget the files that it has known longest
MAX_DENIED = 1024  # absent names that the kernel may remember for one folder
MAX_COUNTED_SUBFOLDERS = 256


class Entry(NamedTuple):
    inode: int  # 0: there is no such name
    stat: Stat | None
    size: int
    links: int
    name_seconds: float  # how long the kernel may rely on the name, and on the rest
    stat_seconds: float
    number: int = 0  # st_ino; 0: the node ID serves


class Outdated(NamedTuple):
    inode: int
    name: bytes | None  # an entry of that folder, or None for the inode's attributes


Invalidate = Callable[[Sequence[Outdated]], Awaitable[None]]


class Inodes:
    def __init__(self, files: Files, defaults: Defaults, *, trusts_kernel: bool) -> None:
        self.trusts_kernel = trusts_kernel  # to remember names and attributes
        self.defaults = defaults
        self._tree = tree = files.tree
        self._numbers = files.changes.numbers
        self._folder_times = files.folders.times
        self._groups = files.links.groups
        self._listings = tree.listings
        self._mounted_ns = time.time_ns()
        self._node_ids = itertools.count(self._mounted_ns)  # so that no later mount deals out the same
        self._nodes: dict[int, Node] = {ROOT_INODE: tree.root}
        self._lookups: dict[int, int] = {}
        self._invalidate: Invalidate | None = None
        self._shed_at = 0  # however low the limit is: the kernel may keep what it was asked to forget
        self._last_decoded: dict[bool, tuple[Metadata, int, Stat]] = {}  # of a file, and of a folder
        tree.root.inode = ROOT_INODE

    def __len__(self) -> int:
        return len(self._nodes)

    def node(self, inode: int) -> Node:
        """On ESTALE the kernel looks the path up again."""
        node = self._nodes.get(inode)
        if node is None or (node.inode != inode and not (isinstance(node, File) and node.opens.handles)):
            raise refusal(errno.ESTALE)
        return node

    def current(self, inode: int) -> Node:
        """A node that is about to be opened or changed, unless we know of a newer object in its place."""
        node = self.node(inode)
        if isinstance(node, File):
            self._tree.revalidate(node)
            if node.is_stale or node.inode != inode:
                raise refusal(errno.ESTALE)
        return node

    def folder(self, inode: int) -> Folder:
        node = self.node(inode)
        if not isinstance(node, Folder):
            raise refusal(errno.ENOTDIR)
        return node

    def remember(self, node: Node) -> None:
        """The kernel was given the node's entry once more."""
        node = node.identity
        if node.inode not in self._nodes:
            self._nodes[node.inode] = node
            if len(self._nodes) > max(self._shed_at, self._limit):
                self._shed()
        self._lookups[node.inode] = self._lookups.get(node.inode, 0) + 1

    @property
    def _limit(self) -> int:
        """A file with unsent changes takes several times the memory."""
        return MAX_INODES - min(self._tree.store.journal.totals.pending, MAX_INODES // 2)

    def _shed(self) -> None:
        """Folders stay: one that is invalidated looks deleted to the programs that stand in it."""
        batch = MAX_INODES // 10
        for inode in list(itertools.islice(self._nodes, len(self._nodes) - self._limit + 2 * batch)):
            node = self._nodes[inode] = self._nodes.pop(inode)
            if isinstance(node, File) and (entry := node.entry) and not node.opens.handles:
                self._tree.outdate(entry.folder, entry.slot)
            elif isinstance(node, Folder) and not node.children:
                node.children.clear()  # an emptied dict keeps its table
        self._shed_at = len(self._nodes) + batch

    def forget(self, inode: int, count: int) -> None:
        if inode not in self._lookups or inode == ROOT_INODE:
            return
        self._lookups[inode] -= count
        if self._lookups[inode] <= 0:
            del self._lookups[inode]
            del self._nodes[inode]
            self._shed_at = min(self._shed_at, len(self._nodes) + MAX_INODES // 10)

    def metadata(self, node: Node) -> Metadata:
        if isinstance(node, File):
            return node.metadata
        assert isinstance(node, Folder)
        return self._folder_times.metadata(node)

    def stat(self, node: Node) -> Stat:
        created_ns = node.base.created_ns if isinstance(node, File) and node.base else self._mounted_ns
        metadata, is_folder = self.metadata(node), isinstance(node, Folder)
        known = self._last_decoded.get(is_folder)
        if known and known[0] is metadata and known[1] == created_ns:
            stat = known[2]
        else:
            stat = attributes.decode(metadata, self.defaults, created_ns, folder=is_folder)
            self._last_decoded[is_folder] = metadata, created_ns, stat
        return stat._replace(ctime_ns=node.changed_ns) if node.changed_ns > stat.ctime_ns else stat

    def entry(self, node: Node) -> Entry:
        if (place := node.entry) and node.id and self.trusts_kernel:
            seconds = self._listings.cache_time
        else:
            seconds = self._seconds(place.folder, place.slot) if place else 0
        node = node.identity
        node.inode = node.inode or next(self._node_ids)
        if isinstance(node, File):
            stat, links = self.stat(node), int(node.is_placed)
            if node.link:
                links, ctime_ns = self._groups.count_and_ctime(node)
                stat = stat._replace(ctime_ns=max(stat.ctime_ns, ctime_ns))
            return Entry(node.inode, stat, node.size, links, seconds, seconds, self._numbers.of_file(node))
        assert isinstance(node, Folder)
        node.last_number = self._numbers.of_folder(node)
        listing = self._tree.listing_of(node)
        if not node.is_placed:
            links = 0
        elif listing and not listing.whole:
            links = 1  # tells `find` not to count on it
        else:
            subfolders = self._tree.subfolder_count(node, listing, MAX_COUNTED_SUBFOLDERS)
            links = 1 if subfolders > MAX_COUNTED_SUBFOLDERS else 2 + subfolders
        return Entry(
            node.inode,
            self.stat(node),
            4096,
            links,
            seconds,
            self._seconds(node, PLACEHOLDER),
            node.last_number,
        )

    def entry_as(self, inode: int, node: Node) -> Entry:
        """Under that node ID, which may be an earlier one of a file that is open."""
        entry = self.entry(node)
        return entry if entry.inode == inode else entry._replace(inode=inode)

    def absence(self, folder: Folder, name: bytes) -> Entry:
        """Noted, so that `storjfs refresh` can take it back."""
        now, component = trio.current_time(), names.component_for(name)
        seconds = min(self._seconds(folder, component), self._seconds(folder, component + b"/"))
        if len(folder.denied) >= MAX_DENIED and next(iter(folder.denied.values())) < now:
            folder.denied = {known: until for known, until in folder.denied.items() if until >= now}
        if len(folder.denied) >= MAX_DENIED:
            seconds = 0
        elif seconds:
            folder.denied[name] = now + seconds
        return Entry(0, None, 0, 0, seconds, 0)

    def _seconds(self, folder: Folder, slot: bytes) -> float:
        if not self.trusts_kernel:
            return 0
        if (node := folder.children.get(slot)) and node.id:
            return self._listings.cache_time
        if (listing := self._tree.listing_of(folder)) is None:
            return max(folder.unlisted_until - trio.current_time(), 0)
        return self._listings.seconds_left(listing, slot)

    async def invalidate(self, outdated: Sequence[Outdated]) -> None:
        """Never call this from a handler."""
        if outdated and self._invalidate:
            await self._invalidate(outdated)

    async def flush_invalidations(self) -> None:
        entries, self._tree.outdated = self._tree.outdated, []
        await self.invalidate(
            [
                Outdated(folder.inode, names.name_of(slot.removesuffix(b"/")))
                for folder, slot in entries
                if folder.inode
            ]
        )

    async def send_invalidations(self, invalidate: Invalidate) -> None:
        """For as long as there is a mount."""
        self._invalidate = invalidate
        try:
            while True:
                more = self._tree.has_outdated.next()
                await self.flush_invalidations()
                await more.wait()
        finally:
            self._invalidate = None
