"""A file's content from open to close: reading, writing, and deciding which state counts."""

import contextlib
import errno
import logging
from collections.abc import Iterator

import trio

from storjfs.cache.reader import Reader, Stream
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Appender, Metadata, ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound, RemoteError, UploadNotFound
from storjfs.writeback.content import Content, new_series
from storjfs.writeback.layout import Layout
from storjfs.writeback.nodes import MARKER_SLOTS, File, Folder, Node
from storjfs.writeback.room import Room
from storjfs.writeback.snapshot import Fetcher, copy_to_cache, is_remote, read_local
from storjfs.writeback.spool import MAX_PAYLOAD, Log, Spool, flush_logs, record_size
from storjfs.writeback.tree import Tree

log = logging.getLogger(__name__)

SMALL_FILE = 256 << 10  # not worth a thread
MIN_APPEND_BASE = 4 << 20  # a smaller base is worth fetching, so that a conflict can keep both versions
LARGEST_PAGE = 64 << 10  # to append, the kernel writes the base's last page again


class Files:
    def __init__(
        self,
        remote: Remote,
        tree: Tree,
        spool: Spool,
        room: Room,
        reader: Reader,
        nursery: trio.Nursery,
        timeout: float,
    ) -> None:
        self.tree = tree
        self.room = room
        self.reader = reader
        self.fetcher = Fetcher(remote, reader)
        self.appender = remote if isinstance(remote, Appender) else None
        self._remote = remote
        self._spool = spool
        self._nursery = nursery
        self._timeout = timeout
        self._compacting: dict[File, trio.Event] = {}

    # Reading

    async def read(
        self, file: File, offset: int, length: int, stream: Stream | None = None
    ) -> bytes | memoryview:
        while True:
            base = file.base
            try:
                return await self._read(file, offset, min(length, file.size - offset), stream)
            except (ObjectNotFound, UploadNotFound):
                # We may have just moved or replaced it ourselves.
                with trio.move_on_after(self._timeout):
                    while file.base is base and file.intent and file.intent.attempted:
                        await self.tree.changed.next().wait()
                if file.base is base:
                    self._doubt_listing(file)
                    raise

    async def _read(self, file: File, offset: int, length: int, stream: Stream | None) -> bytes | memoryview:
        if length <= 0:
            return b""
        if not file.content:
            assert file.base
            return await self.reader.read(file.base, offset, length, stream)
        out = memoryview(bytearray(length))
        pieces = list(file.content.layout.pieces(offset, offset + length))
        for piece in pieces:
            if not is_remote(piece):
                read_local(piece, out[piece.start - offset : piece.end - offset])
        await self.fetcher.fetch([p for p in pieces if is_remote(p)], file.base, out, offset, stream)
        return out

    def _doubt_listing(self, file: File) -> None:
        if file.parent and (listing := self.tree.listing_of(file.parent)):
            listing.distrusted_at = trio.current_time()
            self.tree.outdate(file.parent, file.slot)

    # Writing

    def begin(self, file: File) -> Content:
        """The file's content, started if it has none."""
        if file.content is None:
            file.content = Content(self._spool, file.size, self._remote.traits.segment_size)
            if file.base:
                file.content.checkpoint = file.content.mark(file.metadata)
                self._nursery.start_soon(self.keep_base, file)
            self.tree.save(file)
            self.room.wanted.fire()
        return file.content

    async def write(self, file: File, offset: int, data: bytes) -> None:
        try:
            for start in range(0, len(data), MAX_PAYLOAD):
                await self._write(file, offset + start, memoryview(data)[start : start + MAX_PAYLOAD])
        except OSError as error:
            # The kernel told the program long ago that this write went well, and will not repeat it.
            if not file.failure:
                log.error("a write to %r failed: %s", file.key.decode(errors="replace"), error.strerror)
            file.failure = file.failure or error
            raise

    async def _write(self, file: File, offset: int, data: memoryview) -> None:
        await self._append_room(file, len(data))
        content = self.begin(file)
        segment_size, logs = content.layout.segment_size, content.log_count
        previous = content.last_write_end // segment_size
        with self._watching_append(file):
            content.write(offset, data)
        if content.last_write_end // segment_size != previous:
            self.tree.changed.fire()
        if content.log_count != logs and content.wasteful:
            await self._compact(file, content)

    async def _append_room(self, file: File, length: int) -> None:
        self.raise_failure(file)
        if length and (self.room.waiters or not self.room.take(record_size(length))):
            await self.room.wait_for(record_size(length), self._timeout, self._progress, self._ask_room)
        while file in self._compacting:
            await self._compacting[file].wait()
        self.raise_failure(file)

    def _progress(self) -> int:
        return self._remote.traffic.bytes_sent + self._remote.traffic.bytes_fetched + len(self.tree.tracked)

    def _ask_room(self) -> None:
        self.room.wanted.fire()
        self.tree.changed.fire()

    def raise_failure(self, file: File) -> None:
        if file.failure:
            raise OSError(file.failure.errno, file.failure.strerror)

    async def truncate(self, file: File, size: int) -> None:
        await self._append_room(file, 0)
        if size != file.size:
            with self._watching_append(file):
                self.begin(file).truncate(size)
            self.tree.save(file)
            self.room.wanted.fire()

    async def _compact(self, file: File, content: Content) -> None:
        if not self.room.take(content.layout.written):
            return
        self._compacting[file] = done = trio.Event()
        layout, series = content.layout, new_series()
        logs: list[Log] = []
        try:
            await trio.to_thread.run_sync(content.write_compacted, layout, series, content.next_seq, logs)
            if content.durable:
                await trio.to_thread.run_sync(flush_logs, logs, self._spool.path)
            if content.layout is layout and not (content.closed or content.evicted):
                flush_logs(logs if content.durable else (), self._spool.path)
                content.take_compacted(series, logs)
                self.tree.save(file)
        except (OSError, Damaged) as error:
            log.debug("compaction skipped: %s", error)
        finally:
            for part in logs:
                self._spool.account(part.name, part.size)
                self._spool.use(part.name)
                self._spool.release(part.name)
            del self._compacting[file]
            done.set()

    def set_metadata(self, file: File, metadata: Metadata) -> None:
        file.metadata = metadata
        if file.content:
            file.content.update_metadata(metadata)
        if file.parent and (file.content is None or file.content.is_current(file.content.checkpoint)):
            self.tree.touch(file)

    # States that count

    async def settle(self, file: File, *, finished: bool, durable: bool = False) -> None:
        """Make the present state the one that a crash returns to, and if `finished` the one to publish."""
        await self.flush_spool(file, from_now_on=durable)
        self.raise_failure(file)
        self.mark(file, finished=finished)
        self.tree.journal.commit()
        if durable:
            await self.tree.journal.durable()

    async def flush_spool(self, file: File, *, from_now_on: bool = False) -> None:
        """Once an fsync was answered, the journal may never point at bytes that a power loss could take."""
        if not ((content := file.content) and file.parent):
            return
        content.durable |= from_now_on
        if content.durable:
            await trio.to_thread.run_sync(flush_logs, content.logs[:], self._spool.path)
            flush_logs(content.logs, self._spool.path)  # what was written meanwhile, with no await after it

    def mark(self, file: File, *, finished: bool, since: float | None = None) -> None:
        if not ((content := file.content) and file.parent):
            return
        mark = content.mark(file.metadata)
        if mark.is_base and file.base:
            self.drop_content(file)
            return
        if not content.evicted and content.checkpoint != mark:
            content.checkpoint, content.worth_keeping = mark, False
            self.tree.save(file)
        if (finished or content.evicted) and not content.is_current(content.finished):
            content.finished = mark
            self.tree.schedule(file, since)
        if file.displaced and not content.evicted and (finished or file.size):
            self.tree.set_displaced(file, None)
            self.tree.save(file)
        content.prune()

    def publish_checkpoint(self, file: File, content: Content) -> None:
        """Send the state that a crash would leave, although the file was not closed."""
        if (mark := content.checkpoint) and not (mark.is_base and file.base) and not content.evicted:
            content.finished = mark
            self.tree.touch(file)

    def roll_back(self, file: File) -> None:
        """Return to the checkpoint."""
        file.failure = None
        if content := file.content:
            if file.sending:
                file.sending.cancel()
            mark = content.checkpoint
            if mark is None or mark.is_base:
                self.discard(file, mark.metadata if mark else None)
                return
            content.rewind(mark)
            file.metadata = mark.metadata
            self.mark(file, finished=True)
            self.tree.save(file)
        self._renew_inode(file)

    def discard(self, file: File, metadata: Metadata | None = None, *, revive: bool = False) -> None:
        """Give up the file's unsent content. `revive` is passed to `withdraw`."""
        self.drop_content(file)
        if file.stored:
            file.base, file.metadata = file.stored, metadata or file.stored.metadata
            self.tree.touch(file)
            self._renew_inode(file)
        else:
            self.withdraw(file, revive=revive)

    def withdraw(self, file: File, *, revive: bool = False) -> None:
        """Take a file away as if it had never come. `revive` spares the object that it was to replace."""
        file.stale = True
        if not (folder := file.parent):
            return
        if file.writers:  # or they would write on into a file that nobody deleted
            file.failure = file.failure or OSError(errno.ESTALE, "the file was replaced or deleted elsewhere")
        displaced, holder = file.displaced, self.tree.claims.get(file.key)
        self.remove(file)
        self.tree.outdate(folder, file.slot)
        if displaced:
            self.tree.attach(displaced, folder, file.slot)
            displaced.stale = False
            self.tree.touch(displaced)
        elif revive and holder and holder is not file and not holder.parent and not holder.busy:
            self.tree.set_stored(holder, None)

    def _renew_inode(self, file: File) -> None:
        file.inode = 0
        if file.parent:
            self.tree.outdate(file.parent, file.slot)

    def remove(self, node: Node, replacement: Node | None = None) -> None:
        """Unlink a file, or a folder that holds nothing but markers."""
        if isinstance(node, Folder):
            for slot in set(self.tree.slots(node, self.tree.listing_of(node))):
                if marker := self.tree.child(node, slot):
                    self.remove(marker)
        waiting = node.pending_since
        self.tree.lift(node)
        if isinstance(node, Folder):
            node.stale, node.review = True, False
            if node in self.tree.moving:
                self.tree.stop_moving(node)
        elif isinstance(node, File):
            earlier = node.displaced
            self.tree.set_displaced(node, None)
            if isinstance(replacement, File) and replacement.writers and self._is_blank(replacement):
                self.tree.set_displaced(replacement, earlier or node)
            if node.sending:
                node.sending.cancel()
            self.release_unused(node)
        if replacement and waiting is not None:
            self.tree.touch(replacement, waiting)

    def _is_blank(self, file: File) -> bool:
        content = file.content
        return bool(content and not file.base and (content.checkpoint is None or content.checkpoint.is_base))

    def release_unused(self, file: File) -> None:
        """Free the content of a removed file, unless it is open or may have to come back."""
        if not (file.parent or file.handles or file in self.tree.displaced):
            file.stale = True
            self.drop_content(file)

    def drop_content(self, file: File) -> None:
        if file.content:
            file.content.close()
            file.content = None
            if file.sending:
                file.sending.cancel()
            self.retire_upload(file)
            self.room.wanted.fire()
        self._release_base(file)

    def retire_upload(self, file: File) -> None:
        if file.upload:
            file.retired, file.upload = (*file.retired, file.upload), None
        self.tree.save(file)

    # The base

    async def keep_base(self, file: File) -> bool:
        """Bring the base to disk and keep it there, in case somebody else replaces the object."""
        base = file.base
        if not (base and file.needs_base and (file.content or file.handles)) or self._only_grows(file):
            return False
        file.hold = file.hold or self.reader.blocks.hold(base)
        if hold := file.hold:
            with contextlib.suppress(RemoteError):
                cached = await self.reader.fill(base)
                file.base_cached = cached and file.hold is hold
        return file.base_cached

    def may_append(self, base: ObjectInfo | None, layout: Layout) -> bool:
        """Whether the remote can build this layout on the base, should its last page be unchanged."""
        if not (self.appender and base and MIN_APPEND_BASE <= base.size < layout.size):
            return False
        return layout.untouched >= base.size - LARGEST_PAGE

    def _only_grows(self, file: File) -> bool:
        return bool(file.parent and file.content and self.may_append(file.base, file.content.layout))

    @contextlib.contextmanager
    def _watching_append(self, file: File) -> Iterator[None]:
        """Around an edit, which may be the first to need the base."""
        was_growing = self._only_grows(file)
        yield
        if was_growing and not self._only_grows(file):
            self._nursery.start_soon(self.keep_base, file)

    def _release_base(self, file: File) -> None:
        if file.hold:
            self.reader.blocks.release(file.hold)
        file.hold, file.base_cached = None, False

    def forget_cached_base(self, file: File) -> None:
        """The base has another version now, under which nothing is cached."""
        self._release_base(file)
        if file.content:
            self._nursery.start_soon(self.keep_base, file)

    def take_over_base(self, file: File) -> bool:
        """The file's object is gone. If its bytes are cached, have them uploaded as new content."""
        if not (file.base and file.slot not in MARKER_SLOTS and self.reader.is_cached(file.base)):
            return False
        self.begin(file).truncate(file.size)
        self.mark(file, finished=True)
        return True

    def rebase(self, file: File, last: int, info: ObjectInfo) -> None:
        """The file's state at record `last` is now the object `info`."""
        file.base = info
        self._release_base(file)
        if (content := file.content) and content.last <= last and not file.failure:
            self.drop_content(file)
        elif content:
            content.rebase(last, info.size, info.metadata)
            self.retire_upload(file)
        self.room.wanted.fire()

    async def cache_sent(self, file: File, layout: Layout, old_base: ObjectInfo | None) -> None:
        """Keep what was just uploaded, so that reading or editing it costs no download."""
        blocks, info = self.reader.blocks, file.base
        if info and 0 < info.size <= SMALL_FILE:
            copy_to_cache(blocks, layout, old_base, info)
        elif info and 0 < info.size <= blocks.limit // 2:
            await trio.to_thread.run_sync(copy_to_cache, blocks, layout, old_base, info)
        if old_base:
            blocks.drop(old_base)
        if file.content:
            self._nursery.start_soon(self.keep_base, file)

    def fail(self, file: File, reason: str) -> None:
        """Part of what was written since the checkpoint is lost."""
        file.failure = OSError(errno.EIO, reason)
        if file.content:
            file.content.finished = None
        if not file.writers:
            self.roll_back(file)
