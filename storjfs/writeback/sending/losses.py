"""What becomes of a rename, a link or an attribute change whose object another client replaced or deleted."""

import trio

from storjfs.cache.listing import split
from storjfs.remote.base import ObjectInfo
from storjfs.writeback.files.files import Files
from storjfs.writeback.tree.absorbing import merged
from storjfs.writeback.tree.identity import is_member
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import File

_RENAMED_IS_KEPT = "replaced or deleted elsewhere; the version that we renamed was kept"


class Losses:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._tree = files.tree
        self._changes = files.changes

    async def source_is_gone(self, file: File, *, found_by: File | None = None) -> None:
        assert file.stored
        stored = file.stored
        current = await self._tree.listings.ask(stored.key) if file.link else None
        is_edited = current and file.link and is_member(current, file.link.group)
        # A new name that waits for a copy can have it from another.
        heir = await self._files.links.groups.heir_of(file) if file.copies and not is_edited else None
        if file.stored is not stored:
            return
        self._tree.listings.catalog.get(split(stored.key)[0]).distrusted_at = trio.current_time()
        with self._changes.transaction(essential=True):
            if found_by:  # a sync that waits for that also waits for what follows here
                self._changes.touch(file, found_by)
            if current and is_edited and not (file.content or file.opens.handles):
                self._follow_edit(file, stored, current)
            else:
                self._give_up(file, stored.key, heir)

    def _follow_edit(self, file: File, stored: ObjectInfo, current: ObjectInfo) -> None:
        """It is still this file, as another mount has saved it under one of its names."""
        self._changes.set_stored(file, current)
        file.base, file.metadata = current, merged(stored.metadata, file.metadata, current.metadata)
        self._files.settling.renew_inode(file)

    def _give_up(self, file: File, key: bytes, heir: File | None) -> None:
        changes, files, is_optional = self._changes, self._files, file.optional
        changes.set_stored(file, None)
        if file.entry and file.content and key != file.entry.key:
            changes.reissue_id(file)
        if not file.entry or file.content:
            return
        if file.copy_of and key != file.entry.key:  # its new name gets a copy of the first's object
            changes.conflicts.note(key, _RENAMED_IS_KEPT)
            return
        if file.link:
            changes.ask_review(file.entry.folder, file)  # so that a sync from before waits for it
        if file.entry.key == key and (left := files.links.pass_on(file, heir)) is not file:
            if not left.stored:
                files.naming.withdraw(left, spare_target=True)
            if file.stored:
                return
        entry = file.entry
        is_marker = entry.slot in MARKER_SLOTS
        if key != entry.key and not is_marker and file.base and files.reader.is_cached(file.base):
            changes.renumber(file)
            files.links.secede(file)
            files.editing.send_base_again(file)
            changes.conflicts.note(key, _RENAMED_IS_KEPT)
            return
        target = files.naming.target_of(entry.key, file)
        files.naming.withdraw(file, spare_target=True)
        if target and not (target.stored or is_marker):
            changes.conflicts.note(entry.key, "it stays, since the file that was to take its name is gone")
        if not (is_marker and is_optional and key == entry.key):
            changes.ask_review(entry.folder, file)
        if not (is_marker or (is_optional and key == entry.key)):
            changes.conflicts.note(key, "replaced or deleted elsewhere before our rename or attribute change")
