"""The tree that programs see: the cached listings, overlaid with the journalled nodes.

A node is *tracked* while it differs from the bucket, is open for writing, or has a tracked node below it.
A tracked file *claims* its stored object, which then shows nowhere but at that file's place. No method here
awaits, so each leaves the tree whole; the caller commits the journal.
"""

import logging
from collections import Counter, deque
from collections.abc import Iterator

import trio

from storjfs.cache.listing import Listing, folders_above
from storjfs.cache.listings import Listings
from storjfs.cache.sealing import raw, text
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.journal import CONFLICTS_ID, ROOT_ID, Journal
from storjfs.writeback.nodes import MARKER_SLOTS, PLACEHOLDER, File, Folder, Intent, Node, is_bare, is_marker
from storjfs.writeback.rows import file_row, folder_row
from storjfs.writeback.signal import Signal

log = logging.getLogger(__name__)

MAX_CONFLICTS = 200
MAX_REPLACED = 10_000


class Tree:
    def __init__(self, journal: Journal, listings: Listings) -> None:
        self.journal = journal
        self.listings = listings
        self.root = Folder(None, b"", id=ROOT_ID, journalled=True, source=b"")
        self.tracked: dict[int, Node] = {}
        self.claims: dict[bytes, File] = {}
        self.intents: dict[bytes, File] = {}
        self.claims_under: Counter[bytes] = Counter()
        self.vacated: Counter[bytes] = Counter()  # prefixes of folders that were renamed or removed
        self.moving: dict[Folder, None] = {}  # renamed folders whose objects are not tracked one by one yet
        self.displaced: set[File] = set()
        self.changed = Signal()
        self.outdated: list[tuple[Folder, bytes]] = []  # entries that changed behind the kernel's back
        self.has_outdated = Signal()
        saved = journal.recovered.pop(CONFLICTS_ID, {}).get("conflicts", [])
        self.conflicts = deque(((raw(key), message) for key, message in saved), MAX_CONFLICTS)

    # Looking

    def listing_of(self, folder: Folder) -> Listing | None:
        return None if folder.source is None else self.listings.catalog.get(folder.source)

    def child(self, folder: Folder, slot: bytes) -> Node | None:
        """By what the listing says now. Pass the result to `prune` unless something comes to use it."""
        node = folder.children.get(slot)
        listing = self.listing_of(folder)
        if listing is None or (node and node.id):
            return node
        info = listing.files.get(slot)
        shown = self._shows(listing, slot)
        if node:
            if (shown and _still_matches(node, info)) or not (listing.holds(slot) or listing.lacks(slot)):
                return node
            if node.uses and len(folder.replaced) < MAX_REPLACED:
                folder.replaced.add(slot)
            self._retire(node)
        if not shown:
            return None
        if info:
            node = File(folder, slot, metadata=info.metadata, stored=info, base=info)
        else:
            node = Folder(folder, slot, source=listing.prefix + slot)
        folder.children[slot] = node
        return node

    def _shows(self, listing: Listing, slot: bytes) -> bool:
        key = listing.prefix + slot
        if slot in listing.folders:
            return key not in self.vacated
        return slot in listing.files and key not in self.claims and key not in self.intents

    def has(self, folder: Folder, slot: bytes) -> bool:
        node, listing = folder.children.get(slot), self.listing_of(folder)
        return bool(node and node.id) or bool(listing and self._shows(listing, slot))

    def slots(self, folder: Folder, listing: Listing | None) -> Iterator[bytes]:
        """All that is known to be in the folder, markers too. A slot may come twice."""
        yield from (node.slot for node in folder.tracked_children)
        if listing:
            for known in (listing.folders, listing.files):
                yield from (slot for slot in known if self._shows(listing, slot))

    def subfolder_count(self, folder: Folder, listing: Listing | None) -> int:
        listed = (slot for slot in listing.folders if self._shows(listing, slot)) if listing else ()
        return len(folder.tracked_folders.union(listed))

    def peek_file(self, folder: Folder, slot: bytes) -> tuple[int, Metadata] | None:
        """A file's size and metadata, without making a node for it."""
        node, listing = folder.children.get(slot), self.listing_of(folder)
        if isinstance(node, File) and node.id:
            return node.size, node.metadata
        if listing and (info := listing.files.get(slot)) and self._shows(listing, slot):
            return info.size, info.metadata
        return None

    def marker_of(self, folder: Folder) -> tuple[bytes, Metadata] | None:
        for slot in MARKER_SLOTS:
            if found := self.peek_file(folder, slot):
                return slot, found[1]
        return None

    def is_entry(self, folder: Folder, slot: bytes) -> bool:
        found = self.peek_file(folder, slot) if slot in MARKER_SLOTS else None
        return not (found and is_marker(slot, found[0]))

    def nearest(self, key: bytes) -> tuple[Folder, bytes]:
        """The deepest tracked folder on the way to a key, and the rest of the key."""
        folder = self.root
        while cut := key.find(b"/") + 1:
            below = folder.children.get(key[:cut])
            if not (isinstance(below, Folder) and below.id):
                break
            folder, key = below, key[cut:]
        return folder, key

    def file_wanting(self, key: bytes) -> File | None:
        folder, rest = self.nearest(key)
        node = folder.children.get(rest)
        return node if isinstance(node, File) and node.id else None

    def prune(self, node: Node) -> None:
        """Drop the node from memory unless something needs it, and then likewise the folders above."""
        while (parent := node.parent) and not (node.id or node.uses):
            if isinstance(node, Folder) and node.children:
                return
            self._retire(node)
            node = parent

    # Tracking

    def track(self, node: Node, row_id: int = 0) -> None:
        current: Node | None = node
        while current and not current.id:
            current.id = row_id if row_id and current is node else self.journal.new_id()
            self.tracked[current.id] = current
            self._link_tracked(current)
            if isinstance(current, File) and current.stored:
                self._claim(self.claims, current.stored.key, current)
            current = current.parent

    def save(self, node: Node) -> None:
        self.track(node)
        if isinstance(node, File):
            self.journal.stage(node.id, lambda: file_row(node))
        elif isinstance(node, Folder) and node is not self.root:
            self.journal.stage(node.id, lambda: folder_row(node, node in self.moving))
        node.journalled = True
        if node.parent and not node.parent.journalled:
            self.save(node.parent)

    def touch(self, node: Node, since: float | None = None) -> None:
        self.save(node)
        self.schedule(node, since)

    def schedule(self, node: Node, since: float | None = None) -> None:
        """The tracked node has a change to send, which was made at `since` or now."""
        node.changed_at = trio.current_time() if since is None else since
        if node.pending_since is None or node.changed_at < node.pending_since:
            node.pending_since = node.changed_at
        self.changed.fire()

    def untrack(self, node: Node) -> None:
        """The bucket says all there is to say of the node. No folder may be moving."""
        folder = node if isinstance(node, Folder) else node.parent
        while folder and folder.parent and folder.source is None:
            folder.source = folder.key
            self.save(folder)
            folder = folder.parent
        if isinstance(node, File) and node.stored:
            self._unclaim(self.claims, node.stored.key)
        elif isinstance(node, Folder) and node.parent is None and node.source:
            _decrement(self.vacated, node.source)
            node.source = None
        self._unlink_tracked(node)
        if node.journalled:
            self.journal.stage(node.id, None)
        del self.tracked[node.id]
        node.id, node.journalled, node.pending_since, node.problem = 0, False, None, None
        self.prune(node)

    def set_stored(self, file: File, info: ObjectInfo | None) -> None:
        self.save(file)
        if file.stored:
            self._unclaim(self.claims, file.stored.key)
        if info:
            self._claim(self.claims, info.key, file)
            if file.base and file.stored and file.base.version == file.stored.version:
                file.base = info
        file.stored = info

    def set_intent(self, file: File, intent: Intent | None) -> None:
        if file.intent:
            self._unclaim(self.intents, file.intent.key)
            if file.intent.attempted:
                self.save(file)
        if intent:
            self._claim(self.intents, intent.key, file)
        file.intent = intent

    def _claim(self, table: dict[bytes, File], key: bytes, file: File) -> None:
        if rival := table.get(key):  # it saw an object that has been replaced since
            self.set_stored(rival, None)
        table[key] = file
        self.claims_under.update(folders_above(key))

    def _unclaim(self, table: dict[bytes, File], key: bytes) -> None:
        del table[key]
        for prefix in folders_above(key):
            _decrement(self.claims_under, prefix)

    def _link_tracked(self, node: Node) -> None:
        if node.parent:
            node.parent.tracked_children[node] = None
            if isinstance(node, Folder):
                node.parent.tracked_folders.add(node.slot)

    def _unlink_tracked(self, node: Node) -> None:
        if node.parent and node in node.parent.tracked_children:
            del node.parent.tracked_children[node]
            node.parent.tracked_folders.discard(node.slot)

    def _detach(self, node: Node) -> None:
        if node.parent:
            self._unlink_tracked(node)
            del node.parent.children[node.slot]
            node.parent = None

    def _retire(self, node: Node) -> None:
        """Drop an untracked node. Its object, if there still is one, is not its business any more."""
        self._detach(node)
        node.stale = True
        if isinstance(node, File):
            node.stored = None

    # Changing

    def attach(self, node: Node, folder: Folder, slot: bytes) -> None:
        """Put a node that has no place into a free slot."""
        if leftover := folder.children.get(slot):
            self._retire(leftover)
        node.parent, node.slot = folder, slot
        folder.children[slot] = node
        self.track(folder)
        if node.id:
            self._link_tracked(node)
        self.save(node)
        if slot not in MARKER_SLOTS and (found := self.marker_of(folder)) and is_bare(found[1]):
            self.ask_review(folder)

    def ask_review(self, folder: Folder, since: float | None = None) -> None:
        if folder.parent:
            folder.review = True
            self.touch(folder, since)

    def review_markers_above(self, file: File) -> None:
        """The file is stored, so the folders above it exist without markers."""
        folder = file.parent
        while folder:
            if (found := self.marker_of(folder)) and is_bare(found[1]):
                self.ask_review(folder, file.pending_since)
            folder = folder.parent

    def lift(self, node: Node) -> None:
        """Take a node from its place, to `remove` it or `attach` it elsewhere."""
        assert node.parent
        self.touch(node)
        if isinstance(node, Folder):
            self._leave_prefix(node, node.key)
            if node.source is not None:
                self.start_moving(node)
        if node.slot not in MARKER_SLOTS:
            self.ask_review(node.parent)
        self._detach(node)

    def _leave_prefix(self, folder: Folder, key: bytes) -> None:
        if folder.source is None and key in self.claims_under:
            self.vacate(key)
        for node in list(folder.tracked_children):
            node.pending_since = node.pending_since or trio.current_time()
            if isinstance(node, Folder):
                self._leave_prefix(node, key + node.slot)

    def start_moving(self, folder: Folder) -> None:
        if folder not in self.moving:
            assert folder.source
            self.moving[folder] = None
            self.vacated[folder.source] += 1

    def stop_moving(self, folder: Folder) -> None:
        """All that its prefix holds is claimed now."""
        assert folder.source
        del self.moving[folder]
        _decrement(self.vacated, folder.source)
        self.vacate(folder.source)
        folder.source = None
        self.save(folder)

    def vacate(self, prefix: bytes, row_id: int = 0) -> None:
        self.vacated[prefix] += 1
        ghost = Folder(None, b"", source=prefix, stale=True)
        self.track(ghost, row_id)
        self.save(ghost)

    def bury(self, info: ObjectInfo, since: float | None) -> None:
        """Have an object deleted that no file stands for any more."""
        self.touch(File(None, b"", stored=info, stale=True), since)

    def set_displaced(self, file: File, displaced: File | None) -> None:
        if file.displaced:
            self.displaced.discard(file.displaced)
            self.changed.fire()
        if displaced:
            self.displaced.add(displaced)
        file.displaced = displaced

    def add_marker(self, folder: Folder) -> File:
        marker = File(None, b"")
        self.attach(marker, folder, PLACEHOLDER)
        return marker

    def outdate(self, folder: Folder, slot: bytes) -> None:
        self.outdated.append((folder, slot))
        self.has_outdated.fire()

    def note_conflict(self, key: bytes, message: str) -> None:
        log.warning("conflict: %r: %s", key.decode(errors="replace"), message)
        self.conflicts.append((key, message))
        self._save_conflicts()

    def clear_conflicts(self) -> None:
        self.conflicts.clear()
        self._save_conflicts()
        self.journal.commit()

    def _save_conflicts(self) -> None:
        self.journal.stage(CONFLICTS_ID, lambda: {"conflicts": [(text(k), m) for k, m in self.conflicts]})


def _decrement(counter: Counter[bytes], key: bytes) -> None:
    counter[key] -= 1
    if not counter[key]:
        del counter[key]


def _still_matches(node: Node, info: ObjectInfo | None) -> bool:
    """Whether the node can go on standing for the listed entry, whose metadata it then takes."""
    if not isinstance(node, File) or info is node.stored:
        return True
    if not (info and node.stored and info.version == node.stored.version):
        return False
    # The kernel keeps the times of a file that it knows, so other metadata needs another inode.
    if info.metadata != node.stored.metadata and not node.handles:
        return False
    node.stored = node.base = info
    node.metadata = info.metadata
    return True
