"""The bookkeeping around a call that changes a key: before it, after it, and when its reply is lost.

Storj has no if-match, so the key is looked at first. What it should hold is known from the claims.
"""

import contextlib
from collections.abc import AsyncIterator, Iterator

import trio

from storjfs.cache.listing import NEVER
from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Unavailable
from storjfs.writeback.files.custody import Reason
from storjfs.writeback.files.files import Files
from storjfs.writeback.files.naming import DELETED_ELSEWHERE
from storjfs.writeback.planning.planner import Planner
from storjfs.writeback.sending.growth import with_record_of
from storjfs.writeback.sending.stamps import with_identity_of
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.absorbing import absorb, is_marker_slot, notice_link, set_metadata
from storjfs.writeback.tree.folder_times import with_later_times
from storjfs.writeback.tree.identity import has_same_content, is_member
from storjfs.writeback.tree.markers import ID_KEY, SPARE_PREFIX, TOKEN_KEY, stamped
from storjfs.writeback.tree.nodes import Call, File, Intent, Unlinked
from storjfs.writeback.tree.times import times_in

_BESIDE_FOLDER = "a folder of that name was made elsewhere; both stay, and the file's name now begins with ␛="
_COMPARED_AT_ONCE = 8 << 20


class Replan(Exception):
    """The bucket is not as the step assumed. The tree says so now, and the next step is worked out anew."""


class Superseded(Replan):
    """A program has changed the file meanwhile."""


