"""The tree that programs see: the cached listings, overlaid with the journal.

A node is *tracked* while it differs from the bucket or has a tracked node below it. A tracked file *claims*
its stored object, which then shows nowhere but at that file's place. A folder stays tracked while anything
under its key is claimed, so a listed folder that has claims and no row was renamed or removed.
"""

import itertools
from collections.abc import Callable, Iterator

import trio

from storjfs.cache.listing import NEVER, Listing, folders_above
from storjfs.cache.listings import Listings
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.signal import Signal
from storjfs.writeback.state.row import Claim, Kind
from storjfs.writeback.tree.markers import (
    LINKS_SLOT,
    LOCKS_SLOT,
    MARKER_SLOTS,
    PLACEHOLDER,
    is_hidden,
    is_marker,
)
from storjfs.writeback.tree.nodes import Entry, File, Folder, Link, Node, Root, Vanished
from storjfs.writeback.tree.store import Store

MAX_REPLACED = 10_000


class Tree:
    """Looks only. `Changes` does the changing."""

    def __init__(self, store: Store, listings: Listings, *, marks_folders: bool = False) -> None:
        self.marks_folders = marks_folders  # each needs a marker, whatever it holds
        self.store = store
        self.listings = listings
        self.root = store.root
        self.moving_folders = len(store.journal.unsettled(Kind.FOLDER))
        self.reserved: dict[bytes, File] = {}  # keys that a running step is about to write
        self.fence: Callable[[], str | None] = lambda: None  # why nothing may be sent at present
        self._listed_since = NEVER  # folders that were new before then are asked about
        self.outdated: list[tuple[Folder, bytes]] = []  # entries that changed behind the kernel's back
        self.has_outdated = Signal()

    # Where a folder's objects are

    def source_of(self, folder: Folder) -> bytes | None:
        """The prefix whose unclaimed objects are in the folder. None: all that is in it is tracked."""
        if not self.moving_folders:
            return place.key if type(place := folder.place) is Entry else folder.prefix
        if folder.move:
            return folder.move.source
        if not (entry := folder.entry):
            return b"" if isinstance(folder.place, Root) else None
        above = self.source_of(entry.folder)
        if above is None or self.store.index.claimant(Claim.SOURCE, above + entry.slot):
            return None
        return above + entry.slot

    def shown_source(self, folder: Folder) -> bytes | None:
        if folder.unlisted_until == NEVER:
            return self.source_of(folder)
        now = max(trio.current_time(), self._listed_since + self.listings.cache_time)
        return None if now < folder.unlisted_until else self.source_of(folder)

    def listing_of(self, folder: Folder) -> Listing | None:
        if (source := self.shown_source(folder)) is None:
            return None
        listing = self.listings.catalog.get(source)
        if folder.made_here and not listing.whole and not self.listings.catalog.can_stand_in(listing):
            listing.whole = True  # offline, it holds what was put there
        return listing

    def mover_of(self, node: Node) -> Folder | None:
        """A folder that is being moved to or from a prefix of the node's key."""
        if not self.moving_folders:
            return None
        current = node
        while entry := current.entry:
            if isinstance(current, Folder) and current.move:
                return current
            current = entry.folder
        return self.mover_from(node.last_key)

    def mover_from(self, key: bytes) -> Folder | None:
        for prefix in folders_above(key) if self.moving_folders else ():
            if isinstance(folder := self.store.claimant(Claim.SOURCE, prefix), Folder):
                return folder
        return None

    # Entries

    def tracked_child(self, folder: Folder, slot: bytes) -> Node | None:
        if slot in folder.rowless and not self.store.in_transaction:
            return None
        node = self.store.child(folder, slot)
        return node if node and node.id else None

    def child(self, folder: Folder, slot: bytes) -> Node | None:
        """By what the listing says now."""
        node = self.store.child(folder, slot)
        if node and node.id:
            return node
        listing = self.listing_of(folder)
        info = listing.files.get(slot) if listing else None
        shown = listing is not None and self._shows(listing, slot)
        if node:
            if listing and (
                (shown and _still_matches(node, info)) or not (listing.holds(slot) or listing.lacks(slot))
            ):
                return node
            if node.inode:
                self.note_unheld(folder, slot)
            self.vanish(node)
        if not shown:
            return None
        place = Entry(folder, slot)
        if info:
            node = File(place, metadata=info.metadata, stored=info, base=info, link=Link.claimed_by(info))
        else:
            node = Folder(place)
        folder.children[slot] = node
        return node

    def revalidate(self, node: Node) -> None:
        """Let an untracked node vanish if we know of another in its place."""
        if not node.id and (entry := node.entry):
            self.child(entry.folder, entry.slot)

    def reinstate(self, file: File) -> None:
        """Have a vanished file that is open stand for what is in its place, unless that is in use itself."""
        assert isinstance(file.place, Vanished)
        folder, slot = file.place.folder, file.place.slot
        other = self.child(folder, slot) if folder.is_placed else None
        if isinstance(other, File) and other.stored and not (other.id or other.opens.handles):
            file.stored = file.base = other.stored
            file.link = other.link
            self.vanish(other)
            file.place, file.metadata, folder.children[slot] = Entry(folder, slot), file.stored.metadata, file

    def vanish(self, node: Node) -> None:
        """For an untracked node. Its object, if there still is one, is not its business any more."""
        assert not node.id and isinstance(node.place, Entry)
        if self.store.in_transaction:
            self.store.edit(node)
        del node.place.folder.children[node.place.slot]
        node.place = Vanished(node.place.folder, node.place.slot)
        if isinstance(node, File):
            node.stored = node.link = node.shares = None
        elif isinstance(node, Folder):
            for below in list(node.children.values()):
                self.vanish(below)

    def _shows(self, listing: Listing, slot: bytes) -> bool:
        if slot in listing.folders:
            return not (
                is_hidden(listing.prefix, slot) or self.store.index.has_claims_under(listing.prefix + slot)
            )
        return slot in listing.files and not self.store.index.is_claimed(listing.prefix + slot)

    def has(self, folder: Folder, slot: bytes) -> bool:
        if self.tracked_child(folder, slot):
            return True
        listing = self.listing_of(folder)
        return listing is not None and self._shows(listing, slot)

    def slots(self, folder: Folder, listing: Listing | None) -> Iterator[bytes]:
        """All that is known to be in the folder, markers too. A slot may come twice."""
        for kind in (Kind.FOLDER, Kind.FILE):
            yield from self.store.child_slots(folder, kind)
        if listing:
            yield from self.listed_slots(listing)

    def listed_slots(self, listing: Listing) -> Iterator[bytes]:
        listed = itertools.chain(listing.folders, listing.files)
        may_hide = not listing.folders.isdisjoint((LOCKS_SLOT, LINKS_SLOT))
        if may_hide or self.store.index.has_claims_under(listing.prefix):
            return (slot for slot in listed if self._shows(listing, slot))
        return listed

    def subfolder_count(self, folder: Folder, listing: Listing | None, limit: int) -> int:
        """Anything above the limit means too many to count."""
        valid_for = (folder.subfolder_changes, listing and (len(listing.folders), listing.checked_at))
        if folder.subfolders[0] != valid_for:
            found = set(itertools.islice(self.store.child_slots(folder, Kind.FOLDER), limit + 1))
            if listing and len(listing.folders) > limit:
                found = listing.folders
            elif listing:
                found.update(slot for slot in listing.folders - found if self._shows(listing, slot))
            folder.subfolders = valid_for, len(found)
        return folder.subfolders[1]

    def peek_file(self, folder: Folder, slot: bytes) -> tuple[int, Metadata] | None:
        """A file's size and metadata, without making a node for it."""
        if isinstance(node := self.tracked_child(folder, slot), File):
            return node.size, node.metadata
        listing = self.listing_of(folder)
        if listing and (info := listing.files.get(slot)) and self._shows(listing, slot):
            return info.size, info.metadata
        return None

    def marker_slot(self, folder: Folder) -> bytes:
        """Where a new marker goes. A bucket's root has no key of its own."""
        return b"" if self.marks_folders and folder.entry else PLACEHOLDER

    def find_marker(self, folder: Folder) -> File | ObjectInfo | None:
        """Without making a node for it."""
        listing = self.listing_of(folder)
        for slot in MARKER_SLOTS:
            if isinstance(node := self.tracked_child(folder, slot), File):
                return node
            if listing and (info := listing.files.get(slot)) and self._shows(listing, slot):
                return info
        return None

    def is_entry(self, folder: Folder, slot: bytes) -> bool:
        found = self.peek_file(folder, slot) if slot in MARKER_SLOTS else None
        return not (found and is_marker(slot, found[0]))

    # By key

    def nearest(self, key: bytes) -> tuple[Folder, bytes]:
        """The deepest tracked folder on the way to a key, and the rest of the key."""
        folder = self.root
        while cut := key.find(b"/") + 1:
            if not isinstance(below := self.tracked_child(folder, key[:cut]), Folder):
                break
            folder, key = below, key[cut:]
        return folder, key

    def file_wanting(self, key: bytes) -> File | None:
        node = self.tracked_child(*self.nearest(key))
        return node if isinstance(node, File) else None

    def holder_of(self, key: bytes) -> File | None:
        """The file whose stored object has that key."""
        node = self.store.claimant(Claim.STORED, key)
        return node if isinstance(node, File) else None

    def caller_of(self, key: bytes) -> File | None:
        """The file that is about to change that key, or may just have."""
        node = self.reserved.get(key) or self.store.claimant(Claim.CALLED, key)
        return node if isinstance(node, File) else None

    # The kernel

    def outdate(self, folder: Folder, slot: bytes) -> None:
        self.outdated.append((folder, slot))
        self.has_outdated.fire()

    def note_unheld(self, folder: Folder, slot: bytes) -> None:
        """The kernel may know the slot by another node than the one that is there."""
        if len(folder.replaced) < MAX_REPLACED:
            folder.replaced.add(slot)

    def distrust_all(self) -> None:
        self._listed_since = trio.current_time()
        self.listings.catalog.distrust(b"")

    def start_listing(self, folder: Folder) -> None:
        folder.unlisted_until = NEVER


def _still_matches(node: Node, info: ObjectInfo | None) -> bool:
    """Whether the node can go on standing for the listed entry, whose metadata it then takes."""
    if not isinstance(node, File) or info is node.stored:
        return True
    if not (info and node.stored and (info.version == node.stored.version or node.opens.follows)):
        return False
    # The kernel keeps the times of a file that it knows, so other metadata needs another inode.
    if info.metadata != node.stored.metadata and not node.opens.handles:
        return False
    node.stored = node.base = info
    node.metadata = info.metadata
    node.link = node.link or Link.claimed_by(info)
    return True
