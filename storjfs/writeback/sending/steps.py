"""Which code carries out which step."""

import trio

from storjfs.remote.base import Remote
from storjfs.remote.errors import ObjectNotFound, PermissionDenied, QuotaExceeded, Rejected, Unreadable
from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.planning.planner import Planner, Step
from storjfs.writeback.planning.timing import Timing
from storjfs.writeback.sending.copies import Copies
from storjfs.writeback.sending.deletes import Deletes
from storjfs.writeback.sending.folders import FolderSteps
from storjfs.writeback.sending.landing import Landing, Replan, Superseded
from storjfs.writeback.sending.links import LinkSteps
from storjfs.writeback.sending.losses import Losses
from storjfs.writeback.sending.moves import Moves
from storjfs.writeback.sending.segments import Segments
from storjfs.writeback.sending.uploads import Uploads
from storjfs.writeback.sending.whole_folders import WholeFolders
from storjfs.writeback.spool.logs import DamagedLog
from storjfs.writeback.tree.nodes import File, Folder, Node

BASE_IS_GONE = (
    "the version that was edited here was replaced elsewhere before the rest of it was "
    "fetched; save the edits with `storjfs rescue`, then delete the file"
)


class Steps:
    def __init__(
        self, remote: Remote, files: Files, planner: Planner, timing: Timing, activity: Activity
    ) -> None:
        self._files = files
        self._timing = timing
        self._landing = Landing(remote, files, planner, timing.late_seconds)
        self._segments = Segments(remote, files, activity, timing.late_seconds)
        self._uploads = Uploads(remote, files, planner, self._landing, self._segments)
        losses = Losses(files)
        self._moves = Moves(remote, files, self._landing, losses)
        self._links = LinkSteps(remote, files, self._landing, losses)
        self.copies = Copies(remote, files, self._landing)
        self._folders = FolderSteps(files, self._landing)
        self._whole_folders = WholeFolders(remote, files, self._landing)
        self.delete = Deletes(remote, files, timing.late_seconds).delete

    async def run(self, step: Step, node: Node, since: float) -> None:
        """`since`: how fresh a look at the bucket must be. Raises `Replan` if the step was not completed."""
        try:
            if isinstance(node, File) and step in (Step.UPLOAD, Step.UPDATE):
                await self._prepare(node, since)
            await self._run(step, node, since)
        except (PermissionDenied, QuotaExceeded, Rejected):
            if not (isinstance(node, File) and self._folders.give_up_bookkeeping(node)):
                raise

    async def _prepare(self, file: File, since: float) -> None:
        planned = (file.place, file.stored, file.content)
        await self._links.gather(file, since)
        if file.link or file.optional:
            await self._folders.spare_empty_root(file)
        if planned != (file.place, file.stored, file.content) or (file.content and not file.content.finished):
            raise Superseded

    async def _run(self, step: Step, node: Node, since: float) -> None:
        match step, node:
            case Step.FOLLOW_MOVE, Folder():
                await self._whole_folders.try_move(node, since)
                await self._folders.follow_move(node, since)
            case Step.REVIEW, Folder():
                await self._folders.review(node)
            case Step.CONCLUDE | Step.SALVAGE | Step.KEEP_GROWTH, File():
                await self._settle(step, node)
            case Step.STREAM | Step.UPLOAD, File():
                await self._send_content(step, node, since)
            case Step.RESOLVE, File():
                await self._landing.resolve(node)
            case Step.ABORT, File():
                await self._uploads.abort(node)
            case Step.MOVE, File():
                await self._moves.move(node, since)
            case Step.LINK, File():
                await self._links.copy(node, since)
            case Step.RECORD, File():
                await self._links.record(node)
            case Step.SET_ASIDE, File():
                await self._moves.set_aside(node, since)
            case Step.UPDATE, File():
                await self._moves.update(node, since)
            case _:
                raise AssertionError(f"{step} is not for this node")

    async def _settle(self, step: Step, file: File) -> None:
        settling = self._files.settling
        if step is Step.KEEP_GROWTH:
            await settling.flush_spool(file)
        with self._files.changes.transaction(essential=True):
            if step is Step.CONCLUDE:
                settling.conclude(file)
            elif step is Step.SALVAGE:
                settling.salvage(file)
            elif not file.opens.failure:
                settling.keep_growth(file)
        if file.grown_at is not None:  # the kernel still owes a page
            file.grown_at = trio.current_time()

    async def _send_content(self, step: Step, file: File, since: float) -> None:
        content = file.content
        try:
            if step is Step.STREAM:
                await self._segments.stream(file)
            else:
                await self._uploads.upload(file, since)
                self._timing.note_published(file, trio.current_time())
                await self._links.catch_up(file)
        except ObjectNotFound as error:
            raise Unreadable(BASE_IS_GONE) from error
        except DamagedLog:
            if file.content is content:
                with self._files.changes.transaction(essential=True):
                    self._files.settling.salvage(file)
            raise Replan from None
