"""Folders exist in a bucket only through the keys under them. These steps keep that true to the tree."""

import itertools
from collections.abc import Iterable

import trio

from storjfs.cache.listing import Listing
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Landing, Superseded
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.markers import MARKER_SLOTS, is_bare, is_marker
from storjfs.writeback.tree.nodes import File, Folder, Move, Node
from storjfs.writeback.tree.times import CTIME, nanoseconds

BATCH = 250  # entries in one transaction


class FolderSteps:
    def __init__(self, files: Files, landing: Landing) -> None:
        self._landing = landing
        self._files = files
        self._tree = files.tree
        self._changes = files.changes
        self._batch_turn = trio.StrictFIFOLock()

    async def review(self, folder: Folder) -> None:
        """See that an empty folder has a marker."""
        tree, folders = self._tree, self._files.folders
        await folders.is_empty(folder)
        if tree.marks_folders and not tree.find_marker(folder) and (listing := tree.listing_of(folder)):
            await tree.listings.knowing(listing.prefix, b"", file_only=True)
        if not folder.entry or tree.mover_of(folder):
            raise Superseded
        is_needed = tree.marks_folders or not folders.has_known_entry(folder, tree.listing_of(folder))
        with self._changes.transaction(essential=True):
            self._changes.edit(folder)
            folder.review = False
            if is_needed and not (marker := tree.find_marker(folder)):
                folders.set_metadata(folder, folders.times.metadata(folder), like=folder)
            elif is_needed and isinstance(marker, File):
                folders.require(marker)

    async def spare_empty_root(self, marker: File) -> None:
        """Times are no reason for a bucket, or a prefix, not to be empty."""
        root, entry = self._tree.root, marker.entry
        if not (entry and entry.folder is root and entry.slot in MARKER_SLOTS and _has_only_times(marker)):
            return
        if await self._files.folders.is_empty(root) and marker.entry and _has_only_times(marker):
            with self._changes.transaction(essential=True):
                self._drop_marker(marker, root)
            raise Superseded

    def give_up_bookkeeping(self, file: File) -> bool:
        """After a refusal. False: the change is one that must be kept."""
        if not (file.is_bookkeeping and (entry := file.entry)):
            return False
        with self._changes.transaction(essential=True):
            self._changes.edit(file)
            if file.stored and not file.content:
                file.metadata, file.new_id = file.stored.metadata, 0
            elif not entry.folder.entry or self._files.folders.has_known_entry(
                entry.folder, self._tree.listing_of(entry.folder)
            ):
                self._drop_marker(file, entry.folder)
            else:
                file.optional = False
        return file.optional or not file.entry

    def _drop_marker(self, marker: File, folder: Folder) -> None:
        changed_ns = nanoseconds(marker.metadata, CTIME)
        self._files.naming.remove(marker)
        self._tree.store.on_commit(lambda: self._files.folders.times.remember(folder, changed_ns))

    async def follow_move(self, folder: Folder, since: float) -> None:
        """Turn a renamed folder into renamed entries, page by page. Its subfolders come next."""
        move, store = folder.move, self._tree.store
        assert move
        tracked = itertools.chain(store.children(folder, Kind.FOLDER), store.children(folder, Kind.FILE))
        while batch := list(itertools.islice(tracked, BATCH)):
            with self._changes.transaction(essential=True):
                for node in batch:
                    self._changes.follow_move(node, folder)
            await self._go_on(folder, move)
        listing = await self._claim_listed(folder, move, since) if move.source is not None else None
        with self._changes.transaction(essential=True):
            self._claim(folder, [*folder.children, *(self._tree.listed_slots(listing) if listing else ())])
            self._adopt_hidden_marker(folder, listing)
            self._changes.end_move(folder)
            self._replace_old_marker(folder)
            self._changes.ask_review(folder, folder)

    async def _claim_listed(self, folder: Folder, move: Move, since: float) -> Listing:
        assert move.source is not None
        listings = self._tree.listings
        listing = listings.catalog.get(move.source)
        if listing.checked_at < since and (listing.folders or not listing.whole):
            listings.expect_walk(move.source, since)
        scan, taken = None, 0
        while True:
            is_complete = listing.checked_at >= since
            if is_complete:
                slots = list(self._tree.listed_slots(listing))
            else:
                taken, scan = taken * (listing.scan is scan), listing.scan
                slots = scan.order[taken:] if scan else []
                taken += len(slots)
            for start in range(0, len(slots), BATCH):
                with self._changes.transaction(essential=True):
                    self._claim(folder, slots[start : start + BATCH])
                await self._go_on(folder, move)
            if is_complete:
                return listing
            if listing.checked_at < since:
                await listings.advance(listing, since, strict=True)
            await self._go_on(folder, move)

    async def _go_on(self, folder: Folder, move: Move) -> None:
        """One folder's batch for each pass of the event loop, or a tree's rename would hold up all else."""
        async with self._batch_turn:
            await trio.lowlevel.checkpoint()
        if folder.move is not move:  # it was renamed again, or removed
            raise Superseded

    def _claim(self, folder: Folder, slots: Iterable[bytes]) -> None:
        for slot in sorted(set(slots)):
            node: Node | None = self._tree.child(folder, slot)
            if node and not node.id:
                self._changes.edit(node)  # what is tracked in a moving folder follows it

    def _adopt_hidden_marker(self, folder: Folder, listing: Listing | None) -> None:
        """Another mount may have stored one while ours was unsent."""
        marker = self._tree.find_marker(folder)
        if listing and isinstance(marker, File) and marker.entry and not (marker.stored or marker.intent):
            theirs = listing.files.get(marker.entry.slot)
            if theirs and not theirs.size and not self._tree.store.index.is_claimed(theirs.key):
                self._landing.adopt(marker, theirs)

    def _replace_old_marker(self, folder: Folder) -> None:
        """One marker follows, to the slot that the store's other clients can use."""
        wanted = self._tree.marker_slot(folder)
        markers = [
            (slot, node)
            for slot in MARKER_SLOTS
            if isinstance(node := self._tree.tracked_child(folder, slot), File) and is_marker(slot, node.size)
        ]
        for _, outranked in markers[1:]:
            self._files.naming.remove(outranked)
        for slot, marker in markers[:1]:
            if slot != wanted and self._tree.tracked_child(folder, wanted):
                self._files.naming.remove(marker)
            elif slot != wanted:
                self._changes.move((marker, folder, wanted))


def _has_only_times(marker: File) -> bool:
    return marker.optional and is_bare(marker.metadata)
