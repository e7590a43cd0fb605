"""Names the next step that brings the bucket closer to one node. It changes nothing, and knows no clock."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from storjfs.remote.base import ObjectInfo
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.markers import SPARE_PREFIX
from storjfs.writeback.tree.nodes import Call, Displaced, Entry, File, Folder, Node, Unlinked
from storjfs.writeback.tree.tree import Tree

MAX_CHAIN = 64  # a longer chain of moves is broken up as a cycle would be


class Step(Enum):
    IDLE = auto()  # nothing to send, but it stays tracked
    HELD = auto()  # it has a change to send, once a program has finished a file
    FORGET = auto()

    CONCLUDE = auto()  # a last close that the journal could not take
    SALVAGE = auto()
    KEEP_GROWTH = auto()  # of a log

    RESOLVE = auto()
    ABORT = auto()
    STREAM = auto()
    FOLLOW_MOVE = auto()
    REVIEW = auto()
    UPLOAD = auto()
    RECORD = auto()  # of a hard link
    LINK = auto()  # copy a file's object to a further name
    MOVE = auto()
    SET_ASIDE = auto()
    UPDATE = auto()
    DELETE = auto()


@dataclass(frozen=True, slots=True)
class Wait:
    node: Node  # must go first


class Trouble(Enum):
    NONE = auto()
    PASSING = auto()
    LASTING = auto()


class Planner:
    def __init__(self, tree: Tree, trouble_of: Callable[[Node], Trouble]) -> None:
        self._tree = tree
        self._trouble_of = trouble_of

    def next_step(self, node: Node) -> Step | Wait:
        if isinstance(node, Folder):
            return self._for_folder(node)
        assert isinstance(node, File)
        if _needs_conclusion(node):
            return Step.CONCLUDE
        if node.intent and not node.doubted:
            return Step.RESOLVE
        if abortable(node):
            return Step.ABORT
        step = self._for_file(node)
        return Step.RESOLVE if node.intent and not self._repeats_intent(node, step) else step

    def _for_folder(self, folder: Folder) -> Step | Wait:
        if folder.move:
            return Step.FOLLOW_MOVE
        if mover := self._tree.mover_of(folder):
            return Wait(mover)
        if folder.review:
            return Step.REVIEW
        index = self._tree.store.index
        has_children = any(next(index.children(folder.id, kind), 0) for kind in (Kind.FILE, Kind.FOLDER))
        return Step.IDLE if has_children or index.has_claims_under(folder.last_key) else Step.FORGET

    def _for_file(self, file: File) -> Step | Wait:
        match file.place:
            case Entry(folder, b"") if folder.move and file.stored and not file.content:
                return Wait(folder)  # its marker would make the new folder, which one call may yet do
            case Entry():
                return self._for_entry(file, file.place.key)
            case Unlinked():
                return self._for_unlinked(file)
            case Displaced():
                return Step.HELD
            case _:
                raise AssertionError("a tracked file is neither the root nor gone elsewhere")

    def _for_entry(self, file: File, key: bytes) -> Step | Wait:
        content, stored = file.content, file.stored
        is_in_the_way = bool(stored and stored.key != key and self._tree.file_wanting(stored.key))
        if content and content.damaged:
            return Step.SALVAGE
        has_grown = content and content.grows and not content.finished and file.grown_at is not None
        if has_grown and (file.displaced or file.opens.replaces or not stored or stored.key == key):
            return Step.KEEP_GROWTH
        if file.displaced or file.opens.replaces:
            return Step.SET_ASIDE if is_in_the_way else Step.STREAM if streamable(file) else Step.HELD
        if file.needs_record or file.has_old_records:
            return Step.RECORD
        if (first := file.copy_of) and (first.busy or _is_ahead(first, file)):
            return Step.SET_ASIDE if is_in_the_way else Wait(first)
        if first and first.stored and first.is_stored_as_linked and not _is_copy(stored, first.stored):
            step, destination = Step.LINK, key
        elif content and content.finished:
            step, destination = Step.UPLOAD, self.upload_key(file, key)
        elif file.has_borrowed_attributes and not first:
            return Step.UPDATE  # or a copy would show with its source's attributes for a moment
        elif stored and stored.key != key:
            step, destination = Step.MOVE, key
        elif content:
            return Step.STREAM if streamable(file) else Step.IDLE
        elif stored and not (first or _has_metadata(file)):
            return Step.UPDATE
        elif file.copies or (first and not stored):
            return Step.IDLE
        else:
            return Wait(mover) if (mover := self._tree.mover_of(file)) else Step.FORGET
        blocker = self.blocker_at(destination, file)
        if is_in_the_way and (
            self._trouble_of(file) is Trouble.LASTING or (blocker and self._in_cycle(file))
        ):
            return Step.SET_ASIDE
        if not blocker and step is Step.MOVE and stored:
            blocker = self._folder_first(stored.key)
        return Wait(blocker) if blocker else step

    def _for_unlinked(self, file: File) -> Step | Wait:
        if not (stored := file.stored):
            return Step.IDLE if file.opens.handles else Step.FORGET
        if (caller := self._tree.caller_of(stored.key)) and caller is not file:
            return Wait(caller)
        borrower = self._tree.store.get(file.lent_to) if file.lent_to else None
        if isinstance(borrower, File) and borrower.base and borrower.base.key == stored.key:
            return Wait(borrower)
        if _is_read_from(file):
            return Step.IDLE if stored.key.startswith(SPARE_PREFIX) else Step.SET_ASIDE
        # Replacing it is one call, and leaves no moment at which the name is missing.
        blocker = self._tree.file_wanting(stored.key) or self._folder_first(stored.key)
        return Wait(blocker) if blocker else Step.DELETE

    def _repeats_intent(self, file: File, step: Step | Wait) -> bool:
        """While a call may still arrive, only one that would make it fail may follow it."""
        intent, entry, content = file.intent, file.entry, file.content
        if not (intent and entry):
            return False
        if content and content.evicted and not file.upload:  # its bytes went with the upload that held them
            return False
        if step is Step.UPLOAD and content and content.finished:
            return (intent.call, intent.key, intent.last) == (
                Call.PUT,
                self.upload_key(file, entry.key),
                content.finished.last,
            )
        return step is Step.MOVE and (intent.call, intent.key) == (Call.MOVE, entry.key)

    def blocker_at(self, key: bytes, file: File) -> Node | None:
        """What must happen before the file may be written to that key."""
        if mover := self._tree.mover_from(key):  # what the key holds may belong to the renamed folder
            return mover
        if (caller := self._tree.caller_of(key)) and caller is not file:
            return caller
        holder = self._tree.holder_of(key)
        if not holder or holder is file:
            return None
        is_done_with = isinstance(holder.place, Unlinked) and not (holder.busy or holder.intent)
        return None if is_done_with and not _is_read_from(holder) else holder

    def may_write(self, file: File, key: bytes) -> bool:
        """Whether a step that set out to write the file to that key still should."""
        if self._tree.fence():
            return False
        if key.startswith(SPARE_PREFIX) and not (file.entry and file.entry.key == key):
            return True
        entry = file.entry
        if not entry or file.displaced or file.opens.replaces or self.blocker_at(key, file):
            return False
        return key in (entry.key, self.upload_key(file, entry.key))

    def _in_cycle(self, file: File) -> bool:
        current: File | None = file
        for _ in range(MAX_CHAIN):
            current = self._tree.holder_of(current.entry.key) if current and current.entry else None
            if current is None or current.busy:
                return False
            if current is file:
                break
        return True

    def _folder_first(self, key: bytes) -> Node | None:
        """What keeps a folder that is to stay from vanishing from the bucket along with this key."""
        folder, rest = self._tree.nearest(key)
        slot = self._tree.marker_slot(folder)
        if not folder.entry or rest == slot:
            return None
        marker = self._tree.tracked_child(folder, slot)
        is_owed = isinstance(marker, File) and not (marker.stored or marker.optional)
        if marker and is_owed and self._trouble_of(marker) is Trouble.NONE:
            return marker
        return folder if folder.review and self._trouble_of(folder) is Trouble.NONE else None

    def upload_key(self, file: File, key: bytes) -> bytes:
        """A pending upload is tied to its key. If nobody needs that, it is committed there, then moved."""
        upload, content, tree = file.upload, file.content, self._tree
        if not (upload and upload.id and content) or upload.key == key:
            return key
        layout = content.layout
        is_useful = layout.segment_count > 1 and any(
            sent == layout.fingerprint(i) for i, sent in upload.sent.items()
        )
        fits = max(upload.sent, default=0) < layout.segment_count
        is_unclaimed = {tree.holder_of(upload.key), tree.caller_of(upload.key)} <= {file, None}
        return (
            upload.key if is_useful and fits and is_unclaimed and not tree.file_wanting(upload.key) else key
        )


def _needs_conclusion(file: File) -> bool:
    if isinstance(file.place, Unlinked):
        return bool(file.content) and not file.opens.handles
    if file.opens.writers or not file.entry:
        return False
    content = file.content
    is_unfinished = content and (content.editing or not content.is_current(content.finished))
    return bool(file.opens.failure or file.displaced or is_unfinished)


def _has_metadata(file: File) -> bool:
    return not file.has_unsent_attributes and (not file.link or file.is_stored_as_linked)


def _is_ahead(first: File, name: File) -> bool:
    """Whether the first has yet to send what the name is to get. A later change does not hold that up."""
    return first.ticket is not None and (name.ticket is None or first.ticket <= name.ticket)


def _is_copy(copy: ObjectInfo | None, original: ObjectInfo) -> bool:
    """Each upload has a token of its own in the metadata."""
    return copy is not None and (copy.size, copy.metadata) == (original.size, original.metadata)


def _is_read_from(file: File) -> bool:
    return bool(file.opens.handles) and file.needs_base and not file.base_cached


def abortable(file: File) -> list[Upload]:
    if not file.retired:
        return []
    needed = {log.evicted_to for log in file.content.logs} if file.content else set()
    return [upload for upload in file.retired if upload not in needed]


def streamable(file: File, finished: Layout | None = None) -> list[int]:
    """The segments worth sending while the file is being written. `finished` must be committed first."""
    if not ((content := file.content) and file.entry) or file.opens.failure:
        return []
    layout, sent = content.layout, file.upload.sent if file.upload else {}
    if file.squeezed:
        written = [index for index in layout.stamps if index < layout.segment_count]
        return [index for index in written if sent.get(index) != layout.fingerprint(index)]
    if file.is_expiring and sent:
        return [index for index in [min(sent)] if index < layout.segment_count]
    if layout.size <= layout.segment_size:
        return []
    return [
        index
        for index in layout.stamps
        if sent.get(index) is None and index != content.last_write_end // layout.segment_size
        if layout.is_written_in_full(index)
        if finished is None or finished.fingerprint(index) == layout.fingerprint(index)
    ]
