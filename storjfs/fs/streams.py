"""Open folders. Each keeps the slots in the order in which it met them, so offsets stay put."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import trio

from storjfs.cache.listing import Listing, Scan
from storjfs.fs import names
from storjfs.fs.inodes import Entry, Inodes
from storjfs.fs.paths import Paths
from storjfs.writeback.tree.nodes import Folder
from storjfs.writeback.tree.tree import Tree

Emit = Callable[[bytes, Entry, int], bool]  # name, entry, the next offset; False once the reply is full
_DOTS = (b".", b"..")


@dataclass(eq=False)
class _Stream:
    folder: Folder
    slots: list[bytes] = field(default_factory=list)
    seen: set[bytes] = field(default_factory=set)
    listing: Listing | None = None  # held, so that it stays in memory
    since: float | None = None
    scan: Scan | None = None
    taken: int = 0  # of the scan's slots
    complete: bool = False
    gone: int = 0  # slots that were met empty since it was last rewound

    def rewound(self) -> "_Stream":
        """A seek to the start looks the same, so offsets stay put, unless most of them lead nowhere."""
        if 2 * self.gone > len(self.slots):
            return _Stream(self.folder)
        return _Stream(self.folder, self.slots, self.seen)

    def add(self, slots: Iterable[bytes]) -> None:
        for slot in slots:
            if slot not in self.seen:
                self.seen.add(slot)
                self.slots.append(slot)


class Streams:
    def __init__(self, tree: Tree, inodes: Inodes, paths: Paths) -> None:
        self._paths = paths
        self._tree = tree
        self._inodes = inodes
        self._numbers = itertools.count(1)
        self._open: dict[int, _Stream] = {}

    def open(self, inode: int) -> int:
        number = next(self._numbers)
        self._open[number] = _Stream(self._inodes.folder(inode))
        return number

    def close(self, number: int) -> None:
        del self._open[number]

    async def read(self, number: int, offset: int, emit: Emit) -> None:
        folder = self._open[number].folder
        if offset == 0:
            self._open[number] = self._open[number].rewound()
        stream, emitted = self._open[number], False
        if offset < len(_DOTS):
            was_read = bool(stream.slots)  # some of that may be on a later page, or no longer there
            await self._extend(stream)
            while was_read and not stream.complete:
                await self._extend(stream)
            for dot, node in list(
                zip(_DOTS, (folder, folder.entry.folder if folder.entry else folder), strict=True)
            )[offset:]:
                offset += 1
                if not (emitted := emit(dot, self._inodes.entry(node), offset)):
                    return
        while True:
            for position in range(offset - len(_DOTS), len(stream.slots)):
                offset += 1
                if (sent := await self._emit(folder, stream.slots[position], offset, emit)) is False:
                    return
                emitted |= bool(sent)
                stream.gone += not sent
            if emitted or stream.complete:
                return
            await self._extend(stream)

    async def _emit(self, folder: Folder, slot: bytes, next_offset: int, emit: Emit) -> bool | None:
        """None: there is nothing to show in that slot."""
        if not self._tree.is_entry(folder, slot) or not (node := await self._paths.child(folder, slot)):
            return None
        if isinstance(node, Folder):
            name = names.name_of(slot[:-1])
        else:
            name = names.name_of(slot, beside_folder=self._tree.has(folder, slot + b"/"))
        if emit(name, self._inodes.entry(node), next_offset):
            self._inodes.remember(node)
            return True
        return False

    async def _extend(self, stream: _Stream) -> None:
        """Take in at least one more page, or all that is left."""
        tree, folder = self._tree, stream.folder
        while listing := tree.listing_of(folder):
            stream.listing = listing
            listing.browsed_at = trio.current_time()
            stream.since = tree.listings.fresh_since(listing, stream.since)
            if listing.checked_at >= stream.since:
                break
            if (scan := listing.scan) and scan.started >= stream.since:
                if scan is not stream.scan:
                    stream.scan, stream.taken = scan, 0
                # The last one waits: the next page may open with a folder that takes its name.
                if (ready := len(scan.order) - 1) > stream.taken:
                    stream.add(scan.order[stream.taken : ready])
                    stream.taken = ready
                    return
            if not await tree.listings.advance(listing, stream.since):
                break
        if folder.is_placed:
            # By name, which is the order in which files are prefetched.
            stream.add(sorted(set(tree.slots(folder, tree.listing_of(folder))) - stream.seen))
        stream.complete = True
