"""Whether a folder is empty, and the marker object that holds its attributes, its times and its ID.

The methods that do not wait need a transaction.
"""

import functools
import time

from storjfs.cache.listing import Listing
from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files.editing import Editing
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.folder_times import FolderTimes, accounted_until
from storjfs.writeback.tree.identity import arrival_of
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY, ID_KEY
from storjfs.writeback.tree.nodes import File, Folder, Node, Unlinked
from storjfs.writeback.tree.times import CTIME, MTIME, SEEN, format_time, nanoseconds


class Folders:
    def __init__(self, remote: Remote, changes: Changes, editing: Editing) -> None:
        self.times = FolderTimes(changes.tree)
        self._remote = remote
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

    def marker(self, folder: Folder) -> File | None:
        found = self._tree.find_marker(folder)
        if isinstance(found, ObjectInfo):
            node = self._tree.child(folder, found.key.rpartition(b"/")[2])
            return node if isinstance(node, File) else None
        return found

    def set_metadata(
        self, folder: Folder, metadata: Metadata, like: Node | None = None, *, optional: bool = False
    ) -> File:
        """The folder's marker must be known. `optional`: no program asked for this."""
        listing, numbers = self._tree.listing_of(folder), self._changes.numbers
        if listing and listing.newest_foreign_ns > accounted_until(metadata):
            metadata = {**metadata, SEEN: str(listing.newest_foreign_ns)}
        marker = self.marker(folder)
        has_id = marker and (marker.new_id or ID_KEY in marker.metadata)
        ids = None if has_id else (numbers.of_folder(folder, own=True), numbers.of_folder(folder))
        if marker:
            optional &= marker.optional or marker.ticket is None
            self._editing.set_metadata(marker, metadata)
        else:
            marker = File(Unlinked(), metadata=metadata)
            self._changes.attach(marker, folder, self._tree.marker_slot(folder))
            self._changes.touch(marker, like)
            content = self._editing.begin(marker)
            content.checkpoint = content.finished = content.mark(metadata)
        self._changes.edit(marker)
        marker.optional = optional
        if ids:
            (marker.new_id, marker.number), marker.id_key = ids, marker.last_key
        return marker

    def require(self, marker: File) -> None:
        """It is all that keeps its folder in the bucket."""
        if marker.optional and not marker.stored:
            self._changes.edit(marker)
            marker.optional = False

    def give_identity(self, folder: Folder, metadata: Metadata, *, optional: bool) -> None:
        """To one that was just made."""
        marker = self.set_metadata(folder, metadata, optional=optional)
        self._changes.renumber(marker)

    def note_entries_changed(self, folder: Folder, now_ns: int) -> None:
        if not self._note(folder, {MTIME: format_time(now_ns), CTIME: str(now_ns)}):
            self._tree.store.on_commit(functools.partial(self.times.remember, folder, now_ns))

    def set_ctime(self, folder: Folder, now_ns: int) -> None:
        self._note(folder, {CTIME: str(now_ns)})

    def note_arrival(self, folder: Folder, info: ObjectInfo) -> None:
        """An object that we moved would look to the next mount as if another tool had added it."""
        if (arrival := arrival_of(info)) and (marker := self._tree.find_marker(folder)):
            metadata = marker.metadata
            if MTIME in metadata and arrival > accounted_until(metadata):
                self._note(folder, {SEEN: str(max(arrival, time.time_ns()))})

    def keeps_times(self, folder: Folder) -> bool:
        """Where folders' markers are hidden from other clients, the root's would not be."""
        return bool(folder.entry) or not self._tree.marks_folders or bool(self._tree.find_marker(folder))

    def _note(self, folder: Folder, times: Metadata) -> File | None:
        """None: the marker cannot be written."""
        marker = self._tree.find_marker(folder)
        if isinstance(marker, File) and marker.ticket is not None and MTIME in times:
            metadata = {**marker.metadata, **times}
        else:
            metadata = {**self.times.metadata(folder), **times}
            if not (self.keeps_times(folder) and self._may_write(folder, marker)):
                return None
        if nanoseconds(metadata, SEEN) <= nanoseconds(metadata, CTIME):
            metadata.pop(SEEN, None)
        return self.set_metadata(folder, metadata, optional=True)

    def _may_write(self, folder: Folder, marker: File | ObjectInfo | None) -> bool:
        slot, listing = self._tree.marker_slot(folder), self._tree.listing_of(folder)
        if marker:
            return marker.metadata.get(FORMAT_KEY, FORMAT) == FORMAT and not marker.size
        if listing and not listing.whole and not listing.lacks(slot):
            return False  # it may have one
        try:
            self._remote.check_write(folder.last_key + slot, {})
            self._remote.check_delete(folder.last_key + slot)
        except RemoteError:
            return False
        return True
