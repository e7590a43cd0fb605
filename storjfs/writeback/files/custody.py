"""The one place that frees accepted bytes. Whatever has no `Reason` to go becomes a leftover.

Freeing puts a spool file's name in the journal's trash, in the transaction that stops needing it. `cleaner`
deletes nothing else. Each method needs a transaction.
"""

from collections.abc import Iterable
from enum import Enum, auto

from storjfs.writeback.files.bases import Bases
from storjfs.writeback.files.leftovers import Leftover, Leftovers
from storjfs.writeback.spool.room import Room
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import File, Unlinked


class Reason(Enum):
    STORED = auto()  # the bytes are in the bucket
    UPLOADED = auto()  # they are in a pending upload, and no program was told that they are safe
    OVERWRITTEN = auto()
    DELETED = auto()
    DISCARDED = auto()  # by `storjfs rescue --discard`
    EMPTY = auto()  # there are none, or none that a leftover does not keep


class Custody:
    def __init__(self, changes: Changes, leftovers: Leftovers, bases: Bases, room: Room) -> None:
        self.leftovers = leftovers
        self._changes = changes
        self._store = changes.store
        self._bases = bases
        self._room = room

    def free(self, names: Iterable[str], reason: Reason) -> None:
        for name in names:
            self._store.trash(name)
            self._store.on_commit(self._announce)

    def _announce(self) -> None:
        self._room.is_freeing = True
        self._room.wanted.fire()

    def trim(self, file: File, reason: Reason) -> None:
        """Free the logs that none of the file's states is made of."""
        if (content := file.content) and (unneeded := content.unneeded_logs()):
            self._changes.edit(file)
            content.logs = [log for log in content.logs if log not in unneeded]
            self.free((log.name for log in unneeded if not log.evicted_to), reason)

    def drop(self, file: File, reason: Reason) -> None:
        """Free all of the file's content."""
        if content := file.content:
            self.retire_upload(file)
            self.free(content.log_names, reason)
            file.content = None
        self._store.on_commit(lambda: self._bases.release(file))

    def evict(self, file: File) -> bool:
        """Make room with the logs that the file's pending upload holds. Says whether any went."""
        content, upload = file.content, file.upload
        if not (content and upload and (sent := content.logs_held_by(upload))):
            return False
        self._changes.edit(file)
        self._store.preserve(*sent)
        for log in sent:
            log.evicted_to, log.writable = upload, False
        content.note_eviction()
        self.free((log.name for log in sent), Reason.UPLOADED)
        return True

    def retire_upload(self, file: File) -> None:
        self._changes.edit(file)
        if file.upload:
            file.retired, file.upload = (*file.retired, file.upload), None
        if sending := file.sending:
            self._store.on_commit(sending.cancel)

    def set_aside(self, file: File, reason: str, *, urgent: bool) -> None:
        """Keep the file's present state as a leftover."""
        content = file.content
        assert content
        self._changes.edit(file)
        cuts = content.cuts if content.evicted else []
        shows_base = content.layout.base_limit and all(size for _, size in cuts)
        base = file.base if content.damaged or shows_base else None
        uploads = tuple(each for each in file.retired if each.token in content.held_by)
        file.retired = tuple(each for each in file.retired if each not in uploads)
        if content.evicted and file.upload:
            uploads, file.upload = (*uploads, file.upload), None
        spans = tuple(content.present_spans())
        size = 0 if content.was_evicted else file.size  # a load does not know it
        self.leftovers.add(
            Leftover(file.last_key, reason, base, spans, content.evicted, size, uploads, urgent, cuts)
        )

    def discard_leftovers(self) -> None:
        for row_id, leftover in self.leftovers.by_id.items():
            self.leftovers.put(row_id, None)
            self.free(leftover.log_names, Reason.DISCARDED)
            if leftover.uploads:
                self._changes.touch(File(Unlinked(leftover.key), retired=leftover.uploads))
