"""The only code that changes a node's place, its ticket or its claims. Each method needs a transaction."""

import trio

from storjfs.cache.listing import NEVER
from storjfs.remote.base import ObjectInfo
from storjfs.writeback.tree.conflicts import Conflicts, conflict_name
from storjfs.writeback.tree.identity import fresh_number
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import (
    Displaced,
    Entry,
    File,
    Folder,
    Intent,
    Move,
    Node,
    Unlinked,
    Vanished,
)
from storjfs.writeback.tree.numbers import Numbers
from storjfs.writeback.tree.tree import Tree


class Changes:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.store = tree.store
        self.transaction = tree.store.transaction
        self.conflicts = Conflicts(tree.store)
        self.numbers = Numbers(tree)

    # Tracking

    def edit(self, node: Node) -> None:
        """Call this right before each change of a journalled field. It tracks the node."""
        if not node.id:
            self._track(node)
        self.store.edit(node)

    def _track(self, node: Node) -> None:
        assert not isinstance(node.place, Vanished)
        above = node.place.folder if isinstance(node.place, Entry) else None
        if above and not above.id:
            self._track(above)
        if isinstance(node, File) and node.stored:
            self._dispossess(node.stored.key)
        if isinstance(node, File) and above:
            self.numbers.of_file(node)
        self.store.add(node)
        if above and above.move:
            self.follow_move(node, above)

    def touch(self, node: Node, like: Node | None = None) -> None:
        """The node has a change to send: a new one, or one that is part of what `like` has to send."""
        self.edit(node)
        if like and like.ticket is not None:
            ticket, changed_at, since = like.ticket, like.changed_at, like.unsent_since
        else:
            ticket = self.store.journal.new_ticket()
            changed_at = since = trio.current_time()
        if node.ticket is None:
            node.ticket, node.changed_at, node.unsent_since = ticket, changed_at, since
        else:
            node.ticket, node.unsent_since = min(node.ticket, ticket), min(node.unsent_since, since)
            node.changed_at = max(node.changed_at, changed_at)
        for name in self.store.copies_of(node) if isinstance(node, File) else ():
            self.touch(name, node)

    def set_ticket(self, node: Node, ticket: int | None) -> None:
        """All of the node's changes before that one, or all, are in the bucket."""
        self.edit(node)
        node.ticket = ticket

    def forget(self, node: Node) -> None:
        """The bucket says all there is to say of the node."""
        if isinstance(node, File):
            self.untie(node)
        self.store.remove(node)
        if isinstance(node, File) and node.entry:
            node.new_id, node.optional, node.base, node.lent_to = 0, False, node.stored or node.base, 0
            if node.stored and node.identity is node:
                self._keep_number(node)
        if isinstance(node, Folder):
            node.made_here = False
            self.tree.start_listing(node)
        entry = node.entry
        while entry and (entry.folder.made_here or entry.folder.unlisted_until != NEVER):
            self.edit(entry.folder)
            entry.folder.made_here = False
            self.tree.start_listing(entry.folder)
            entry = entry.folder.entry

    def untie(self, name: File) -> None:
        """It is owed no copy any more."""
        if first := name.copy_of:
            self.edit(first)
            first.copies = tuple(other for other in first.copies if other != name.id)
            self.edit(name)
            name.copy_of, name.base, name.shares = None, name.stored, first
            name.metadata = name.stored.metadata if name.stored else {}
            name.number = 0

    def renumber(self, file: File) -> None:
        """It is another file than any that had its number."""
        self.edit(file)
        file.number = file.new_id = fresh_number()
        file.id_key = b""

    def reissue_id(self, file: File) -> None:
        """Its object was taken away, and may live on elsewhere with the number. Here it keeps that."""
        if not file.link:
            self.edit(file)
            file.new_id, file.id_key = fresh_number(), b""
            self._keep_number(file)

    # Places

    def attach(self, node: Node, folder: Folder, slot: bytes) -> None:
        """Put a node that has no place into a free slot."""
        self._prepare_slot(folder, slot, [])
        self._put(node, folder, slot)
        if not node.id:
            self.store.add(node)

    def _prepare_slot(self, folder: Folder, slot: bytes, leaving: list[Node]) -> None:
        if (leftover := self.store.child(folder, slot)) and leftover not in leaving:
            self.tree.vanish(leftover)
        if not folder.id:
            self._track(folder)
        if folder.review and slot not in MARKER_SLOTS and not self.tree.marks_folders:  # it will not be empty
            self.edit(folder)
            folder.review = False

    def _put(self, node: Node, folder: Folder, slot: bytes) -> None:
        self.store.edit(node)
        node.place = Entry(folder, slot)
        folder.children[slot] = node
        folder.subfolder_changes += isinstance(node, Folder)

    def new_folder(self, above: Folder, slot: bytes) -> Folder:
        folder = Folder(Unlinked(), made_here=True)
        folder.unlisted_until = trio.current_time() + self.tree.listings.cache_time
        self.attach(folder, above, slot)
        self.ask_review(folder)
        return folder

    def move(self, *moves: tuple[Node, Folder, bytes]) -> None:
        """All at once, so that nodes can swap."""
        for node, _, _ in moves:
            self.touch(node)
            if isinstance(node, Folder):
                self._start_move(node)
        leaving = [node for node, _, _ in moves]
        for _, folder, slot in moves:
            self._prepare_slot(folder, slot, leaving)
        # Nothing may ask the journal now: a folder that is between two places has no row.
        left = [self._lift(node) for node in leaving]
        for node, folder, slot in moves:
            self._put(node, folder, slot)
        for entry in left:
            self._note_departure(entry)
        for node in leaving:
            if isinstance(node, File) and node.new_id and node.id_key:
                self._keep_number(node)  # an upload that was given up may yet bring its ID to the old key

    def _keep_number(self, file: File) -> None:
        numbers = self.numbers
        self.store.on_commit(lambda: numbers.keep(numbers.own_of_file(file), numbers.of_file(file)))

    def unlink(self, file: File, kind: type[Unlinked | Displaced] = Unlinked) -> None:
        self.touch(file)
        self._note_departure(self._lift(file, kind))

    def remove_folder(self, folder: Folder) -> None:
        """It must have no tracked entry."""
        for below in list(folder.children.values()):
            self.tree.vanish(below)
        if folder.move:
            self._set_move(folder, None)
        if folder.id:
            self.store.remove(folder)
        self._note_departure(self._lift(folder))

    def _lift(self, node: Node, kind: type[Unlinked | Displaced] = Unlinked) -> Entry:
        entry = node.entry
        assert entry
        self.store.edit(node)
        node.place = kind(entry.key)
        del entry.folder.children[entry.slot]
        entry.folder.subfolder_changes += isinstance(node, Folder)
        return entry

    def _note_departure(self, entry: Entry) -> None:
        if entry.slot not in MARKER_SLOTS:
            self.ask_review(entry.folder)

    def give_way(self, file: File) -> bytes:
        """Move the file to a conflict name, which is returned."""
        entry = file.entry
        assert entry
        name = self.free_conflict_name(entry.folder, entry.slot)
        self.move((file, entry.folder, name))
        self.tree.outdate(entry.folder, entry.slot)
        self.tree.outdate(entry.folder, name)
        return name

    def free_conflict_name(self, folder: Folder, slot: bytes) -> bytes:
        attempt = 1
        while self.tree.has(folder, name := conflict_name(slot, attempt)):
            attempt += 1
        return name

    def folder_at(self, key: bytes) -> Folder:
        """The folder that would hold the key. What is missing of the way there is made."""
        folder = self.tree.root
        while cut := key.find(b"/") + 1:
            if not (below := self.tree.child(folder, key[:cut])):
                below = self.new_folder(folder, key[:cut])
                self.tree.start_listing(below)
                self.tree.outdate(folder, key[:cut])
            assert isinstance(below, Folder)
            folder, key = below, key[cut:]
        return folder

    # Folders

    def ask_review(self, folder: Folder, like: Node | None = None) -> None:
        if folder.entry:
            self.touch(folder, like)
            folder.review = True

    def follow_move(self, node: Node, above: Folder) -> None:
        """The node's key has changed with that of its folder."""
        self.touch(node, above)
        if isinstance(node, Folder):
            self._start_move(node)
        elif isinstance(node, File) and node.stored:
            node.optional = False
        elif isinstance(node, File) and node.new_id and node.id_key:
            self._keep_number(node)  # or a folder at the old place could be given it too

    def _start_move(self, folder: Folder) -> None:
        # A new value also for one that moves already, so that a walk that is under way begins again.
        self._set_move(folder, Move(folder.move.source if folder.move else self.tree.shown_source(folder)))

    def end_move(self, folder: Folder) -> None:
        """All that is in it is tracked, and knows of the move."""
        self._set_move(folder, None)
        self.store.on_commit(lambda: self.numbers.reserve(folder))
        folder.made_here = True
        listed_until = folder.unlisted_until
        self.store.on_abort(lambda: setattr(folder, "unlisted_until", listed_until))
        folder.unlisted_until = trio.current_time() + self.tree.listings.cache_time

    def _set_move(self, folder: Folder, move: Move | None) -> None:
        self.edit(folder)
        before = self.tree.moving_folders
        self.store.on_abort(lambda: setattr(self.tree, "moving_folders", before))
        self.tree.moving_folders += (move is not None) - (folder.move is not None)
        folder.move = move

    # Claims

    def set_stored(self, file: File, info: ObjectInfo | None) -> None:
        if info and not (file.id and file.stored and file.stored.key == info.key):
            self._dispossess(info.key)
        self.edit(file)
        if info and file.base and file.stored and file.base.version == file.stored.version:
            file.base = info
        file.stored = info

    def _dispossess(self, key: bytes) -> None:
        if rival := self.tree.holder_of(key):  # its object has been replaced
            self.set_stored(rival, None)

    def set_intent(self, file: File, intent: Intent | None) -> None:
        self.edit(file)
        file.intent = intent

    def delete_later(self, info: ObjectInfo, like: Node) -> None:
        """Have an object deleted that no file stands for any more. With no base, it is nobody's content."""
        self.touch(File(Unlinked(info.key), stored=info), like)
