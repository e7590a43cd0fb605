"""Decides which state of a file counts: the one that a crash returns to, and the one that is published.

The methods that do not wait need a transaction.
"""

import contextlib
import errno

import trio

from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.files.bases import Bases
from storjfs.writeback.files.custody import Custody, Reason
from storjfs.writeback.files.naming import Naming
from storjfs.writeback.spool.content import Content, Mark
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.spool.logs import Edit, Upload, flush_logs, payload_of
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.markers import SPARE_PREFIX
from storjfs.writeback.tree.nodes import Call, Displaced, File, Unlinked

DAMAGED = "part of it is damaged or missing in the state folder"
_NAME_LOST = "it had no name, and the journal may have lost the one that it was given"


def raise_failure(file: File) -> None:
    if failure := file.opens.failure:
        raise OSError(failure.errno, failure.strerror)


def content_is_damaged(file: File) -> bool:
    return bool(file.content and file.content.damaged)


def is_at_spare_key(file: File) -> bool:
    """As a copy on the server is, until it is moved to its name."""
    return bool(file.stored and file.stored.key.startswith(SPARE_PREFIX))


class Settling:
    def __init__(
        self, changes: Changes, custody: Custody, naming: Naming, bases: Bases, spool: Spool
    ) -> None:
        self._changes = changes
        self._store = changes.store
        self._custody = custody
        self._naming = naming
        self._bases = bases
        self._spool = spool

    # Going forward

    async def settle(self, file: File, *, finished: bool, durable: bool = False) -> None:
        """`acknowledge` as a call of its own."""
        await self.flush_spool(file, from_now_on=durable)
        raise_failure(file)
        with self._store.transaction(essential=True):
            self.acknowledge(file, finished=finished, durable=durable)
            if not (finished or file.opens.writers > 1):
                self._expect_last_close(file)
        if durable:
            await self._store.journal.durable()

    def _expect_last_close(self, file: File) -> None:
        """Write the row as that would leave it, which spares it a commit."""
        if file.entry and (content := file.content) and not (content.grows or content.evicted):
            self._changes.touch(file)
            self._end_editing(file)

    async def flush_spool(self, file: File, *, from_now_on: bool = False) -> None:
        """Ahead of `acknowledge`, which would block for it."""
        if (content := file.content) and (content.durable or from_now_on):
            await trio.to_thread.run_sync(flush_logs, content.logs[:], self._spool.path)

    def make_durable(self, file: File) -> None:
        """From now on the journal never points at bytes of the file that a power cut could take."""
        if content := file.content:
            self._changes.edit(file)
            content.durable = True
            flush_logs(content.logs, self._spool.path)

    def acknowledge(self, file: File, *, finished: bool, durable: bool = False) -> None:
        """Make the present state the one that a crash returns to, and if `finished` the one to publish."""
        content = file.content
        finished |= bool(content and content.evicted)  # only a commit can make that safe
        if content and not content.damaged:
            self._changes.edit(file)
            mark = content.mark(file.metadata)
            if file.is_stored_as(mark):
                self._custody.drop(file, Reason.EMPTY)
                if file.entry and not (file.stored and file.stored.metadata == file.metadata):
                    self._changes.touch(file)
            elif file.entry or (durable and file.opens.is_nameless):
                self._mark(file, content, mark, finished=finished, durable=durable)
        if file.entry and (finished or file.size):
            self._naming.confirm_replacement(file)

            def note() -> None:
                file.opens.acknowledged = durable or bool(file.size)
                if finished and file.opens.replaces:
                    file.opens.replaces = False
                    self._store.poke(file)

            self._store.on_commit(note)

    def _mark(self, file: File, content: Content, mark: Mark, *, finished: bool, durable: bool) -> None:
        replaced = file.displaced and file.displaced.content
        if durable or content.durable or (replaced and replaced.durable):
            self.make_durable(file)
        if file.entry and finished and not content.is_current(content.finished):
            content.finished, file.grown_at = mark, None
            self._changes.touch(file)
        if content.evicted:  # perhaps only an earlier state was
            self._custody.trim(file, Reason.OVERWRITTEN)
        if not content.evicted:
            content.checkpoint, content.worth_keeping = mark, False
        self._custody.trim(file, Reason.OVERWRITTEN)

    def keep_growth(self, file: File) -> None:
        """Publish what was added to a log, unless the kernel still owes a page in the middle."""
        content = file.content
        if content and content.grows and not content.layout.has_hole_from(content.acknowledged_size):
            self.acknowledge(file, finished=True)

    def publish_checkpoint(self, file: File) -> None:
        """Send the state that a crash would leave, although the file was not closed."""
        self.keep_growth(file)
        content = file.content
        mark = content and content.checkpoint
        if (
            content
            and mark
            and not file.is_stored_as(mark)
            and not (content.evicted or content.finished is mark)
        ):
            self._changes.touch(file)
            content.finished = mark

    def conclude(self, file: File) -> None:
        """Nobody writes to the file any more."""
        failure = file.opens.failure
        if not isinstance(file.place, Displaced):  # that may come back, and must then give up its edits
            self._store.on_commit(lambda: setattr(file.opens, "failure", None))
        if not file.entry:
            if file.id:
                self._naming.free_if_unused(file)
        elif content_is_damaged(file):
            self.salvage(file)
        elif failure:
            self.give_up_edits(file, f"a write to it failed: {failure.strerror}")
        else:
            self.acknowledge(file, finished=True)
            self._end_editing(file)

    def _end_editing(self, file: File) -> None:
        if (content := file.content) and content.editing:
            self._changes.edit(file)
            content.editing = content.grows = False
            self._custody.trim(file, Reason.EMPTY)

    def rebase(self, file: File, last: int, info: ObjectInfo) -> None:
        """The file's state at record `last` is now the object `info`."""
        self._changes.edit(file)
        file.base = info
        if content_is_damaged(file):  # it has been shown without its records
            self.renew_inode(file)
        if (content := file.content) and content.last <= last:
            self._custody.drop(file, Reason.STORED)
        elif content:
            content.rebase(last, info.size, info.metadata)
            self._custody.retire_upload(file)
            self._custody.trim(file, Reason.STORED)
        self._store.on_commit(lambda: self._bases.release(file))

    # Going back

    def recover(self, file: File, *, urgent: bool) -> None:
        """The mount stopped while the file was open. `urgent`: the journal may have lost a later close."""
        content = file.content
        if content and urgent:
            content.recall_emptied()
        if not file.entry:
            is_unlinked = isinstance(file.place, Unlinked)
            if urgent and is_unlinked and content and content.has_unacknowledged_bytes:
                self._custody.set_aside(file, _NAME_LOST, urgent=True)
            self._naming.free_if_unused(file)
            return
        if content_is_damaged(file):
            self.salvage(file)
            return
        if content and content.grows and (mark := _sound_growth(content, file.metadata)):
            self._changes.edit(file)
            content.checkpoint = mark
            self.make_durable(file)
            self._naming.confirm_replacement(file)
        self.give_up_edits(file, "it was still being written when the mount stopped", urgent=urgent)

    def give_up_edits(self, file: File, reason: str, *, urgent: bool = False) -> None:
        """Return to the checkpoint. What followed it becomes a leftover."""
        content = file.content
        # A refused write leaves no record, and a power cut may take them all.
        was_edited = file.opens.failure or (content and (content.editing or not content.is_acknowledged))
        if content:
            was_evicted, mark = content.evicted, content.checkpoint
            if content.has_unacknowledged_bytes:
                self._custody.set_aside(file, reason, urgent=urgent)
            self._disown_put(file, past=mark.last if mark else 0)
            self._changes.edit(file)
            file.metadata = mark.metadata if mark else file.metadata
            if mark and not (mark.is_base and file.base):
                content.rewind(mark)
                self._custody.trim(file, Reason.EMPTY)
                if sending := file.sending:
                    self._store.on_commit(sending.cancel)
            else:
                self._custody.drop(file, Reason.EMPTY)
                if not self._return_to_stored(file, spare_target=was_evicted):
                    return
        if file.displaced and not file.size:
            self._custody.drop(file, Reason.EMPTY)
            self._naming.withdraw(file, spare_target=False)
            return
        if file.displaced and is_at_spare_key(file):
            self._naming.step_aside(file, "the copy that was to replace it was never finished")
        elif file.displaced and was_edited:
            self._naming.step_aside(file, "the file that was renamed over it was never finished")
        self.acknowledge(file, finished=True)
        self._end_editing(file)
        self.renew_inode(file)

    def salvage(self, file: File, reason: str = DAMAGED) -> None:
        """The file's unsent content cannot be trusted. It becomes a leftover, and the file what is stored."""
        if not ((entry := file.entry) and file.content):
            return
        self._custody.set_aside(file, reason, urgent=True)
        self._disown_put(file, past=-1)
        self._custody.drop(file, Reason.EMPTY)
        if file.opens.writers:
            self._naming.fail_writers(file, OSError(errno.EIO, reason))
        if file.stored and not is_at_spare_key(file):  # a copy there may have its source's
            file.metadata = file.stored.metadata
        if self._return_to_stored(file, spare_target=True):
            if file.displaced or self._naming.target_of(entry.key, file):
                self._naming.step_aside(file, "the file that was renamed over it cannot be sent")
            self.renew_inode(file)

    def _return_to_stored(self, file: File, *, spare_target: bool) -> bool:
        """False: nothing is stored of it, so it is gone."""
        if not file.stored:
            self._naming.withdraw(file, spare_target=spare_target)
            return False
        self._changes.touch(file)
        file.base = file.stored
        return True

    def _disown_put(self, file: File, *, past: int) -> None:
        """It holds records that the file no longer has. If it took effect, it counts as another's change."""
        if (intent := file.intent) and intent.call is Call.PUT and intent.last > past:
            self._changes.set_intent(file, None)
            file.retired += (Upload(intent.key, intent.token, 0),)

    def renew_inode(self, file: File) -> None:
        """The kernel has pages and a size that are no longer the file's."""

        def renew() -> None:
            file.inode = 0
            for name in (file, *self._store.copies_of(file)):
                if entry := name.entry:
                    self._changes.tree.outdate(entry.folder, entry.slot)

        self._store.on_commit(renew)

    def fail(self, file: File, reason: str) -> None:
        """Part of what was written since the checkpoint is lost."""
        if isinstance(file.place, Unlinked) or file.opens.writers:
            self._naming.fail_writers(file, OSError(errno.EIO, reason))
            if file.content:
                self._changes.edit(file)
                file.content.finished = None
        elif file.entry:
            self.give_up_edits(file, reason, urgent=True)


def _sound_growth(content: Content, metadata: Metadata) -> Mark | None:
    """The longest state past the checkpoint that can be read in full, and has no hole."""
    start = content.checkpoint or Mark(1, 0, 0, metadata)
    layout = content.layout_at(start) if content.checkpoint else Layout(0, content.layout.segment_size)
    best, reach = None, start.size
    with contextlib.suppress(Damaged):
        for record in content.records(start.last + 1, content.last):
            if record.edit is not Edit.WRITE:
                break
            payload_of(record)
            layout.apply(record)
            if not layout.has_hole_from(reach):
                best, reach = Mark(start.first, record.seq, layout.size, metadata), layout.size
    return best
