"""Copies an object on the server, to be a file's new content.

The copy is made under a spare key while the program waits, since nothing else would keep the source from
being replaced. It belongs to a nameless node, so that a crash deletes it, until a file takes it over.
"""

import secrets

import trio

from storjfs.remote.base import ObjectInfo, Remote
from storjfs.writeback.files.custody import Reason
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Landing
from storjfs.writeback.spool.content import Mark
from storjfs.writeback.tree.markers import SPARE_PREFIX, TOKEN_LENGTH, stamped
from storjfs.writeback.tree.nodes import Call, Displaced, File, Intent, Unlinked


class Copies:
    def __init__(self, remote: Remote, files: Files, landing: Landing) -> None:
        self._remote = remote
        self._files = files
        self._changes = files.changes
        self._landing = landing

    async def make(self, source: ObjectInfo) -> File:
        """The node that holds the copy. Pass it to `lend` before the next wait."""
        key = SPARE_PREFIX + secrets.token_hex(8).encode()
        spare, intent = File(Unlinked(key), busy=True), Intent(Call.LINK, key)
        try:
            async with self._landing.calling(spare, intent):
                info = await self._remote.copy(source.key, source.version, key, None)
            self._landing.land(spare, intent, info)
        except trio.Cancelled:
            spare.late_until = trio.current_time() + self._landing.late_seconds
            raise
        finally:
            spare.busy = False
            self._changes.store.poke(spare)
        return spare

    def lend(self, spare: File, file: File, size: int) -> None:
        """Make the file the copy's first bytes. It must have no content that was acknowledged."""
        assert spare.stored
        changes, info = self._changes, spare.stored
        with changes.transaction():
            self._files.editing.begin(file)
            earlier = file.content.checkpoint if file.content else None
            self._files.custody.drop(file, Reason.OVERWRITTEN)
            file.base = info
            if size == info.size:
                self._hand_over(spare, file, earlier)
                return
            changes.edit(spare)
            spare.lent_to = file.id
            file.content = changes.store.new_content(info.size)
            if earlier and file.stored:  # a crash returns to that object
                file.content.checkpoint = Mark(1, 0, file.stored.size, earlier.metadata)
            self._files.editing.truncate(file, size)

    def _hand_over(self, spare: File, file: File, earlier: Mark | None) -> None:
        changes, info, old = self._changes, spare.stored, file.stored
        changes.touch(file)
        file.metadata = stamped(file.metadata, secrets.token_hex(TOKEN_LENGTH // 2))
        changes.set_stored(file, info)
        file.base = info
        if old and old.size and earlier:  # until the program closes the file, a crash brings that back
            file.displaced = File(Displaced(file.last_key), metadata=earlier.metadata, stored=old, base=old)
            file.displaced.number = file.number
            changes.touch(file.displaced, file)
        elif old:
            changes.delete_later(old, file)
        # The program may go on to set attributes, or to add to it.
        changes.store.on_commit(lambda: setattr(file.opens, "replaces", True))
