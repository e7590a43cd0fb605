"""Changes to a stored object that send no content: a new key, or new metadata."""

import secrets

from storjfs.cache.listing import NEVER
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound, QuotaExceeded
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Landing, Superseded
from storjfs.writeback.sending.losses import Losses
from storjfs.writeback.sending.stamps import Stamps
from storjfs.writeback.tree.absorbing import absorb, set_metadata
from storjfs.writeback.tree.identity import is_token
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY, SPARE_PREFIX, TOKEN_KEY, TOKEN_LENGTH
from storjfs.writeback.tree.nodes import Call, File, Intent

WORTH_CACHING = 4 << 20  # an open file of this size is kept in the cache rather than under a spare key


class Moves:
    def __init__(self, remote: Remote, files: Files, landing: Landing, losses: Losses) -> None:
        self._remote = remote
        self._files = files
        self._tree = files.tree
        self._changes = files.changes
        self._landing = landing
        self._losses = losses
        self._stamps = Stamps(remote, files)

    async def move(self, file: File, since: float) -> None:
        assert file.entry
        await self._relocate(file, file.entry.key, since)

    async def set_aside(self, file: File, since: float) -> None:
        """Free the object's key for another file, or for deletion."""
        assert file.stored
        cheap = file.stored.size <= WORTH_CACHING or self._files.reader.is_cached(file.stored)
        if not file.entry and cheap and (await self._files.bases.keep(file) or not file.opens.handles):
            return
        await self._relocate(file, SPARE_PREFIX + secrets.token_hex(8).encode(), since)

    async def _relocate(self, file: File, key: bytes, since: float) -> None:
        with self._landing.reserving(file, key):
            replaces = await self._landing.look(file, key, since)
            if not (source := file.stored):
                raise Superseded
            try:
                await self._move_or_copy(file, source, key, replaces)
            except ObjectNotFound:
                file.late_until = NEVER  # an earlier call would not find it either
                await self._landing.resolve(file)
                if file.stored is source and not file.intent:
                    await self._losses.source_is_gone(file)

    async def _move_or_copy(self, file: File, source: ObjectInfo, key: bytes, replaces: str | None) -> None:
        # Where another file is to take the old name, a copy keeps that name from ever being missing.
        if not file.intent and self._tree.file_wanting(source.key) not in (None, file):
            intent = Intent(Call.COPY, key, replaces)
            try:
                async with self._landing.calling(file, intent):
                    info = await self._remote.copy(source.key, source.version, key, replaces)
            except QuotaExceeded:
                pass
            else:
                self._landing.land(file, intent, info)
                return
        intent = Intent(Call.MOVE, key, replaces)
        async with self._landing.calling(file, intent):
            info = await self._remote.move(source.key, source.version, key, replaces)
        self._landing.land(file, intent, info)

    async def update(self, file: File, since: float) -> None:
        assert file.stored
        current = await self._tree.listings.check(file.stored.key, since)
        if not (file.stored and file.entry):
            raise Superseded
        if not current or current.version != file.stored.version:
            await self._losses.source_is_gone(file)
            return
        with self._changes.transaction(essential=True):
            absorb(self._changes, file, current)
            if (file.content and not file.has_borrowed_attributes) or (
                file.metadata == current.metadata and file.is_stored_as_linked == bool(file.link)
            ):
                return
            metadata = {**file.metadata, FORMAT_KEY: FORMAT}
            if file.link and not is_token(metadata.get(TOKEN_KEY, "")):
                metadata[TOKEN_KEY] = secrets.token_hex(TOKEN_LENGTH // 2)
            set_metadata(self._changes, file, self._stamps.identified(file, metadata))
            new_id, wanted = file.new_id, file.metadata
        await self._tree.store.journal.durable()  # or a power cut could bring back a step that undoes this
        try:
            info = await self._remote.set_metadata(current.key, current.version, wanted)
        except ObjectNotFound:
            if file.stored:
                await self._losses.source_is_gone(file)
            return
        self._tree.listings.catalog.note_stored(info)
        with self._changes.transaction(essential=True):
            if file.stored:
                self._changes.set_stored(file, info)
                file.new_id *= file.new_id != new_id
                for name in self._tree.store.copies_of(file):
                    self._changes.touch(name, file)
