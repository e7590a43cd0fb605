"""Whether a folder is empty, and the marker object that holds its attributes."""

from storjfs.cache.listing import Listing
from storjfs.remote.base import Metadata
from storjfs.writeback.files.editing import Editing
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import File, Folder, Node, Unlinked


class Folders:
    def __init__(self, changes: Changes, editing: Editing) -> None:
        self._changes = changes
        self._tree = changes.tree
        self._editing = editing

    def has_known_entry(self, folder: Folder, listing: Listing | None) -> bool:
        return any(self._tree.is_entry(folder, slot) for slot in self._tree.slots(folder, listing))

    async def is_empty(self, folder: Folder) -> bool:
        """Lists only as far as the first entry."""
        tree, since = self._tree, None
        while not self.has_known_entry(folder, None) and (listing := tree.listing_of(folder)):
            since = tree.listings.fresh_since(listing, since)
            if listing.checked_at >= since:
                break
            if listing.scan and not listing.whole and self.has_known_entry(folder, listing):
                return False
            if not await tree.listings.advance(listing, since):
                break
        return not self.has_known_entry(folder, tree.listing_of(folder))

    def set_metadata(self, folder: Folder, metadata: Metadata, like: Node | None = None) -> None:
        """Needs a transaction. The folder's marker must be known."""
        found = self._tree.marker_of(folder)
        if found and isinstance(marker := self._tree.child(folder, found[0]), File):
            self._editing.set_metadata(marker, metadata)
            return
        marker = File(Unlinked(), metadata=metadata)
        self._changes.attach(marker, folder, self._tree.marker_slot(folder))
        self._changes.touch(marker, like)
        content = self._editing.begin(marker)
        content.checkpoint = content.finished = content.mark(metadata)
