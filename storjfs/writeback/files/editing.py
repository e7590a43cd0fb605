"""Takes in writes, truncations and attribute changes."""

import contextlib
import errno
import logging
from collections.abc import Callable
from typing import Any

import trio

from storjfs.cache.sealing import Damaged, text
from storjfs.remote.base import Metadata, Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files.bases import LARGEST_PAGE, Bases
from storjfs.writeback.files.custody import Custody, Reason
from storjfs.writeback.files.naming import Naming
from storjfs.writeback.files.reading import Reading
from storjfs.writeback.files.settling import Settling, raise_failure
from storjfs.writeback.spool.compaction import Compaction
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.logs import MAX_PAYLOAD, flush_logs, record_size
from storjfs.writeback.spool.room import Room
from storjfs.writeback.spool.spool import Spool, on_disk
from storjfs.writeback.stall import Stall
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import File, Vanished
from storjfs.writeback.tree.times import CTIME

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.25
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EIO)


class Editing:
    def __init__(
        self,
        remote: Remote,
        changes: Changes,
        custody: Custody,
        naming: Naming,
        settling: Settling,
        reading: Reading,
        bases: Bases,
        spool: Spool,
        room: Room,
        timeout: float,
    ) -> None:
        self._traffic = remote.traffic
        self._changes = changes
        self._store = changes.store
        self._custody = custody
        self._naming = naming
        self._settling = settling
        self._reading = reading
        self._bases = bases
        self._spool = spool
        self._room = room
        self._timeout = timeout
        self._compacting: dict[File, trio.Event] = {}

    def begin(self, file: File) -> Content:
        """The file's content, started if it has none. Needs a transaction."""
        self._changes.tree.revalidate(file)
        if isinstance(file.place, Vanished):
            self._naming.bring_back(file)
        self._changes.edit(file)
        file.optional = False
        if file.content is None:
            file.content = self._store.new_content(file.size)
            if file.base:
                file.content.checkpoint = file.content.mark(file.metadata)
                self._store.on_commit(lambda: self._bases.keep_soon(file))
        return file.content

    def send_base_again(self, file: File) -> None:
        """Its object is gone, but cached. Needs a transaction."""
        content = self.begin(file)
        content.finished = content.checkpoint
        self._changes.touch(file, file)

    def prepare(self, file: File, *, grows: bool = False) -> Content:
        """Have the journal know where the next record goes, before there is one."""
        content = file.content
        if content and content.editing and content.can_append and content.grows == grows:
            return content
        if content and content.damaged:
            raise Damaged("part of the file is missing from the state folder")
        with self._store.transaction():
            if not grows:
                self._settling.keep_growth(file)
            content = self.begin(file)
            content.editing, content.grows = True, grows
            if not content.can_append:
                content.add_log(_label(file))
                self._custody.trim(file, Reason.OVERWRITTEN)
        return content

    async def write(self, file: File, offset: int, data: bytes) -> None:
        try:
            for start in range(0, len(data), MAX_PAYLOAD):
                await self._write(file, offset + start, memoryview(data)[start : start + MAX_PAYLOAD])
        except Exception as error:
            # The kernel told the program long ago that this write went well, and will not repeat it.
            failure = error if isinstance(error, OSError) else OSError(errno.EIO, str(error))
            if not file.opens.failure:
                log.warning(
                    "a write to %r failed: %s", file.last_key.decode(errors="replace"), failure.strerror
                )
                file.opens.failure = OSError(failure.errno, failure.strerror)
            raise

    async def _write(self, file: File, offset: int, data: memoryview) -> None:
        extends = _may_grow(file) and await self._only_extends(file, offset, data)

        def append() -> None:
            content = self.prepare(file, grows=extends and _may_grow(file))
            segment = content.last_write_end // content.layout.segment_size
            with self._bases.watching(file):
                content.write(offset, data)
            file.opens.written = True
            has_grown = content.grows and file.grown_at is None
            if has_grown:
                file.grown_at = trio.current_time()
            if has_grown or content.last_write_end // content.layout.segment_size != segment:
                self._store.poke(file)

        await self._patiently(file, len(data), append)
        if (content := file.content) and not content.can_append and content.wasteful:
            await self._compact(file)

    async def _only_extends(self, file: File, offset: int, data: memoryview) -> bool:
        """To append, the kernel writes the last page again."""
        kept = file.content.acknowledged_size if file.content else file.size
        overlap = min(kept - offset, len(data))
        if overlap <= 0 or kept - offset > LARGEST_PAGE:
            return overlap <= 0
        with contextlib.suppress(RemoteError, Damaged, OSError):
            return bytes(await self._reading.read(file, offset, overlap)) == data[:overlap]
        return False

    async def _patiently(self, file: File, length: int, append: Callable[[], None]) -> None:
        """A disk may be full, or fail, for a moment that no measurement foresaw."""
        stall = None
        while True:
            await self.wait_for_turn(file, length)
            try:
                return append()
            except OSError as error:
                stall = stall or Stall(self._timeout, lambda: None)
                if error.errno not in _DISK_ERRORS or stall.is_over():
                    raise
            self._room.measure()
            await trio.sleep(RETRY_SECONDS)

    async def wait_for_turn(self, file: File, length: int = 0) -> None:
        """Before a record of that length is appended."""
        raise_failure(file)
        if length and (self._room.waiters or not self._room.take(record_size(length))):
            await self._room.wait_for(record_size(length), self._timeout, self._progress, self._ask_for_room)
        while file in self._compacting:
            await self._compacting[file].wait()
        raise_failure(file)

    def _progress(self) -> int:
        return self._traffic.bytes_sent + self._traffic.bytes_fetched + self._store.journal.totals.rows

    def _ask_for_room(self) -> None:
        self._room.wanted.fire()
        self._store.watcher([], [])

    def truncate(self, file: File, size: int) -> None:
        """Needs a transaction, after `prepare`."""
        self._record(file, lambda content: content.truncate(size))
        file.opens.written &= size > 0
        self._custody.trim(file, Reason.OVERWRITTEN)

    def zero(self, file: File, offset: int, length: int) -> None:
        """Needs a transaction, after `prepare`."""
        self._record(file, lambda content: content.zero(offset, length))

    def _record(self, file: File, append: Callable[[Content], None]) -> None:
        content = self.prepare(file)
        self._changes.edit(file)
        written_to = content.logs[-1]

        def retract() -> None:
            with self._spool.growing(written_to):
                written_to.retract()
            content.replay()

        with self._bases.watching(file):
            append(content)
        self._store.on_abort(retract)

    def set_ctime(self, file: File, ctime_ns: int) -> None:
        """Needs a transaction."""
        is_optional = file.optional or not (file.content or file.has_unsent_attributes)
        self.set_metadata(file, {**file.metadata, CTIME: str(ctime_ns)})
        file.optional = is_optional and bool(file.id)

    def set_metadata(self, file: File, metadata: Metadata) -> None:
        """Needs a transaction. It shares the fate of writes that are not acknowledged yet."""
        if isinstance(file.place, Vanished):
            self._store.edit(file)
            file.metadata = metadata
            return
        content = file.content
        is_acknowledged = not content or content.is_current(content.checkpoint)
        if content and not (is_acknowledged or content.evicted or content.grows):
            file.metadata = metadata  # the row has that of the checkpoint
            return
        if file.entry and is_acknowledged:
            self._changes.touch(file)
        self._changes.edit(file)
        file.metadata, file.optional = metadata, False
        if content:
            content.update_metadata(metadata)

    async def _compact(self, file: File) -> None:
        if file in self._compacting or not (content := file.content):
            return
        compaction = Compaction(self._spool, content, _label(file))
        if not self._room.take(compaction.size):
            return
        self._compacting[file] = done = trio.Event()
        names = [part.name for part in compaction.logs]
        try:
            with self._spool.reading([*names, *content.log_names]):
                with self._store.transaction():
                    self._settling.keep_growth(file)
                    self._changes.edit(file)
                    content.grows = False
                    self._custody.free(names, Reason.EMPTY)  # copies, until the file takes them
                layout = content.layout
                await trio.to_thread.run_sync(compaction.write)
                if content.durable:
                    await trio.to_thread.run_sync(flush_logs, compaction.logs, self._spool.path)
                if file.content is content and content.layout is layout and not content.evicted:
                    self._take_compacted(file, content, compaction)
        except (OSError, Damaged) as error:
            log.debug("compaction skipped: %s", error)
        finally:
            self._spool.used += sum(on_disk(part.size) for part in compaction.logs)
            self._room.wanted.fire()
            del self._compacting[file]
            done.set()

    def _take_compacted(self, file: File, content: Content, compaction: Compaction) -> None:
        with self._store.transaction():
            self._changes.edit(file)
            compaction.replace_in(content)
            if content.durable:
                self._settling.make_durable(file)
            for part in compaction.written_logs:
                self._store.journal.untrash(part.name)
            self._custody.trim(file, Reason.OVERWRITTEN)


def _may_grow(file: File) -> bool:
    """Whether the file is a log: open for appending, and so far only extended since it was finished."""
    if not file.opens.appenders or not (content := file.content):
        return bool(file.opens.appenders)
    mark = content.checkpoint
    is_finished = content.is_acknowledged and (
        not mark or mark.is_base or content.is_current(content.finished)
    )
    return (content.grows or is_finished) and not content.evicted


def _label(file: File) -> dict[str, Any]:
    base = file.base and [text(file.base.key), file.base.size, file.base.version, file.base.created_ns, {}]
    return {"key": text(file.last_key), "base": base}
