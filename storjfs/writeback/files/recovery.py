"""What a start does about the files that were open when the last mount stopped. It loads no others,
unless the journal has lost its end.
"""

from storjfs.writeback.files.leftovers import Leftover, Leftovers
from storjfs.writeback.files.settling import Settling
from storjfs.writeback.state.row import Kind
from storjfs.writeback.state.tally import Alarm
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import Displaced, File, Unlinked

JOURNAL_LOSS = Leftover(
    b"",
    "the journal in the state folder was damaged, and lost some of the latest changes; "
    "renames, deletions and attribute changes among them are undone",
    urgent=True,
)


def recover(changes: Changes, settling: Settling, leftovers: Leftovers) -> None:
    store = changes.store
    tally = store.journal.tally
    has_lost = Alarm.LOSS in tally.alarms
    files = [node for node in map(store.get, store.journal.unsettled(Kind.FILE)) if isinstance(node, File)]
    if has_lost:  # a file may have been opened again, and written to
        closed = (node for node in store.all_nodes() if isinstance(node, File) and node.entry)
        files += [file for file in closed if file.content and file.content.find_unknown_tail()]
        _replace_unsent_ids(changes)
        _untie_lost_names(changes)
    with store.transaction(essential=True):
        if has_lost:
            leftovers.keep_earlier_saves()
            leftovers.add(JOURNAL_LOSS)
        # Those first that decide whether a displaced file comes back.
        for file in sorted(
            dict.fromkeys(files), key=lambda file: isinstance(file.place, Displaced | Unlinked)
        ):
            settling.recover(file, urgent=has_lost)
    if has_lost:
        store.journal.database.flush()
        tally.set_alarms(Alarm.NONE)


def _replace_unsent_ids(changes: Changes) -> None:
    """An upload that the journal has forgotten may have stored them already."""
    for node in changes.store.all_nodes():
        if isinstance(node, File) and node.new_id and not node.link:
            with changes.transaction(essential=True):
                changes.renumber(node)


def _untie_lost_names(changes: Changes) -> None:
    """The row at the other end of an unsent link may be gone."""
    store = changes.store
    for file in store.all_nodes():
        if not (isinstance(file, File) and file.row):
            continue
        copies = tuple(name.id for name in store.copies_of(file) if name.copy_of is file)
        is_orphan = "copy_of" in file.row.data and not file.copy_of
        if copies == file.copies and not is_orphan:
            continue
        with changes.transaction(essential=True):
            changes.edit(file)
            file.copies = copies
            if is_orphan and file.stored:
                file.base, file.metadata = file.stored, file.stored.metadata
            elif is_orphan and file.entry:
                changes.unlink(file)
