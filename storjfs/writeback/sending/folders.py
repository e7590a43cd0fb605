"""Folders exist in a bucket only through the keys under them. These steps keep that true to the tree."""

import itertools
from collections.abc import Iterable

import trio

from storjfs.cache.listing import Listing
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Superseded
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.markers import MARKER_SLOTS, TOKEN_KEY, is_bare, is_marker
from storjfs.writeback.tree.nodes import File, Folder, Move, Node

BATCH = 250  # entries in one transaction


class FolderSteps:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._tree = files.tree
        self._changes = files.changes

    async def review(self, folder: Folder) -> None:
        """Give an empty folder a marker, and drop one of ours that says nothing and is no longer needed."""
        tree = self._tree
        await self._files.folders.is_empty(folder)
        if tree.marks_folders and not tree.marker_of(folder) and (listing := tree.listing_of(folder)):
            await tree.listings.knowing(listing.prefix, b"", file_only=True)
        if not folder.entry or tree.mover_of(folder):
            raise Superseded
        is_needed = tree.marks_folders or not self._files.folders.has_known_entry(
            folder, tree.listing_of(folder)
        )
        with self._changes.transaction(essential=True):
            self._changes.edit(folder)
            folder.review = False
            if not (found := tree.marker_of(folder)):
                if is_needed:
                    self._files.folders.set_metadata(folder, {}, like=folder)
            elif not is_needed and is_bare(found[1]):
                marker = tree.child(folder, found[0])
                assert isinstance(marker, File)
                is_ours = TOKEN_KEY in marker.metadata and not marker.size
                if not (marker.stored or marker.intent) or (is_ours and self._has_stored_entry(folder)):
                    self._changes.touch(marker, folder)
                    self._files.naming.remove(marker)

    def _has_stored_entry(self, folder: Folder) -> bool:
        listing = self._tree.listings.catalog.get(folder.last_key)
        listed = itertools.chain(listing.folders, listing.files)
        return any(slot not in MARKER_SLOTS and self._tree.has(folder, slot) for slot in listed)

    async def follow_move(self, folder: Folder, since: float) -> None:
        """Turn a renamed folder into renamed entries, page by page. Its subfolders come next."""
        move, store = folder.move, self._tree.store
        assert move
        tracked = itertools.chain(store.children(folder, Kind.FOLDER), store.children(folder, Kind.FILE))
        while batch := list(itertools.islice(tracked, BATCH)):
            with self._changes.transaction(essential=True):
                for node in batch:
                    self._changes.follow_move(node, folder)
            await _go_on(folder, move)
        listing = await self._claim_listed(folder, move, since) if move.source is not None else None
        with self._changes.transaction(essential=True):
            self._claim(folder, [*folder.children, *(self._tree.listed_slots(listing) if listing else ())])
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
                await _go_on(folder, move)
            if is_complete:
                return listing
            if listing.checked_at < since:
                await listings.advance(listing, since, strict=True)
            await _go_on(folder, move)

    def _claim(self, folder: Folder, slots: Iterable[bytes]) -> None:
        for slot in sorted(set(slots)):
            node: Node | None = self._tree.child(folder, slot)
            if node and not node.id:
                self._changes.edit(node)  # what is tracked in a moving folder follows it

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


async def _go_on(folder: Folder, move: Move) -> None:
    await trio.lowlevel.checkpoint()
    if folder.move is not move:  # it was renamed again, or removed
        raise Superseded
