"""The times that a folder shows.

Its marker holds those that storjfs gave it. Other tools do not update that, so an object that they added
since moves them to its creation. Their other changes leave no trace, and count once a listing shows them.
"""

import time

from storjfs.cache.listing import Listing, News, Sighting
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.tree.identity import arrival_of, id_at, membership_of
from storjfs.writeback.tree.markers import MARKER_SLOTS, is_hidden
from storjfs.writeback.tree.nodes import Folder
from storjfs.writeback.tree.times import ATIME, CTIME, MTIME, SEEN, format_time, nanoseconds, parse_time
from storjfs.writeback.tree.tree import Tree

UNDATED_NS = 946_684_800 * 10**9  # the year 2000, as rclone shows it


def _marked_at(metadata: Metadata) -> int:
    return nanoseconds(metadata, CTIME) or parse_time(metadata.get(MTIME, "")) or 0


def accounted_until(metadata: Metadata) -> int:
    return max(_marked_at(metadata), nanoseconds(metadata, SEEN))


def with_later_times(ours: Metadata, theirs: Metadata) -> Metadata:
    """Of two mounts that changed one folder, the later one has the say."""
    if nanoseconds(theirs, CTIME) <= nanoseconds(ours, CTIME):
        return ours
    return {**ours, **{key: theirs[key] for key in (MTIME, CTIME, SEEN) if key in theirs}}


class FolderTimes:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._catalog = tree.listings.catalog
        self._catalog.on_object, self._catalog.on_news = self._notice_object, self._notice_news

    def metadata(self, folder: Folder) -> Metadata:
        """Its marker's, with the times that it shows."""
        marker = self._tree.find_marker(folder)
        metadata = marker.metadata if marker else {}
        if moved_ns := self.unmarked_change(folder, metadata):
            ctime_ns = max(moved_ns, nanoseconds(metadata, CTIME))
            metadata = {**metadata, MTIME: format_time(moved_ns), CTIME: str(ctime_ns)}
        if ATIME in metadata and CTIME in metadata:
            return metadata
        mtime = str(parse_time(metadata[MTIME]) or 0)
        return {ATIME: mtime, CTIME: mtime, **metadata}

    def unmarked_change(self, folder: Folder, metadata: Metadata) -> int:
        """When its entries last changed, or 0 if that is what its marker's metadata says."""
        listing = self._tree.listing_of(folder)
        sighting = self._catalog.sighting(listing) if listing else None
        sighted_ns = sighting.changed_ns if sighting and sighting.marked_ns == _marked_at(metadata) else 0
        if MTIME not in metadata:
            # While it is being moved, no listing has all that it holds.
            folder.derived_ns = max(folder.derived_ns, listing.newest_ns if listing else 0, sighted_ns)
            return folder.derived_ns or UNDATED_NS
        if listing and listing.newest_foreign_ns > accounted_until(metadata):
            return max(listing.newest_foreign_ns, sighted_ns)
        return sighted_ns

    def remember(self, folder: Folder, changed_ns: int) -> None:
        """Keep a change that no marker will hold in the state folder."""
        folder.derived_ns = changed_ns
        if (source := self._tree.source_of(folder)) is not None:
            marker = self._tree.find_marker(folder)
            sighting = Sighting(_marked_at(marker.metadata) if marker else 0, changed_ns)
            self._catalog.set_sighting(self._catalog.get(source), sighting)

    def _notice_object(self, listing: Listing, slot: bytes, info: ObjectInfo) -> None:
        is_claimed = self._tree.store.journal.is_claimed
        if slot in MARKER_SLOTS and MTIME in info.metadata:
            if is_claimed(info.key):
                self._catalog.set_sighting(listing, Sighting(_marked_at(info.metadata), 0))
        elif (arrival := arrival_of(info)) > listing.newest_foreign_ns:
            listing.newest_ns = max(listing.newest_ns, arrival)
            if not is_claimed(info.key):
                listing.newest_foreign_ns = arrival

    def _notice_news(self, listing: Listing, news: list[News]) -> None:
        marker = next(filter(None, map(listing.files.get, MARKER_SLOTS)), None)
        marked_ns = _marked_at(marker.metadata) if marker else 0
        if marked_ns != self._catalog.sighting(listing).marked_ns:  # another mount has stored its change
            self._catalog.set_sighting(listing, Sighting(marked_ns, 0))
            return
        foreign = [each for each in news if self._is_foreign(listing, each)]
        # An arrival that moves the time does so on every machine.
        latest = max((arrival_of(each.added) for each in foreign if each.added), default=0)
        is_dated = latest >= listing.newest_ns and latest > (
            accounted_until(marker.metadata) if marker else 0
        )
        if foreign and not is_dated:
            self._catalog.set_sighting(listing, Sighting(marked_ns, time.time_ns()))

    def _is_foreign(self, listing: Listing, news: News) -> bool:
        """Not this mount's doing, nor that of another one, which is about to store the time."""
        journal, key = self._tree.store.journal, listing.prefix + news.slot
        if news.slot in MARKER_SLOTS or is_hidden(listing.prefix, news.slot):
            return False
        if journal.has_claims_under(key) if news.slot.endswith(b"/") else journal.is_claimed(key):
            return False
        return not (news.added and (id_at(key, news.added.metadata) or membership_of(news.added)))
