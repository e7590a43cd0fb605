"""What becomes of a file that loses its name. Each method needs a transaction."""

import errno
import functools

from storjfs.writeback.files.custody import Custody, Reason
from storjfs.writeback.files.links import Links
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import Displaced, File, Folder, Node, Unlinked, Vanished


class Naming:
    def __init__(self, changes: Changes, custody: Custody, links: Links) -> None:
        self._links = links
        self._changes = changes
        self._tree = changes.tree
        self._custody = custody

    def remove(self, node: Node, heir: File | None = None) -> None:
        """Unlink a file, or a folder that holds nothing but markers. `heir`: another name of the file."""
        if isinstance(node, Folder):
            for slot in sorted(set(self._tree.slots(node, self._tree.listing_of(node)))):
                while marker := self._tree.child(node, slot):  # an unsent one may hide another mount's
                    self.remove(marker)
            self._changes.remove_folder(node)
        elif isinstance(node, File):
            self.confirm_replacement(node)
            self._unlink(self._links.pass_on(node, heir), Unlinked)

    def _unlink(self, file: File, kind: type[Unlinked | Displaced]) -> None:
        self._changes.unlink(file, kind)
        if (
            kind is Unlinked and file.upload and not file.intent
        ):  # though it is open, nothing will be committed
            self._custody.retire_upload(file)
        if kind is Unlinked:
            self._leave_group(file)
        if sending := file.sending:
            self._tree.store.on_commit(sending.cancel)
        self.free_if_unused(file)

    def _leave_group(self, file: File) -> None:
        for name in self._tree.store.copies_of(file):
            self._changes.untie(name)
            name.shares = None
            if name.entry and not name.stored:
                self.withdraw(name, spare_target=True)
        self._links.leave(file)

    def free_if_unused(self, file: File) -> None:
        if isinstance(file.place, Unlinked) and not file.opens.handles:
            self._custody.drop(file, Reason.DELETED)

    def rename(
        self, moves: list[tuple[Node, Folder, bytes]], replaced: Node | None, heir: File | None
    ) -> None:
        for node, _, _ in moves:
            if isinstance(node, File):
                self.confirm_replacement(node)
        node = moves[0][0]
        if isinstance(node, File) and isinstance(replaced, File) and _is_provisional(node):
            earlier = replaced.displaced
            self._set_displaced(replaced, None)
            leaving = self._links.pass_on(replaced, heir)
            self._unlink(leaving, Unlinked if earlier else Displaced)
            self._set_displaced(node, earlier or leaving)
        elif replaced:
            self.remove(replaced, heir)
        self._changes.move(*moves)
        for moved, _, _ in moves:
            if not (isinstance(moved, File) and (_is_provisional(moved) or _is_unfinished(moved))):
                continue
            # Others may still see a file there that was renamed away or removed here.
            if replaced or len(moves) > 1 or self._tree.holder_of(moved.last_key) not in (None, moved):
                self._tree.store.on_commit(functools.partial(setattr, moved.opens, "replaces", True))
        if isinstance(replaced, File):  # whoever waits for its changes now waits for what overwrote them
            self._changes.touch(node, replaced)

    def confirm_replacement(self, file: File) -> None:
        """The file that this one was renamed over will not come back."""
        if displaced := file.displaced:
            self._set_displaced(file, None)
            self._changes.touch(displaced)
            displaced.place = Unlinked(displaced.last_key)
            self._leave_group(displaced)
            self._changes.touch(file, displaced)
            self.free_if_unused(displaced)

    def _set_displaced(self, file: File, displaced: File | None) -> None:
        self._changes.edit(file)
        file.displaced = displaced

    def withdraw(self, file: File, *, spare_target: bool) -> None:
        """Take a file that has no content away, as if it had never come."""
        entry = file.entry
        assert entry and not file.content
        displaced = file.displaced
        self._set_displaced(file, None)
        self._unlink(file, Unlinked)
        self._tree.outdate(entry.folder, entry.slot)
        if file.opens.writers:  # or they would write on into a file that nobody deleted
            self.fail_writers(file, OSError(errno.ESTALE, "the file was replaced or deleted elsewhere"))
        self._give_back(entry.folder, entry.slot, file, displaced, spare_target=spare_target)

    def step_aside(self, file: File, cause: str) -> None:
        """The file is not the one that was meant to replace another. Both stay."""
        entry = file.entry
        assert entry
        displaced = file.displaced
        self._set_displaced(file, None)
        self._changes.conflicts.note_copy(entry.key, cause, self._changes.give_way(file))
        self._changes.renumber(file)  # a copy has the number of the file that it overwrote
        self._give_back(entry.folder, entry.slot, file, displaced, spare_target=True)

    def _give_back(
        self, folder: Folder, slot: bytes, file: File, displaced: File | None, *, spare_target: bool
    ) -> None:
        if displaced:
            self._changes.attach(displaced, folder, slot)
            self._changes.touch(displaced)
        elif spare_target and (target := self.target_of(folder.last_key + slot, file)) and not target.busy:
            self._changes.set_stored(target, None)

    def target_of(self, key: bytes, file: File) -> File | None:
        """The removed file whose object this one would replace at that key."""
        holder = self._tree.holder_of(key)
        is_removed = holder and holder is not file and holder.base and isinstance(holder.place, Unlinked)
        return holder if is_removed else None

    def fail_writers(self, file: File, error: OSError) -> None:
        def fail() -> None:
            file.opens.failure = file.opens.failure or error

        self._tree.store.on_commit(fail)

    def bring_back(self, file: File) -> None:
        """A program writes to a file that is gone elsewhere. It gets its old path, or one beside it."""
        assert isinstance(file.place, Vanished)
        key, slot = file.last_key, file.place.slot
        folder, is_conflict = self._changes.folder_at(key), False
        # A folder that has gone may still have its old listing. The look before the upload will tell.
        if self._tree.has(folder, slot) and (
            folder is file.place.folder or self._tree.store.child(folder, slot)
        ):
            slot, is_conflict = self._changes.free_conflict_name(folder, slot), True
            self._changes.conflicts.note_copy(key, "changed both here and elsewhere", slot)
        else:
            self._changes.conflicts.note(key, DELETED_ELSEWHERE)
        self._changes.attach(file, folder, slot)
        if is_conflict:
            self._changes.renumber(file)
        else:
            self._changes.reissue_id(file)
        self._tree.outdate(folder, slot)


DELETED_ELSEWHERE = "deleted elsewhere while it was changed here; our version was kept"


def _is_provisional(file: File) -> bool:
    """Whether what we have of the file may be far from what its writer has in mind.

    The kernel may hold writes that we have not seen, so being open for writing is enough.
    """
    opens, content = file.opens, file.content
    if opens.failure:
        return True
    if not opens.writers or _is_log(file):
        return False
    return not opens.acknowledged or bool(content and not content.is_acknowledged)


def _is_unfinished(file: File) -> bool:
    content = file.content
    return bool(file.opens.writers and content and not content.is_current(content.finished)) and not _is_log(
        file
    )


def _is_log(file: File) -> bool:
    opens, content = file.opens, file.content
    only_grew = not content or content.grows or content.is_current(content.finished)
    return bool(file.size) and opens.writers == opens.appenders and only_grew
