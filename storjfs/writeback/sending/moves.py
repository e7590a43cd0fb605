"""Changes to a stored object that send no content: a new key, or new metadata."""

import secrets

import trio

from storjfs.cache.listing import split
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound, QuotaExceeded
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Landing, Replan, Superseded
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY, MARKER_SLOTS, SPARE_PREFIX, TOKEN_KEY
from storjfs.writeback.tree.nodes import Call, File, Intent

WORTH_CACHING = 4 << 20  # an open file of this size is kept in the cache rather than under a spare key


class Moves:
    def __init__(self, remote: Remote, files: Files, landing: Landing) -> None:
        self._remote = remote
        self._files = files
        self._tree = files.tree
        self._changes = files.changes
        self._landing = landing

    async def move(self, file: File, since: float) -> None:
        assert file.entry
        await self._relocate(file, file.entry.key, since)

    async def link(self, name: File, since: float) -> None:
        assert name.entry
        key = name.entry.key
        with self._landing.reserving(name, key):
            replaces = await self._landing.look(name, key, since)
            if not ((file := name.copy_of) and (source := file.stored)):
                raise Superseded
            intent = Intent(Call.LINK, key, replaces, source.metadata.get(TOKEN_KEY, ""))
            try:
                async with self._landing.calling(name, intent):
                    info = await self._remote.copy(source.key, source.version, key, replaces)
            except ObjectNotFound:
                await self._landing.resolve(name)
                if file.stored is source and not (file.busy or file.intent):
                    self._lose_source(file)
                raise Replan from None
            self._landing.land(name, intent, info)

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
                await self._landing.resolve(file)
                if file.stored is source and not file.intent:
                    self._lose_source(file)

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

    def _lose_source(self, file: File) -> None:
        assert file.stored
        key, entry, changes = file.stored.key, file.entry, self._changes
        self._tree.listings.catalog.get(split(key)[0]).distrusted_at = trio.current_time()
        with changes.transaction(essential=True):
            changes.set_stored(file, None)
            if not entry or file.content:
                return
            is_marker = entry.slot in MARKER_SLOTS
            if key != entry.key and not is_marker and file.base and self._files.reader.is_cached(file.base):
                self._files.editing.send_base_again(file)
                changes.conflicts.note(
                    key, "replaced or deleted elsewhere; the version that we renamed was kept"
                )
                return
            self._files.naming.withdraw(file, spare_target=True)
            if is_marker:
                changes.ask_review(entry.folder, file)
            else:
                changes.conflicts.note(
                    key, "replaced or deleted elsewhere before our rename or attribute change"
                )

    async def update(self, file: File, since: float) -> None:
        assert file.stored
        current = await self._tree.listings.check(file.stored.key, since)
        if not file.stored:
            raise Superseded
        if not current or current.version != file.stored.version:
            self._lose_source(file)
            return
        with self._changes.transaction(essential=True):
            self._landing.absorb(file, current)
            if file.content or file.metadata == current.metadata:
                return
            self._changes.edit(file)
            file.metadata = {**file.metadata, FORMAT_KEY: FORMAT}
        try:
            info = await self._remote.set_metadata(current.key, current.version, file.metadata)
        except ObjectNotFound:
            if file.stored:
                self._lose_source(file)
            return
        self._tree.listings.catalog.note_stored(info)
        with self._changes.transaction(essential=True):
            if file.stored:
                self._changes.set_stored(file, info)
