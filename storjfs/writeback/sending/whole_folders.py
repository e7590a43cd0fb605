"""Renames a folder in one call, where the bucket can, and nothing else is pending under either name.

The call stands for one move of each object, and each is journalled as such. So a crash, a lost reply or a
program that changes a file meanwhile needs no rule of its own.
"""

import itertools
import logging
from collections.abc import Iterator

import trio

from storjfs.cache.listing import NEVER, Listing, split
from storjfs.remote.base import FolderMover, Remote
from storjfs.remote.errors import RemoteError, Unavailable
from storjfs.writeback.files.files import Files
from storjfs.writeback.sending.landing import Landing, Superseded
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.identity import membership_of
from storjfs.writeback.tree.markers import TOKEN_KEY
from storjfs.writeback.tree.nodes import Call, File, Folder, Intent

log = logging.getLogger(__name__)

MAX_ENTRIES = 10_000  # they take one transaction. Of a larger folder, each subfolder is tried in turn.
_HIDDEN = b".storjfs-"  # such a folder is not the renamed one's to take along


class WholeFolders:
    def __init__(self, remote: Remote, files: Files, landing: Landing) -> None:
        self._mover = remote if isinstance(remote, FolderMover) else None
        self._tree = files.tree
        self._changes = files.changes
        self._landing = landing

    async def try_move(self, folder: Folder, since: float) -> None:
        """The folder is left moving, with whatever is still to do."""
        move, key = folder.move, folder.last_key
        if not (self._mover and move and move.source and self._is_alone(folder)):
            return
        if not self._mover.moves_folders or await self._tree.listings.check(key, since):
            return
        listings = await self._list(move.source, since)
        if folder.move is not move or folder.last_key != key:
            raise Superseded
        if not (listings and self._is_alone(folder)):
            return
        with self._changes.transaction(essential=True):
            intents = {file: Intent(Call.MOVE, file.last_key) for file in self._claim(folder, listings)}
            for file, intent in intents.items():
                self._changes.set_intent(file, intent)
        for file in intents:
            file.busy, file.doubted, file.late_until = True, False, NEVER
        try:
            if await self._call(self._mover, move.source, key, intents):
                await self._land(key, intents)
        finally:
            for file in intents:
                file.busy = False
                self._tree.store.poke(file)
        if folder.move is not move:
            raise Superseded

    def _is_alone(self, folder: Folder) -> bool:
        tree, index, key = self._tree, self._tree.store.index, folder.last_key
        source = folder.move and folder.move.source
        if not source or source.startswith(key) or key.startswith(source) or tree.fence():
            return False
        # The rename itself changes the folder's attributes, and so tracks its marker.
        marker = tree.tracked_child(folder, b"")
        has_marker = isinstance(marker, File) and _only_follows(marker, source)
        tracked = itertools.chain(*(index.children(folder.id, kind) for kind in (Kind.FILE, Kind.FOLDER)))
        if len(list(itertools.islice(tracked, 2))) > has_marker:
            return False
        is_wanted = tree.mover_from(key) or index.has_claims_under(key)
        return not is_wanted and index.count_claims_under(source, 3) == 1 + has_marker

    async def _list(self, prefix: bytes, since: float) -> dict[bytes, Listing] | None:
        """Of the folder and all below it. None if they are not fit for one call."""
        self._tree.listings.expect_walk(prefix, since)
        found: dict[bytes, Listing] = {}
        todo, room = [prefix], MAX_ENTRIES
        while todo:
            listing = self._tree.listings.catalog.get(todo.pop())
            while listing.checked_at < since and len(listing) <= room:
                await self._tree.listings.advance(listing, since, strict=True)
            if (room := room - len(listing)) < 0 or any(slot.startswith(_HIDDEN) for slot in listing.folders):
                return None
            if any(map(membership_of, listing.files.values())):  # a link's record must move ahead of it
                return None
            found[listing.prefix] = listing
            todo += sorted((listing.prefix + slot for slot in listing.folders), reverse=True)
        return found

    def _claim(self, folder: Folder, listings: dict[bytes, Listing]) -> Iterator[File]:
        listing = listings.get(folder.move.source or b"") if folder.move else None
        for slot in sorted((*listing.files, *listing.folders) if listing else ()):
            if node := self._tree.child(folder, slot):
                self._changes.edit(node)  # what is tracked in a moving folder follows it
            if isinstance(node, Folder):
                yield from self._claim(node, listings)
            elif isinstance(node, File):
                yield node

    async def _call(self, mover: FolderMover, source: bytes, key: bytes, intents: dict[File, Intent]) -> bool:
        await self._tree.store.journal.durable()
        try:
            await mover.move_folder(source, key)
        except Unavailable:
            # While it may still arrive, nothing new must be put under the old name.
            await trio.sleep(self._landing.late_seconds)
            raise
        except RemoteError as error:
            log.info("a folder is renamed object by object: %s", error)
            with self._changes.transaction(essential=True):
                for file, intent in intents.items():
                    if file.intent is intent:
                        self._changes.set_intent(file, None)
            return False
        return True

    async def _land(self, key: bytes, intents: dict[File, Intent]) -> None:
        """An object that is not plainly the same keeps its intent, and gets a closer look later."""
        listings, since = self._tree.listings, trio.current_time()
        listings.expect_walk(key, since)
        for file, intent in intents.items():
            prefix, slot = split(intent.key)
            moved = (await listings.complete(prefix, since, strict=True)).files.get(slot)
            if moved and (old := file.stored) and file.intent is intent:
                token = old.metadata.get(TOKEN_KEY)
                if moved.version == old.version or (token and token == moved.metadata.get(TOKEN_KEY)):
                    self._landing.land(file, intent, moved, by_reply=False)
            await trio.lowlevel.checkpoint()


def _only_follows(marker: File, source: bytes) -> bool:
    return bool(marker.stored and marker.stored.key == source) and not (marker.content or marker.busy)
