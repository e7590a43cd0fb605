"""Fills a file's multipart upload, also while the file is still being written."""

import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator

import trio

from storjfs.remote.base import EXPIRES_KEY, Remote
from storjfs.remote.errors import UploadNotFound
from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.planning.planner import streamable
from storjfs.writeback.sending.landing import Replan, Superseded
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.gather import RangeSource
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.markers import TOKEN_LENGTH, stamped
from storjfs.writeback.tree.nodes import File

PARALLEL_SEGMENTS = 3
SMALL = 1 << 20  # a file that is sent without waiting for a turn
LARGE_FETCH = 8 << 20

Pick = Callable[[set[int]], tuple[int, Layout] | None]  # the next segment, given those that are under way


class Segments:
    def __init__(self, remote: Remote, files: Files, activity: Activity, late_seconds: float) -> None:
        self._remote = remote
        self._files = files
        self._changes = files.changes
        self._store = files.tree.store
        self._activity = activity
        self._late_seconds = late_seconds
        self._turns = trio.Semaphore(PARALLEL_SEGMENTS)
        self._fetch_turn = trio.Semaphore(1)  # a segment that needs remote bytes holds them in memory

    def turn(self, size: int) -> contextlib.AbstractAsyncContextManager[None]:
        return self._turns if size > SMALL else contextlib.nullcontext()

    @contextlib.asynccontextmanager
    async def fetched(self, file: File, source: RangeSource) -> AsyncIterator[None]:
        async with self._fetch_turn if source.fetch_size > LARGE_FETCH else contextlib.nullcontext():
            await source.prepare(self._files.fetcher, file.base)
            with self._files.transfers.sending(file, source):
                yield

    async def upload_for(self, file: File, key: bytes, layout: Layout) -> Upload:
        # A commit takes every segment ever sent, so a file that has shrunk needs a new upload.
        if (upload := file.upload) and upload.id and upload.key == key:
            fits = max(upload.sent, default=0) < layout.segment_count
            if fits and upload.segment_size == layout.segment_size:
                return upload
        upload = Upload(key, secrets.token_hex(TOKEN_LENGTH // 2), layout.segment_size, active_at=time.time())
        with self._changes.transaction(essential=True):
            self._files.custody.retire_upload(file)
            file.upload = upload
        expiry = {name: value for name, value in file.metadata.items() if name == EXPIRES_KEY}
        upload_id = await self._remote.begin_upload(key, stamped(expiry, upload.token))
        with self._changes.transaction(essential=True):
            self._changes.edit(file)
            self._store.preserve(upload)
            upload.id = upload_id
        if file.upload is not upload or not file.entry:
            raise Superseded
        return upload

    async def stream(self, file: File) -> None:
        """Send segments of a file that is still being written, for as long as there are any."""
        content, entry = file.content, file.entry
        assert content and entry
        finished = content.finished
        promised = content.layout_at(finished) if finished else None

        def pick(running: set[int]) -> tuple[int, Layout] | None:
            if content.finished is not finished and not content.is_current(content.finished):
                return None
            index = next((i for i in streamable(file, promised) if i not in running), None)
            file.is_expiring = False
            return None if index is None else (index, content.layout.copy())

        try:
            upload = await self.upload_for(
                file, file.upload.key if file.upload else entry.key, content.layout
            )
            await self._send(file, upload, pick)
        finally:
            file.squeezed = False

    async def send_all(self, file: File, upload: Upload, layout: Layout, indexes: Iterable[int]) -> None:
        unsent = (i for i in indexes if upload.sent.get(i) != layout.fingerprint(i))
        if layout.size > SMALL:
            await self._send(file, upload, lambda _: next(((i, layout) for i in unsent), None))
            return
        for index in unsent:
            await self._send_segment(file, upload, index, layout)

    async def _send(self, file: File, upload: Upload, pick: Pick) -> None:
        content = file.content
        assert content
        running: set[int] = set()
        errors: list[Exception] = []

        async def send(index: int, layout: Layout, reading: contextlib.ExitStack) -> None:
            try:
                with reading:
                    await self._send_segment(file, upload, index, layout)
            except Exception as error:  # the others are left to finish, so that they need not be sent again
                errors.append(error)
            finally:
                running.discard(index)
                self._turns.release()
                self._store.poke(file)

        with trio.CancelScope() as file.sending:
            async with trio.open_nursery() as nursery:
                while not errors:
                    while (running or upload.sent) and self._gives_way(file, content):
                        await trio.sleep(0.02)
                    await self._turns.acquire()
                    changed = self._store.changed.next()
                    if job := pick(running):
                        running.add(job[0])
                        reading = contextlib.ExitStack()
                        reading.enter_context(self._files.spool.reading(content.log_names))
                        nursery.start_soon(send, *job, reading)
                        continue
                    self._turns.release()
                    if not running:
                        break
                    await changed.wait()
        cancelled, file.sending = file.sending.cancel_called, None
        if errors and not (cancelled and not isinstance(errors[0], Replan)):
            raise errors[0]
        if cancelled:
            raise Superseded

    def _gives_way(self, file: File, content: Content) -> bool:
        """A first segment gets the upload and its connections ready. More would slow a short burst down."""
        is_urgent = content.finished or not file.opens.writers or self._files.room.waiters
        return self._activity.in_short_burst and not is_urgent

    async def _send_segment(self, file: File, upload: Upload, index: int, layout: Layout) -> None:
        assert upload.id
        start, end = layout.segment_range(index)
        if index and start >= end:
            return
        send = [index, *layout.fingerprint(index)]
        if any(other[0] == index and other != send for other in upload.unanswered):
            await self._outlast(file, upload)
        if file.upload is not upload:
            raise Superseded
        is_repeat = send in upload.unanswered
        self._note_sent(file, upload, index, None, send)  # which also keeps its logs from being evicted
        source = RangeSource(layout, start, end)
        with self.expiry(file, upload):
            async with self.fetched(file, source):
                await self._store.journal.durable()
                await self._remote.put_segment(upload.key, upload.id, index, source)
        self._note_sent(file, upload, index, layout.fingerprint(index), send if is_repeat else None)

    async def _outlast(self, file: File, upload: Upload) -> None:
        """Older bytes of the segment may still arrive, and would then take the place of the newer ones."""
        if file.content and file.content.evicted:  # it cannot do without this upload
            await trio.sleep(self._late_seconds)
        elif file.upload is upload:
            with self._changes.transaction(essential=True):
                self._files.custody.retire_upload(file)

    def _note_sent(
        self,
        file: File,
        upload: Upload,
        index: int,
        fingerprint: list[int] | None,
        unanswered: list[int] | None,
    ) -> None:
        with self._changes.transaction(essential=True):
            self._changes.edit(file)
            self._store.preserve(upload)
            held, upload.sent = upload.held, {**upload.sent, index: fingerprint}
            upload.earlier = [[each, *was] for each, was in held.items() if not upload.sent[each]]
            others = [send for send in upload.unanswered if send[0] != index]
            upload.unanswered = [*others, unanswered] if unanswered else others
            if fingerprint:
                upload.active_at = time.time()

    @contextlib.contextmanager
    def expiry(self, file: File, upload: Upload | None = None) -> Iterator[None]:
        """Around a call that finds out if the upload has expired, or was aborted by another client.

        With none given, that is a retired one which still holds part of the file.
        """
        try:
            yield
        except UploadNotFound:
            with self._changes.transaction(essential=True):
                if upload and file.upload is upload:
                    self._files.custody.retire_upload(file)
                # After a commit this may only mean that a repeated request found the first one done.
                if file.content and file.content.evicted and not file.intent:
                    self._files.settling.fail(file, "the pending upload that held part of it is gone")
            raise Replan from None
