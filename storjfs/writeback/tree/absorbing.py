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
    link = _new_link(file, current)
    changes.set_stored(file, current)
    file.link = file.link or link


def notice_link(changes: Changes, file: File, current: ObjectInfo) -> bool:
    """Whether another mount has given the file a second name since we looked, which it then knows."""
    stored = file.stored
    is_same_object = stored and (stored.key, stored.version) == (current.key, current.version)
    if file.intent or not (is_same_object and _new_link(file, current)):
        return False
    with changes.transaction(essential=True):
        absorb(changes, file, current)
    return True


def _new_link(file: File, current: ObjectInfo) -> Link | None:
    is_in_place = file.entry and file.entry.key == current.key
    return Link.claimed_by(current) if is_in_place and not (file.link or membership_of(file.stored)) else None
