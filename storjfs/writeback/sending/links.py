"""Keeps the bucket's names of a hard-linked file current: their records, and their copies of its object."""

from weakref import WeakKeyDictionary

import trio

from storjfs.remote.base import BytesSource, ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Rejected
from storjfs.writeback.files.files import Files
from storjfs.writeback.links import records
from storjfs.writeback.sending.landing import Landing, Replan, Superseded
from storjfs.writeback.sending.losses import Losses
from storjfs.writeback.tree.absorbing import absorb, notice_link
from storjfs.writeback.tree.identity import follows, has_same_content, is_member, membership_of, supersedes
from storjfs.writeback.tree.markers import SPARE_PREFIX, TOKEN_KEY
from storjfs.writeback.tree.nodes import Call, File, Intent, Unlinked


class LinkSteps:
    def __init__(self, remote: Remote, files: Files, landing: Landing, losses: Losses) -> None:
        self._remote = remote
        self._tree = files.tree
        self._changes = files.changes
        self._links = files.links
        self._groups = files.links.groups
        self._naming = files.naming
        self._bases = files.bases
        self._landing = landing
        self._losses = losses
        self._attempts: WeakKeyDictionary[File, tuple[tuple[int, bytes], bytes]] = WeakKeyDictionary()

    async def record(self, name: File) -> None:
        """A name's record is there before its object, and the old one goes after the object has moved."""
        if name.link and name.link.records is None:
            await self._groups.resolve(name)
        if name.needs_record:
            await self._put_record(name)
        if (link := name.link) and name.has_old_records:
            with self._changes.transaction(essential=True):
                self._changes.edit(name)
                current = [each for each in link.records or () if records.name_in(each) == name.last_key][:1]
                name.link = link._replace(records=tuple(current))
                for old in link.records or ():
                    if old not in current:
                        self._changes.delete_later(old, name)

    async def _put_record(self, name: File) -> None:
        assert name.link
        link, wanted = name.link, (name.link.group, name.last_key)
        if self._attempts.get(name, (None,))[0] != wanted:
            self._attempts[name] = wanted, records.new_key(link.group)
        key = self._attempts[name][1]
        metadata = records.metadata_for(name.last_key, link.rank, link.changed_ns)
        try:
            info = await self._remote.put(key, BytesSource(b""), metadata, None)
        except DestinationChanged:  # by an attempt whose reply was lost
            info = await self._remote.stat(key)
        except Rejected as error:
            if not name.stored or name.copies or name.link is not link:
                raise
            with self._changes.transaction(essential=True):
                self._changes.conflicts.note(name.last_key, f"it is no longer a hard link: {error}")
                self._links.leave(name)
            return
        self._tree.listings.catalog.note_stored(info)
        with self._changes.transaction(essential=True):
            if name.link and name.link.group == link.group:
                self._changes.edit(name)
                name.link = name.link._replace(records=(*(name.link.records or ()), info))
            else:
                self._changes.delete_later(info, name)
        del self._attempts[name]

    async def gather(self, file: File, since: float) -> None:
        """Before a change is committed: have every name owed a copy, and the file at the agreed name."""
        await self._notice_link(file, since)
        link, ours = file.link, file.stored or file.base
        if not (link and ours and is_member(ours, link.group)) or file.intent:
            return
        current = await self._tree.listings.check(ours.key, since)
        members = await self._all_members(link.group, since)
        if file.link is not link or not file.entry or ours is not (file.stored or file.base):
            raise Superseded
        names = [name for name in members if name is not file and name.entry and name.stored]
        if file.content and any(name.stored and supersedes(name.stored, ours) for name in names):
            with self._changes.transaction(essential=True):
                for name in names:
                    self._links.owe_copy(name, file)
                is_spare = ours is file.stored and ours.key.startswith(SPARE_PREFIX)
                self._changes.set_stored(file, None)
                if is_spare:
                    self._changes.touch(File(Unlinked(ours.key), stored=ours, lent_to=file.id), file)
                self._landing.step_aside(file, file.last_key if is_spare else ours.key)
            raise Replan
        names = [
            name for name in names if name.stored and follows(name.stored, ours) and not name.holds_changes
        ]
        with self._changes.transaction(essential=True):
            for name in names:
                self._links.owe_copy(name, file)
                self._changes.touch(name, file)
            self._changes.edit(file)
            kept = tuple(
                each for each in link.records or () if self._groups.is_recorded(link.group, each.key)
            )
            file.link = link._replace(records=kept)
            is_unrecorded = link.records and not kept
            has_left = ours.key == file.last_key and (is_unrecorded or not is_member(current, link.group))
            agreed = next(
                (name for name in members if name in names or (name is file and not has_left)), file
            )
            if is_elsewhere := agreed is not file and _can_swap(file, agreed):
                self._links.hand_over(file, agreed)
                if has_left:
                    self._let_go(agreed, file)
        if is_elsewhere:
            raise Replan

    async def _all_members(self, group: int, since: float) -> list[File]:
        """A file of ours that hides a name has its conflict now, or that name would miss the change."""
        members = await self._groups.all_members(group, since)
        hidden = self._groups.hidden_names(group)
        for key, file in hidden.items():
            is_name = is_member(await self._tree.listings.check(key, since), group)
            may_move = not (file.intent or file.displaced or file.opens.follows)
            if is_name and may_move and self._groups.hidden_names(group).get(key) is file:
                with self._changes.transaction(essential=True):
                    self._landing.step_aside(file, key)
        return await self._groups.all_members(group, since) if hidden else members

    async def _notice_link(self, file: File, since: float) -> None:
        """Another mount may have given the file a second name since we looked."""
        stored = file.stored
        if file.link or file.intent or not stored or stored.key != file.last_key or membership_of(stored):
            return
        current = await self._tree.listings.check(stored.key, since)
        if not (current and current.version == stored.version and membership_of(current)):
            return
        if file.stored is stored:
            notice_link(self._changes, file, current)
        raise Replan

    async def catch_up(self, file: File) -> None:
        """After a commit: another mount may have given the earlier content a name while ours was sent."""
        if not (file.link and file.is_stored_as_linked and (ours := file.stored)):
            return
        if not ((membership := membership_of(ours)) and membership.superseded):
            return
        members = await self._all_members(file.link.group, trio.current_time())
        if file.stored is not ours or not (file.link and file.entry):
            return
        with self._changes.transaction(essential=True):
            for name in members:
                lags = name.stored and supersedes(ours, name.stored) and follows(name.stored, ours)
                if lags and name.entry and not (name.copy_of or name.holds_changes):
                    self._links.owe_copy(name, file)
                    self._changes.touch(name, file)

    def _let_go(self, name: File, file: File) -> None:
        """Another tool has taken the name that the file had."""
        file.base = file.stored
        self._tree.store.on_commit(lambda: self._bases.release(file))
        self._changes.set_stored(name, None)
        self._naming.withdraw(name, spare_target=True)

    async def copy(self, name: File, since: float) -> None:
        assert name.entry
        key = name.entry.key
        if await self._has_changed_elsewhere(name, key, since):
            raise Replan
        with self._landing.reserving(name, key):
            replaces = await self._landing.look(name, key, since)
            if not ((file := name.copy_of) and (source := file.stored)):
                raise Superseded
            if (stored := name.stored) and stored.key == key and has_same_content(stored, source):
                await self._set_metadata(name, stored, source)
                return
            intent = Intent(Call.LINK, key, replaces, source.metadata.get(TOKEN_KEY, ""))
            try:
                async with self._landing.calling(name, intent):
                    info = await self._remote.copy(source.key, source.version, key, replaces)
            except ObjectNotFound:
                await self._landing.resolve(name)
                if file.stored is source and not (file.busy or file.intent):
                    await self._losses.source_is_gone(file, found_by=name)
                raise Replan from None
            self._landing.land(name, intent, info)
        if info.metadata != source.metadata:
            await self._take_in_attributes(file, name)

    async def _take_in_attributes(self, file: File, name: File) -> None:
        """Another mount has changed them, so each copy would differ from what is known of its source."""
        if not (source := file.stored):
            return
        current = await self._tree.listings.ask(source.key)
        if current and current.version == source.version and file.stored is source and not file.busy:
            with self._changes.transaction(essential=True):
                absorb(self._changes, file, current)
                self._changes.touch(file, name)

    async def _has_changed_elsewhere(self, name: File, key: bytes, since: float) -> bool:
        """A copy goes only over what the name held when the edit was made."""
        if not (stored := name.stored) or stored.key != key or name.intent:
            return False
        current = await self._tree.listings.check(key, since)
        if name.stored is not stored or not name.entry or name.entry.key != key or not name.link:
            raise Superseded
        if current and current.version == stored.version:
            return False
        with self._changes.transaction(essential=True):
            if current and is_member(current, name.link.group):
                self._changes.set_stored(name, current)
                source = name.copy_of and name.copy_of.stored
                if not (source and follows(current, source)):
                    self._changes.untie(name)
            else:
                self._changes.set_stored(name, None)
                self._naming.withdraw(name, spare_target=True)
        return True

    async def _set_metadata(self, name: File, stored: ObjectInfo, source: ObjectInfo) -> None:
        try:
            info = await self._remote.set_metadata(stored.key, stored.version, source.metadata)
        except ObjectNotFound:
            await self._tree.listings.ask(stored.key)
            raise Replan from None
        self._tree.listings.catalog.note_stored(info)
        with self._changes.transaction(essential=True):
            if name.stored is stored:
                self._changes.set_stored(name, info)


def _can_swap(file: File, name: File) -> bool:
    ours, theirs = file.stored, name.stored
    is_alike = bool(ours and theirs and has_same_content(ours, theirs))
    return is_alike and not (name.busy or name.intent or file.displaced)
