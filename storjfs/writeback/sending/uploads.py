"""Publishes a file's finished state: in one call, or by committing a multipart upload."""

import contextlib
import secrets
from dataclasses import replace

import trio

from storjfs.cache.listing import NEVER
from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import AccountFrozen, ObjectNotFound, PermissionDenied
from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.planner import Planner, abortable
from storjfs.writeback.sending.growth import Growth, begins_with
from storjfs.writeback.sending.landing import Landing, Superseded, without_etag
from storjfs.writeback.sending.rivals import Rivals
from storjfs.writeback.sending.segments import Segments
from storjfs.writeback.sending.stamps import Stamps
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.gather import RangeSource
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.markers import TOKEN_KEY, TOKEN_LENGTH, stamped
from storjfs.writeback.tree.nodes import Call, File, Intent

SMALL = 1 << 20  # sent too quickly for the object to be checked again


class Uploads:
    def __init__(
        self, remote: Remote, files: Files, planner: Planner, landing: Landing, segments: Segments
    ) -> None:
        self._remote = remote
        self._files = files
        self._planner = planner
        self._landing = landing
        self._segments = segments
        self._rivals = Rivals(remote, files.changes, landing.late_seconds)
        self._stamps = Stamps(remote, files)
        self._growth = Growth(remote, files.fetcher)

    async def upload(self, file: File, since: float) -> None:
        content, entry = file.content, file.entry
        assert content and content.finished and entry
        mark, key = content.finished, self._planner.upload_key(file, entry.key)
        layout = content.layout_at(mark)
        token = file.intent.token if file.intent else secrets.token_hex(TOKEN_LENGTH // 2)
        with self._files.spool.reading(content.log_names):
            with self._segments.expiry(file), self._landing.reserving(file, key):
                intent = Intent(Call.PUT, key, await self._landing.look(file, key, since), token, mark.last)
                metadata = stamped(
                    without_etag(file.metadata if content.is_current(mark) else mark.metadata), token
                )
                base, metadata = file.base, self._stamps.identified(file, metadata)
                metadata = await self._growth.recorded(key, metadata, layout, base)
                if not await self._by_appending(file, content, intent, layout, metadata):
                    send = (
                        self._in_segments if self._needs_segments(file, intent, layout) else self._in_one_call
                    )
                    await send(file, content, intent, layout, metadata)
            if file.stored:
                await self._files.bases.cache_sent(file, layout, base, file.stored)

    def _needs_segments(self, file: File, intent: Intent, layout: Layout) -> bool:
        must_look_again = layout.size > SMALL or not self._remote.traits.enforces_replaces
        return (
            layout.segment_count > 1 or bool(file.upload) or (must_look_again and intent.replaces is not None)
        )

    async def _in_one_call(
        self, file: File, content: Content, intent: Intent, layout: Layout, metadata: Metadata
    ) -> None:
        source = RangeSource(layout, 0, layout.size)
        async with self._segments.turn(layout.size), self._segments.fetched(file, source):
            _confirm(file, content, intent)
            async with self._landing.calling(file, intent):
                info = await self._remote.put(intent.key, source, metadata, intent.replaces)
        self._landing.land(file, intent, info)

    async def _by_appending(
        self, file: File, content: Content, intent: Intent, layout: Layout, metadata: Metadata
    ) -> bool:
        """False unless the layout begins with the whole base, and the remote still has that."""
        base = file.base
        if not (base and self._files.bases.may_append(base, layout)):
            return False
        with contextlib.suppress(ObjectNotFound):
            if not await begins_with(layout, base, self._files.fetcher):
                return False
            await self._in_segments(file, content, intent, layout, metadata, head=base)
            return True
        return False

    async def _in_segments(
        self,
        file: File,
        content: Content,
        intent: Intent,
        layout: Layout,
        metadata: Metadata,
        head: ObjectInfo | None = None,
    ) -> None:
        _confirm(file, content, intent)
        self._landing.confirm(file, intent.key)
        earlier, now = file.upload, trio.current_time()
        upload = await self._segments.upload_for(file, intent.key, layout)
        first = -(-head.size // layout.segment_size) if head else 0
        await self._segments.send_all(file, upload, layout, range(first, layout.segment_count))
        if intent.replaces is not None and not self._remote.traits.enforces_replaces:
            await self._rivals.wait_out(file, upload, NEVER if upload is earlier else now)
        intent = replace(intent, replaces=await self._landing.look(file, intent.key, None))
        _confirm(file, content, intent)
        if file.upload is not upload:
            raise Superseded
        assert upload.id
        with self._segments.expiry(file, upload):
            async with self._landing.calling(file, intent):
                if head and (appender := self._files.bases.appender):
                    seam = RangeSource(layout, head.size, layout.segment_range(first - 1)[1])
                    await seam.prepare(self._files.fetcher, head)
                    info = await appender.commit_append(
                        upload.key, upload.id, head, seam, metadata, intent.replaces
                    )
                else:
                    info = await self._remote.commit_upload(upload.key, upload.id, metadata, intent.replaces)
        self._landing.land(file, intent, info, committed=upload)

    async def abort(self, file: File) -> None:
        for upload in abortable(file):
            try:
                for upload_id in await self._ids_of(upload):
                    await self._remote.abort_upload(upload.key, upload_id)
            except AccountFrozen:
                raise
            except PermissionDenied:
                pass  # it cannot be done, and the upload expires by itself
            with self._files.changes.transaction(essential=True):
                self._files.changes.edit(file)
                file.retired = tuple(other for other in file.retired if other is not upload)

    async def _ids_of(self, upload: Upload) -> list[str]:
        if upload.id:
            return [upload.id]
        pending = await self._remote.pending_uploads(upload.key)
        return [found.upload_id for found in pending if found.metadata.get(TOKEN_KEY) == upload.token]


def _confirm(file: File, content: Content, intent: Intent) -> None:
    """The state that is being sent must not have been given up."""
    if file.content is not content or not content.finished or content.finished.last < intent.last:
        raise Superseded
