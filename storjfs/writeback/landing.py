"""The bookkeeping around a call that writes to a key: before it, after it, and when its reply is lost.

Storj has no if-match, so the key is looked at first. What it should hold is known from the claims.
"""

import socket
import time

from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound
from storjfs.writeback.files import Files
from storjfs.writeback.nodes import MARKER_SLOTS, SPARE_PREFIX, TOKEN_KEY, Call, File, Intent, stamped
from storjfs.writeback.rescue import Rescue
from storjfs.writeback.spool import Upload
from storjfs.writeback.tree import Tree

NAME_MAX = 255


class Replan(Exception):
    """Things are not as the step assumed. The tree says so now, and the next step is worked out anew."""


class Landing:
    def __init__(self, remote: Remote, tree: Tree, files: Files, rescue: Rescue) -> None:
        self._rescue = rescue
        self._remote = remote
        self._tree = tree
        self._files = files

    async def look(self, file: File, intent: Intent, since: float) -> None:
        """Set `intent.replaces`, or settle a conflict and raise `Replan`."""
        tree, key = self._tree, intent.key
        current = None if key.startswith(SPARE_PREFIX) else await tree.listings.check(key, since)
        if current and (doubt := file.doubt) and doubt.key == key and _is_result(file, doubt, current):
            await self._finish(file, doubt, current)
            raise Replan
        holder = tree.claims.get(key)
        if holder and holder is not file and holder.parent:
            raise Replan
        if holder and holder.stored and current and current.version == holder.stored.version:
            self.absorb(holder, current)
            intent.replaces = current.version
            return
        if holder:
            tree.set_stored(holder, None)
        if current is None:
            if holder is file and file.slot not in MARKER_SLOTS:
                tree.note_conflict(key, "deleted elsewhere while it was changed here; our version was kept")
            intent.replaces = None
            return
        if file.parent and key == file.key:
            self._give_way(file, current)
        if file.upload and file.upload.key == key:
            self._files.retire_upload(file)
        raise Replan

    def absorb(self, file: File, current: ObjectInfo) -> None:
        """Take in what others did to the metadata of the file's object, and keep our own changes on top."""
        assert file.stored
        if current.metadata != file.stored.metadata:
            self._set_metadata(file, merged(file.stored.metadata, file.metadata, current.metadata))
        self._tree.set_stored(file, current)

    def _set_metadata(self, file: File, metadata: Metadata) -> None:
        file.metadata = metadata
        if file.content:
            file.content.update_metadata(metadata)

    def _give_way(self, file: File, theirs: ObjectInfo) -> None:
        tree, folder, slot = self._tree, file.parent, file.slot
        assert folder
        if slot in MARKER_SLOTS and file.size == theirs.size == 0:  # both made the folder
            self._files.drop_content(file)
            if old := file.stored:
                tree.set_stored(file, None)
                tree.bury(old, file.pending_since)
            tree.set_stored(file, theirs)
            file.base, file.metadata = theirs, {**theirs.metadata, **file.metadata}
            return
        attempt = 1
        while tree.has(folder, name := conflict_name(slot, attempt)):
            attempt += 1
        tree.lift(file)
        tree.attach(file, folder, name)
        tree.outdate(folder, slot)
        tree.outdate(folder, name)
        shown = name.decode(errors="replace")
        tree.note_conflict(theirs.key, f'changed both here and elsewhere; our version is now "{shown}"')

    async def attempt(self, file: File, intent: Intent) -> None:
        """Call this right before the remote. From here on, recovery must find out what happened."""
        intent.attempted = True
        self._tree.save(file)
        await self._tree.journal.durable()

    async def resolve(self, file: File) -> None:
        intent = file.intent
        assert intent
        try:
            current = await self._remote.stat(intent.key)
        except ObjectNotFound:
            current = None
        if current and _is_result(file, intent, current):
            await self._finish(file, intent, current)
            return
        self._tree.set_intent(file, None)
        file.doubt = intent
        if intent.call is Call.PUT:
            file.retired += (Upload(intent.key, intent.token, 0),)

    async def _finish(self, file: File, intent: Intent, current: ObjectInfo) -> None:
        if intent.call is Call.MOVE and file.stored:
            current = await self._remote.move(
                file.stored.key, file.stored.version, intent.key, intent.replaces
            )
        self.land(file, intent, current)

    def land(self, file: File, intent: Intent, info: ObjectInfo) -> None:
        tree, old = self._tree, file.stored
        tree.listings.catalog.note_stored(info)
        tree.set_intent(file, None)
        file.doubt = None
        if intent.call is Call.PUT:
            tree.set_stored(file, info)
            self._files.rebase(file, intent.last, info)
            self._set_metadata(file, stamped(without_etag(file.metadata), intent.token))
        elif old:
            self._files.reader.blocks.move(old, info)
            self._rescue.follow(old, info)
            if old.version != info.version:
                self._files.forget_cached_base(file)
            self.absorb(file, info)
        else:
            tree.set_stored(file, info)
        if old and old.key != info.key:
            if intent.call is Call.MOVE:
                tree.listings.catalog.note_gone(old.key)
            else:
                tree.bury(old, file.pending_since)
        if file.parent and file.slot not in MARKER_SLOTS:
            tree.review_markers_above(file)
        tree.changed.fire()


def _is_result(file: File, intent: Intent, current: ObjectInfo) -> bool:
    if current.version == intent.replaces:
        return False
    if intent.call is Call.PUT:
        return current.metadata.get(TOKEN_KEY) == intent.token
    source = file.stored
    return source is not None and (current.size, current.metadata) == (source.size, source.metadata)


def merged(base: Metadata, ours: Metadata, theirs: Metadata) -> Metadata:
    result = {key: value for key, value in theirs.items() if key in ours or key not in base}
    return result | {key: value for key, value in ours.items() if base.get(key) != value}


def without_etag(metadata: Metadata) -> Metadata:
    """The S3 gateway's older way to keep an ETag would be false for new content."""
    return {key: value for key, value in metadata.items() if key != "s3:etag"}


def conflict_name(name: bytes, attempt: int = 1) -> bytes:
    stem, dot, extension = name.rpartition(b".")
    if not stem or len(extension) > 16:
        stem, dot, extension = name, b"", b""
    host = socket.gethostname().replace("/", "-")[:40]
    number = f" {attempt}" if attempt > 1 else ""
    tail = f" (conflict {host} {time.strftime('%Y-%m-%d %H%M%S')}{number})".encode() + dot + extension
    if len(stem + tail) > NAME_MAX:
        stem = stem[: NAME_MAX - len(tail)].decode(errors="ignore").encode()
    return stem + tail
