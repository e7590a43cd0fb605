"""Takes in what other clients did to the metadata of an object that has unsent changes here."""

from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.folder_times import with_later_times
from storjfs.writeback.tree.identity import membership_of
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import File, Link


def is_marker_slot(file: File) -> bool:
    return bool(file.entry and file.entry.slot in MARKER_SLOTS)


def merged(base: Metadata, ours: Metadata, theirs: Metadata) -> Metadata:
    result = {key: value for key, value in theirs.items() if key in ours or key not in base}
    return result | {key: value for key, value in ours.items() if base.get(key) != value}


def set_metadata(changes: Changes, file: File, metadata: Metadata) -> None:
    """Needs a transaction."""
    changes.edit(file)
    file.metadata = metadata
    if file.content:
        file.content.update_metadata(metadata)


def absorb(changes: Changes, file: File, current: ObjectInfo) -> None:
    """Our own changes stay on top. Needs a transaction."""
    assert file.stored
    if current == file.stored:
        return
    if current.metadata != file.stored.metadata:
        metadata = merged(file.stored.metadata, file.metadata, current.metadata)
        if is_marker_slot(file) and file.optional:
            metadata = with_later_times(metadata, current.metadata)
        set_metadata(changes, file, metadata)
    changes.set_stored(file, current)


def notice_link(changes: Changes, file: File, current: ObjectInfo) -> bool:
    """Whether another mount has given the file a second name since we looked, which it then knows."""
    stored = file.stored
    if file.link or file.intent or not (stored and file.entry) or membership_of(stored):
        return False
    is_in_place = (current.key, current.version) == (file.entry.key, stored.version)
    if not (is_in_place and (link := Link.claimed_by(current))):
        return False
    with changes.transaction(essential=True):
        absorb(changes, file, current)
        file.link = link
    return True
