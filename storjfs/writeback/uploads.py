"""Sends content: in one call, or as a multipart upload that can run while the file is written."""

import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator

import trio

from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound, PermissionDenied, UploadNotFound
from storjfs.writeback.activity import Activity
from storjfs.writeback.content import Content
from storjfs.writeback.files import Files
from storjfs.writeback.landing import Landing, Replan, without_etag
from storjfs.writeback.layout import Layout
from storjfs.writeback.nodes import TOKEN_KEY, TOKEN_LENGTH, Call, File, Intent, stamped
from storjfs.writeback.plan import abortable, streamable, upload_key
from storjfs.writeback.snapshot import RangeSource
from storjfs.writeback.spool import Upload
from storjfs.writeback.tree import Tree

PARALLEL_SEGMENTS = 3
SMALL = 1 << 20  # sent without waiting for a turn, and too quickly for the object to be checked again


def _new_token() -> str:
    return secrets.token_hex(TOKEN_LENGTH // 2)


class Uploads:
    def __init__(
        self, remote: Remote, tree: Tree, files: Files, landing: Landing, activity: Activity
    ) -> None:
        self._activity = activity
        self._remote = remote
        self._tree = tree
        self._files = files
        self._landing = landing
        self._turns = trio.Semaphore(PARALLEL_SEGMENTS)
        self._fetch_turn = trio.Semaphore(1)  # a segment that needs remote bytes holds them in memory

    async def upload(self, file: File, since: float) -> None:
        """Publish the file's finished state."""
        content, base = file.content, file.base
        assert content and content.finished
        mark = content.sending = content.finished
        layout = content.layout_at(mark)
        repeated = file.doubt if file.doubt and file.doubt.last == mark.last else None
        token = (repeated and repeated.token) or _new_token()
        intent = Intent(Call.PUT, upload_key(self._tree, file), token=token, last=mark.last)
        self._tree.set_intent(file, intent)
        try:
            await self._landing.look(file, intent, since)
            if content.closed or not file.parent:
                raise Replan
            metadata = stamped(
                without_etag(file.metadata if content.is_current(mark) else mark.metadata), token
            )
            if appended := await self._by_appending(file, intent, layout, metadata):
                info = appended
            elif layout.segment_count > 1 or file.upload or (layout.size > SMALL and intent.replaces):
                info = await self._in_segments(file, intent, layout, metadata)
            else:
                info = await self._in_one_call(file, intent, layout, metadata)
            self._landing.land(file, intent, info)
            self._tree.journal.commit()
            in_place = file.parent and file.key == info.key and file.metadata == info.metadata
            if in_place and not (file.content or file.retired):
                file.pending_since = None  # whoever waits for it need not wait for the cache
            await self._files.cache_sent(file, layout, base)
        finally:
            content.sending = None
            content.prune()
            self._files.room.wanted.fire()

    async def _in_one_call(
        self, file: File, intent: Intent, layout: Layout, metadata: Metadata
    ) -> ObjectInfo:
        source = RangeSource(layout, 0, layout.size)
        async with (
            self._turns if layout.size > SMALL else contextlib.nullcontext(),
            self._fetched(file, source),
        ):
            if not file.parent:
                raise Replan
            await self._landing.attempt(file, intent)
            return await self._remote.put(intent.key, source, metadata, intent.replaces)

    async def _by_appending(
        self, file: File, intent: Intent, layout: Layout, metadata: Metadata
    ) -> ObjectInfo | None:
        """None unless the layout begins with the whole base, and the remote still has that."""
        base = file.base
        if not (base and self._files.may_append(base, layout)):
            return None
        with contextlib.suppress(ObjectNotFound):
            rewritten = RangeSource(layout, layout.untouched, base.size)
            if rewritten.size:
                await rewritten.prepare(self._files.fetcher, base)
                rewritten.read_into(0, ours := memoryview(bytearray(rewritten.size)))
                if ours != await self._files.reader.read(base, layout.untouched, rewritten.size):
                    return None
            return await self._in_segments(file, intent, layout, metadata, head=base)
        return None

    async def _in_segments(
        self, file: File, intent: Intent, layout: Layout, metadata: Metadata, head: ObjectInfo | None = None
    ) -> ObjectInfo:
        upload = await self._upload_for(file, intent.key, layout)
        first = -(-head.size // layout.segment_size) if head else 0
        indexes = range(first, layout.segment_count)
        unsent = (i for i in indexes if upload.sent.get(i) != layout.fingerprint(i))
        await self._send(file, upload, lambda _: next(((i, layout) for i in unsent), None))
        await self._landing.look(file, intent, trio.current_time())
        if file.upload is not upload or not file.parent:
            raise Replan
        assert upload.id
        await self._landing.attempt(file, intent)
        with self._expiry(file, upload):
            if head and (appender := self._files.appender):
                seam = RangeSource(layout, head.size, layout.segment_range(first - 1)[1])
                await seam.prepare(self._files.fetcher, head)
                info = await appender.commit_append(
                    upload.key, upload.id, head, seam, metadata, intent.replaces
                )
            else:
                info = await self._remote.commit_upload(upload.key, upload.id, metadata, intent.replaces)
        if file.upload is upload:
            file.upload = None
        return info

    async def stream(self, file: File) -> None:
        """Send segments of a file that is still being written, for as long as there are any."""
        content = file.content
        assert content
        upload = await self._upload_for(file, file.upload.key if file.upload else file.key, content.layout)
        finished = content.finished
        promised = content.layout_at(finished) if finished else None

        def pick(running: set[int]) -> tuple[int, Layout] | None:
            if content.finished is not finished and not content.is_current(content.finished):
                return None
            index = next((i for i in streamable(file, promised) if i not in running), None)
            return None if index is None else (index, content.layout.copy())

        try:
            await self._send(file, upload, pick)
        finally:
            file.squeezed = False

    async def _upload_for(self, file: File, key: bytes, layout: Layout) -> Upload:
        content = file.content
        # A commit takes every segment ever sent, so a file that has shrunk needs a new upload.
        if (upload := file.upload) and upload.id and upload.key == key:
            fits = max(upload.sent, default=0) < layout.segment_count
            if fits and upload.segment_size == layout.segment_size:
                return upload
        self._files.retire_upload(file)
        upload = file.upload = Upload(key, _new_token(), layout.segment_size, active_at=time.time())
        self._tree.journal.commit()
        upload.id = await self._remote.begin_upload(key, stamped({}, upload.token))
        self._tree.save(file)
        if file.content is not content or not file.parent:
            raise Replan
        return upload

    async def _send(
        self, file: File, upload: Upload, pick: Callable[[set[int]], tuple[int, Layout] | None]
    ) -> None:
        content = file.content
        assert content
        running: set[int] = set()
        errors: list[Exception] = []

        async def send(index: int, layout: Layout) -> None:
            try:
                await self._send_segment(file, content, upload, index, layout)
            except Exception as error:  # the others are left to finish, so that they need not be sent again
                errors.append(error)
            finally:
                running.discard(index)
                self._turns.release()
                self._tree.changed.fire()

        with trio.CancelScope() as file.sending:
            async with trio.open_nursery() as nursery:
                while not errors:
                    while (running or upload.sent) and self._gives_way(file, content):
                        await trio.sleep(0.02)
                    await self._turns.acquire()
                    changed = self._tree.changed.next()
                    if job := pick(running):
                        running.add(job[0])
                        nursery.start_soon(send, *job)
                        continue
                    self._turns.release()
                    if not running:
                        break
                    await changed.wait()
        cancelled, file.sending = file.sending.cancel_called, None
        if cancelled:
            raise Replan
        if errors:
            raise errors[0]

    def _gives_way(self, file: File, content: Content) -> bool:
        """A first segment gets the upload and its connections ready. More would slow a short burst down."""
        is_urgent = content.finished or not file.writers or self._files.room.waiters
        return self._activity.in_short_burst and not is_urgent

    async def _send_segment(
        self, file: File, content: Content, upload: Upload, index: int, layout: Layout
    ) -> None:
        assert upload.id
        start, end = layout.segment_range(index)
        if index and start >= end:
            return
        upload.sent[index] = None  # which also keeps its logs from being evicted under the source
        source = RangeSource(layout, start, end)
        with content.reading(), self._expiry(file, upload):
            async with self._fetched(file, source):
                self._tree.save(file)
                await self._tree.journal.durable()
                await self._remote.put_segment(upload.key, upload.id, index, source)
        upload.sent[index], upload.active_at = layout.fingerprint(index), time.time()
        self._tree.save(file)
        self._tree.journal.commit()

    @contextlib.asynccontextmanager
    async def _fetched(self, file: File, source: RangeSource) -> AsyncIterator[None]:
        async with self._fetch_turn if source.fetch_size > 8 * SMALL else contextlib.nullcontext():
            await source.prepare(self._files.fetcher, file.base)
            yield

    @contextlib.contextmanager
    def _expiry(self, file: File, upload: Upload) -> Iterator[None]:
        try:
            yield
        except UploadNotFound:
            if file.upload is upload:
                self._files.retire_upload(file)
            # After a commit this may only mean that a repeated request found the first one done.
            if file.content and file.content.evicted and not (file.intent and file.intent.attempted):
                self._files.fail(file, "the pending upload that held part of it has expired")
            raise Replan from None

    async def abort(self, file: File) -> None:
        for upload in abortable(file):
            # Without the permission it cannot be done, and the upload expires by itself.
            with contextlib.suppress(PermissionDenied):
                for upload_id in await self._ids_of(upload):
                    await self._remote.abort_upload(upload.key, upload_id)
            file.retired = tuple(other for other in file.retired if other is not upload)
            self._tree.save(file)

    async def _ids_of(self, upload: Upload) -> list[str]:
        if upload.id:
            return [upload.id]
        pending = await self._remote.pending_uploads(upload.key)
        return [found.upload_id for found in pending if found.metadata.get(TOKEN_KEY) == upload.token]
