"""Takes back what was changed under a lost lock: a `db-journal`, sent late, would undo others' commits."""

import errno

from storjfs.writeback.files.files import Files
from storjfs.writeback.files.settling import is_at_spare_key
from storjfs.writeback.tree.nodes import File, Unlinked

LOST = "it was changed under a shared lock that was lost"


def undo_changes(files: Files, locked: File | None, after_ticket: int, up_to_ticket: int | None) -> None:
    """Content goes to rescue. Renames and deletions of files are dropped, and listed as conflicts."""
    changes = files.changes

    def is_affected(file: File) -> bool:
        if file.is_bookkeeping:
            return False
        if file.ticket is not None and file.ticket > after_ticket:
            return up_to_ticket is None or file.ticket <= up_to_ticket
        return file is locked

    with changes.transaction(essential=True):
        for file in [
            node for node in changes.store.all_nodes() if isinstance(node, File) and is_affected(node)
        ]:
            if file.entry and is_at_spare_key(file):
                _keep_beside(files, file)
                continue
            if file.entry and file.content:
                files.settling.salvage(file, LOST)
            elif file.stored and (file.entry or isinstance(file.place, Unlinked)) and not file.intent:
                changes.conflicts.note(file.stored.key, "its rename or deletion was dropped with a lost lock")
            if file.stored and not file.intent:
                _let_go_of_object(files, file)
        if locked and locked.opens.writers:
            files.naming.fail_writers(locked, OSError(errno.EIO, LOST))


def _keep_beside(files: Files, file: File) -> None:
    """Its object has no name to go back to, and may be all that is left of the file that it copies."""
    key = file.last_key
    files.settling.salvage(file, LOST)
    if file.last_key == key:
        files.naming.step_aside(file, LOST)


def _let_go_of_object(files: Files, file: File) -> None:
    assert file.stored
    if file.entry and file.entry.key == file.stored.key:
        files.changes.edit(file)
        file.metadata = file.stored.metadata
    elif file.entry or isinstance(file.place, Unlinked):
        files.changes.set_stored(file, None)
        if file.entry:
            files.naming.withdraw(file, spare_target=True)