class Landing:
    def __init__(self, remote: Remote, files: Files, planner: Planner, late_seconds: float) -> None:
        self._remote = remote
        self._files = files
        self._tree = files.tree
        self._changes = files.changes
        self._planner = planner
        self.late_seconds = late_seconds
        self._late_after_start = trio.current_time() + late_seconds  # calls of the mount before this one

    # Before

    @contextlib.contextmanager
    def reserving(self, file: File, key: bytes) -> Iterator[None]:
        self._tree.reserved[key] = file
        try:
            yield
        finally:
            del self._tree.reserved[key]

    def confirm(self, file: File, key: bytes) -> None:
        if not self._planner.may_write(file, key):
            raise Superseded

    async def look(self, file: File, key: bytes, since: float | None) -> str | None:
        """The version that the file may replace at the key. Or settle a conflict, and raise `Replan`.

        With no `since` the key itself is asked about, now.
        """
        current = None
        if not key.startswith(SPARE_PREFIX):
            listings = self._tree.listings
            current = await (listings.ask(key) if since is None else listings.check(key, since))
        if current and (intent := file.intent) and await self._is_result(file, intent, current):
            await self._finish(file, intent, current)
            raise Replan
        if current and await self._is_moved_already(file, current):
            self.confirm(file, key)
            self.land(file, Intent(Call.COPY, key), current, by_reply=False)
            raise Replan
        self.confirm(file, key)
        holder = self._tree.holder_of(key)
        if not (holder or current):
            return None
        if current and not holder and _is_linked_already(file, current):
            with self._changes.transaction(essential=True):
                self._changes.set_stored(file, current)
            raise Replan
        if holder is file and current and notice_link(self._changes, file, current):
            raise Replan
        with self._changes.transaction(essential=True):
            if holder and holder.stored and current and current.version == holder.stored.version:
                absorb(self._changes, holder, current)
                return current.version
            if holder:
                self._changes.set_stored(holder, None)
            if current is None:
                if holder is file and not is_marker_slot(file):
                    self._changes.conflicts.note(key, DELETED_ELSEWHERE)
                    self._changes.reissue_id(file)
                return None
            if file.entry and file.entry.key == key:
                self._give_way(file, current)
            if file.upload and file.upload.key == key:
                self._files.custody.retire_upload(file)
        raise Replan

    async def _is_moved_already(self, file: File, current: ObjectInfo) -> bool:
        """Whether another client has made the very move that is planned."""
        source, holder = file.stored, self._tree.holder_of(current.key)
        if not source or source.key == current.key or file.intent:
            return False
        is_known = holder and holder.stored and holder.stored.version == current.version
        return not is_known and await self._has_same_content(source, current) and file.stored is source

    def _give_way(self, file: File, theirs: ObjectInfo) -> None:
        if file.size or not (file.opens.follows or (is_marker_slot(file) and not theirs.size)):
            self.step_aside(file, theirs.key)
            return
        self.adopt(file, theirs)

    def step_aside(self, file: File, key: bytes) -> None:
        name = self._changes.give_way(file)
        self._changes.conflicts.note_copy(key, "changed both here and elsewhere", name)
        if file.base and not (file.stored or file.copy_of):
            self._changes.renumber(file)
            self._files.links.secede(file)

    def adopt(self, file: File, theirs: ObjectInfo) -> None:
        """Both made the folder, or the file that is being locked."""
        self._files.custody.drop(file, Reason.EMPTY)
        old = file.stored
        self._changes.set_stored(file, theirs)
        ours = {} if file.opens.follows else file.metadata
        metadata = with_identity_of({**theirs.metadata, **ours}, theirs.metadata)
        file.base, file.metadata = (
            theirs,
            with_later_times(metadata, theirs.metadata) if file.optional else metadata,
        )
        if ID_KEY in theirs.metadata:
            file.new_id = 0
        if old:
            self._changes.delete_later(old, file)

    @contextlib.asynccontextmanager
    async def calling(self, file: File, intent: Intent) -> AsyncIterator[None]:
        """Around the call itself. From here on, recovery must find out what happened."""
        self.confirm(file, intent.key)
        with self._changes.transaction(essential=True):
            self._changes.set_intent(file, intent)
            if file.ticket is None:  # a copy that no file has taken yet
                self._changes.touch(file)
            if intent.call is Call.PUT and file.new_id and not file.id_key:
                file.id_key = intent.key  # the call may arrive however late, so the ID is spent on this key
        file.doubted, file.late_until = False, file.late_until or NEVER
        await self._tree.store.journal.durable()
        try:
            yield
        except Unavailable:
            file.late_until = trio.current_time() + self.late_seconds
            raise
        except DestinationChanged:  # it may be our own earlier attempt that is in the way
            await self.resolve(file)
            await self._tree.listings.ask(intent.key)
            raise Replan from None

    # After a lost reply

    async def resolve(self, file: File) -> None:
        if not (intent := file.intent):
            return
        if file.late_until is None:
            file.late_until = self._late_after_start
        can_arrive = trio.current_time() < file.late_until
        # A deletion looks before it is repeated, so it need only be waited out.
        current = None if intent.call is Call.DELETE else await self._tree.listings.ask(intent.key)
        if current and await self._is_result(file, intent, current):
            await self._finish(file, intent, current)
        elif file.intent is intent:
            with self._changes.transaction(essential=True):
                self._changes.set_intent(file, intent if can_arrive else None)
                if intent.call is Call.PUT and not (file.upload and file.upload.key == intent.key):
                    file.retired += (Upload(intent.key, intent.token, 0),)
            file.doubted = can_arrive

    async def _is_result(self, file: File, intent: Intent, current: ObjectInfo) -> bool:
        if current.key != intent.key or current.version == intent.replaces:
            return False
        if intent.call is not Call.PUT and intent.key.startswith(SPARE_PREFIX):  # its name is random
            return True
        if intent.token:
            return current.metadata.get(TOKEN_KEY) == intent.token
        source = (file.identity if intent.call is Call.LINK else file).stored
        return source is not None and await self._has_same_content(source, current)

    async def _has_same_content(self, source: ObjectInfo, other: ObjectInfo) -> bool:
        """The source is deleted on the strength of this, so a likeness is not enough."""
        if source.size != other.size:
            return False
        token = source.metadata.get(TOKEN_KEY)
        if source.version == other.version or (token and token == other.metadata.get(TOKEN_KEY)):
            return True
        if source.metadata != other.metadata:
            return False
        for start in range(0, source.size, _COMPARED_AT_ONCE):
            length = min(_COMPARED_AT_ONCE, source.size - start)
            try:
                ours = bytes(await self._files.reader.read(source, start, length))
            except ObjectNotFound:
                return True  # there is nothing left of it to lose
            try:
                if ours != bytes(await self._files.reader.read(other, start, length)):
                    return False
            except ObjectNotFound:
                return False
        return True

    async def _finish(self, file: File, intent: Intent, current: ObjectInfo) -> None:
        landed = intent
        if intent.call is Call.MOVE and (source := file.stored):
            # It may lack its second half. If it was a copy, whoever made that, the source is deleted later.
            landed = Intent(Call.COPY, intent.key)
            if source.version == current.version:
                with contextlib.suppress(ObjectNotFound, DestinationChanged):
                    current = await self._remote.move(source.key, source.version, intent.key, intent.replaces)
                    landed = intent
        if file.intent is intent:
            self.land(file, landed, current, by_reply=False)

    # After

    def land(
        self,
        file: File,
        intent: Intent,
        info: ObjectInfo,
        *,
        by_reply: bool = True,
        committed: Upload | None = None,
    ) -> None:
        """`info` is the file's object now, as the reply says or a look has shown."""
        changes, old, catalog = self._changes, file.stored, self._tree.listings.catalog
        if by_reply or intent.call is Call.MOVE:
            catalog.note_stored(info)
        if old and old.key != info.key and intent.call is Call.MOVE:
            catalog.note_gone(old.key)
        if by_reply and file.intent is not intent:  # the file has disowned it
            raise Superseded
        with changes.transaction(essential=True):
            # What asks the journal comes first, or the row would be written twice.
            if file.entry and not is_marker_slot(file):
                self._files.folders.note_arrival(file.entry.folder, info)
                if not (old and old.key == info.key) and self._tree.has(
                    file.entry.folder, file.entry.slot + b"/"
                ):
                    changes.conflicts.note(info.key, _BESIDE_FOLDER)
            if intent.call is Call.PUT:
                changes.set_stored(file, info)
            changes.set_intent(file, None)
            if committed and file.upload is committed:
                file.upload = None
            if intent.call is Call.PUT:
                self._files.settling.rebase(file, intent.last, info)
                metadata = with_record_of(without_etag(file.metadata), info.metadata)
                set_metadata(changes, file, stamped(with_identity_of(metadata, info.metadata), intent.token))
                if file.link:
                    set_metadata(changes, file, {**times_in(info.metadata), **file.metadata})
                file.new_id = 0
            elif old and not file.copy_of and intent.call is not Call.LINK:
                changes.store.on_commit(lambda: self._files.bases.moved(file, old, info))
                self._files.leftovers.follow(old, info)
                absorb(self._changes, file, info)
            else:
                changes.set_stored(file, info)
            if old and old.key != info.key and intent.call is not Call.MOVE:
                changes.delete_later(old, file)
            for name in changes.store.copies_of(file):
                changes.touch(name, file)
            if _is_in_place(file):  # whoever waits for it need not wait for the cache
                changes.set_ticket(file, None)
            elif isinstance(file.place, Unlinked) and file.ticket is None:
                changes.touch(file)
        file.doubted = False


def _is_linked_already(name: File, current: ObjectInfo) -> bool:
    """By another mount, or by a call that the journal has lost."""
    source = name.copy_of and name.copy_of.stored
    if not (source and name.link) or name.stored or name.intent:
        return False
    return is_member(current, name.link.group) and has_same_content(current, source)


def _is_in_place(file: File) -> bool:
    entry, stored = file.entry, file.stored
    if not (entry and stored) or file.content or file.retired or file.displaced or file.link:
        return False
    return (stored.key, stored.metadata) == (entry.key, file.metadata)


def without_etag(metadata: Metadata) -> Metadata:
    """The S3 gateway's older way to keep an ETag would be false for new content."""
    return {key: value for key, value in metadata.items() if key != "s3:etag"}
