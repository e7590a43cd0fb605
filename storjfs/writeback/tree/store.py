"""Nodes in memory as a cache of the journal, and the transaction that changes both or neither.

A node stays in memory only while something refers to it: the kernel, an open file, the agenda or a child.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any
from weakref import WeakValueDictionary

from storjfs.cache.sealing import Damaged
from storjfs.writeback.signal import Signal
from storjfs.writeback.spool.content import Content
from storjfs.writeback.state.journal import Journal
from storjfs.writeback.state.row import ROOT_ID, Claim, Data, Kind, Row
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import JOURNALLED, Entry, File, Folder, Node, Root
from storjfs.writeback.tree.rows import node_from, row_of

MAX_ROWLESS = 16
_READ_FIELDS = {kind: operator.attrgetter(*names) for kind, names in JOURNALLED.items()}


class _Transaction:
    __slots__ = (
        "depth",
        "nodes",
        "on_abort",
        "on_commit",
        "on_end",
        "others",
        "released",
        "trash",
        "unwritten",
    )

    def __init__(self, on_end: Callable[["_Transaction", bool], None]) -> None:
        self.on_end = on_end
        self.depth = 0
        self.nodes: dict[Node, tuple[Any, ...]] = {}  # with their fields as they were
        self.others: dict[object, dict[str, Any]] = {}
        self.unwritten: dict[Node, None] = {}
        self.trash: list[str] = []
        self.released: list[bytes] = []  # keys that lost a claim
        self.on_commit: list[Callable[[], object]] = []
        self.on_abort: list[Callable[[], object]] = []

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.on_end(self, error is None)


class Store:
    def __init__(self, journal: Journal, new_content: Callable[[int], Content]) -> None:
        self.journal = journal
        self.new_content = new_content
        self.root = Folder(Root(), ROOT_ID)
        self.loaded: WeakValueDictionary[int, Node] = WeakValueDictionary({ROOT_ID: self.root})
        self.unsettled_files: dict[File, None] = {}  # memory knows more of these than the journal does
        self.changed = Signal()
        # Told of each commit: the nodes that it may have given something to do, and the keys it released.
        self.watcher: Callable[[list[Node], list[bytes]], None] = lambda nodes, keys: None
        self._open: _Transaction | None = None

    # Transactions

    @property
    def in_transaction(self) -> bool:
        return self._open is not None

    @property
    def _current(self) -> _Transaction:
        assert self._open, "a journalled field may change only in a transaction"
        return self._open

    def transaction(self, *, essential: bool = False) -> _Transaction:
        """Never await inside. One within another is part of it.

        `essential`: it frees room or saves accepted bytes, so on a full disk it may use the reserve.
        """
        if not self._open:
            self._open = _Transaction(self._end)
            self.journal.database.may_use_reserve = essential
        return self._open

    def _end(self, transaction: _Transaction, should_commit: bool) -> None:
        is_committed = False
        try:
            if should_commit:
                if transaction.nodes:
                    self._write(transaction.nodes)
                for name in transaction.trash:
                    self.journal.trash(name)
                self.journal.commit()
                is_committed = True
        finally:
            self._open = None
            if not is_committed:
                self.journal.roll_back()
                self._restore(transaction)
        if is_committed:
            self._announce(transaction)

    def edit(self, node: Node) -> None:
        """Call this right before each change of a node's journalled fields, its content or its upload."""
        transaction = self._current
        transaction.unwritten[node] = None
        if node not in transaction.nodes:
            transaction.nodes[node] = _READ_FIELDS[type(node)](node)
            if isinstance(node, File):
                self.preserve(node.content, node.upload)

    def preserve(self, *others: object) -> None:
        """Put these objects' fields back if the transaction fails."""
        for other in others:
            if other is not None and other not in self._current.others:
                self._current.others[other] = vars(other).copy()

    def on_commit(self, action: Callable[[], object]) -> None:
        self._current.on_commit.append(action)

    def on_abort(self, action: Callable[[], object]) -> None:
        self._current.on_abort.append(action)

    def trash(self, name: str) -> None:
        self._current.trash.append(name)

    def add(self, node: Node) -> None:
        self.edit(node)
        node.id = self.journal.new_id()
        self.loaded[node.id] = node

    def remove(self, node: Node) -> None:
        self.edit(node)
        self._put(node, None)
        del self.loaded[node.id]
        node.id, node.ticket = 0, None

    def _write(self, nodes: dict[Node, Any]) -> None:
        for node in nodes:
            if node.id > ROOT_ID:
                self._put(node, row_of(node))
        self._current.unwritten = {}

    def _put(self, node: Node, row: Row | None) -> None:
        if row == (old := node.row):
            return
        self.journal.put(node.id, old, row)
        node.row = row
        if entry := node.entry:
            entry.folder.rowless.discard(entry.slot)
        if old and old.claims:
            self._current.released += [
                key for claim, key in old.claims if not row or (claim, key) not in row.claims
            ]

    def _restore(self, transaction: _Transaction) -> None:
        for node in transaction.nodes:
            if (entry := node.entry) and entry.folder.children.get(entry.slot) is node:
                del entry.folder.children[entry.slot]
            if node.id > ROOT_ID:
                del self.loaded[node.id]
        for node, values in reversed(transaction.nodes.items()):
            for name, value in zip(JOURNALLED[type(node)], values, strict=True):
                setattr(node, name, value)
            if entry := node.entry:
                entry.folder.children[entry.slot] = node
                entry.folder.rowless.discard(entry.slot)
            if node.id:
                self.loaded[node.id] = node
        for other, fields in transaction.others.items():
            vars(other).update(fields)
        for action in reversed(transaction.on_abort):
            action()

    def _announce(self, transaction: _Transaction) -> None:
        for action in transaction.on_commit:
            action()
        if not (affected := list(transaction.nodes)):
            return
        for node, (place, row_id, *_) in transaction.nodes.items():
            if isinstance(place, Entry) and row_id and (place is not node.place or not node.id):
                affected.append(place.folder)
            if isinstance(node, File) and node.row and node.row.unsettled:
                self.unsettled_files[node] = None
            elif isinstance(node, File):
                self.unsettled_files.pop(node, None)
        self.watcher(affected, transaction.released)
        self.changed.fire()

    def poke(self, node: Node) -> None:
        """Something that is not journalled has changed, and may give the node something to do."""
        self.watcher([node], [])
        self.changed.fire()

    # Finding. Within a transaction the answers include its changes.

    @property
    def index(self) -> Journal:
        if self._open and self._open.unwritten:
            self._write(self._open.unwritten)
        return self.journal

    def get(self, row_id: int) -> Node | None:
        return self.loaded.get(row_id) or self._load(row_id)

    def _load(self, row_id: int) -> Node | None:
        if not (row := self.journal.get(row_id)) or row.kind > Kind.FOLDER:
            return None
        parent = self.get(row.parent) if row.parent else None
        if row.parent and not isinstance(parent, Folder):
            self.journal.suspect()
            raise Damaged("the journal in the state folder is damaged")
        assert parent is None or isinstance(parent, Folder)
        node = node_from(row_id, row, parent, self.new_content)
        if isinstance(node, File):
            node.displaced, node.copy_of = (
                self._file(row.data.get("displaced")),
                self._file(row.data.get("copy_of")),
            )
        self.loaded[row_id] = node
        if parent:
            parent.children[row.slot] = node
        return node

    def _file(self, row_id: int | None) -> File | None:
        node = self.get(row_id) if row_id else None
        return node if isinstance(node, File) else None

    def copies_of(self, file: File) -> list[File]:
        return list(filter(None, map(self._file, file.copies))) if file.copies else []

    def child(self, folder: Folder, slot: bytes) -> Node | None:
        """The node in memory, which may be untracked, or else the tracked one."""
        if (node := folder.children.get(slot)) or not folder.id or slot in folder.rowless:
            return node
        if row_id := self.journal.child(folder.id, slot):
            # If that node is in memory, the transaction has moved it away.
            return None if row_id in self.loaded else self._load(row_id)
        if len(folder.rowless) >= MAX_ROWLESS:
            folder.rowless &= set(MARKER_SLOTS)
        folder.rowless.add(slot)
        return None

    def children(self, folder: Folder, kind: Kind) -> Iterator[Node]:
        """The tracked ones."""
        for row_id in self.index.children(folder.id, kind) if folder.id else ():
            if (node := self.get(row_id)) and (entry := node.entry) and entry.folder is folder:
                yield node

    def child_slots(self, folder: Folder, kind: Kind) -> Iterator[bytes]:
        """Like `children`, but loads none."""
        for row_id in self.index.children(folder.id, kind) if folder.id else ():
            node = self.loaded.get(row_id)
            if (row := node.row if node else self.journal.get(row_id)) and row.parent == folder.id:
                yield row.slot

    def claimant(self, claim: Claim, key: bytes) -> Node | None:
        row_id = self.index.claimant(claim, key)
        return self.get(row_id) if row_id else None

    def all_nodes(self) -> Iterator[Node]:
        """Page by page, so the journal may change meanwhile."""
        after = 0
        while page := self.journal.ids_after(after):
            yield from filter(None, map(self.get, page))
            after = page[-1]

    # Rows that are no nodes

    def note(self, row_id: int) -> Data:
        row = self.journal.get(row_id)
        return row.data if row else {}

    def save_note(self, row_id: int, data: Data) -> None:
        with self.transaction():
            if (old := self.journal.get(row_id)) != (new := Row(Kind.NOTE, data)):
                self.journal.put(row_id, old, new)
