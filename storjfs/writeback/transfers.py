"""Carries out the steps that `plan` names."""

import secrets
from collections import Counter
from collections.abc import Sequence

import trio

from storjfs.cache.listing import split
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, QuotaExceeded, RemoteError, Unreadable
from storjfs.writeback.activity import Activity
from storjfs.writeback.files import Files
from storjfs.writeback.folders import adopt, review
from storjfs.writeback.landing import Landing, Replan
from storjfs.writeback.nodes import (
    FORMAT,
    FORMAT_KEY,
    MARKER_SLOTS,
    SPARE_PREFIX,
    Call,
    File,
    Folder,
    Intent,
    Node,
)
from storjfs.writeback.plan import Step
from storjfs.writeback.rescue import Rescue
from storjfs.writeback.tree import Tree
from storjfs.writeback.uploads import Uploads

WORTH_CACHING = 4 << 20  # an open file of this size is kept in the cache rather than under a spare key
PARALLEL_CHECKS = 16


class Transfers:
    def __init__(self, remote: Remote, tree: Tree, files: Files, rescue: Rescue, activity: Activity) -> None:
        self.activity = activity
        self.remote = remote
        self.tree = tree
        self.files = files
        self._rescue = rescue
        self._landing = Landing(remote, tree, files, rescue)
        self._uploads = Uploads(remote, tree, files, self._landing, activity)

    async def run(self, step: Step, node: Node, since: float) -> None:
        """`since`: how fresh a look at the bucket must be. Raises `Replan` if the step was not completed."""
        if isinstance(node, Folder):
            await (adopt if step is Step.ADOPT else review)(self.files, node, since)
            return
        assert isinstance(node, File)
        try:
            await self._run_for_file(step, node, since)
        except DestinationChanged:
            await self._landing.resolve(node)  # it may be our own earlier attempt that is in the way
            raise Replan from None
        except Damaged:
            if node.parent:
                self._rescue.set_aside(node, "part of it is damaged in the state folder")
            raise Replan from None
        finally:
            if node.intent and not node.intent.attempted:
                self.tree.set_intent(node, None)

    async def _run_for_file(self, step: Step, file: File, since: float) -> None:
        match step:
            case Step.RESOLVE:
                await self._landing.resolve(file)
            case Step.ABORT:
                await self._uploads.abort(file)
            case Step.STREAM | Step.UPLOAD:
                try:
                    await (
                        self._uploads.stream(file)
                        if step is Step.STREAM
                        else self._uploads.upload(file, since)
                    )
                except ObjectNotFound as error:
                    raise Unreadable(
                        "the version that was edited here was replaced elsewhere before the rest of it was "
                        "fetched; save the edits with `storjfs rescue`, then delete the file"
                    ) from error
            case Step.MOVE:
                await self._relocate(file, file.key, since)
            case Step.SET_ASIDE:
                await self._set_aside(file, since)
            case Step.UPDATE:
                await self._update(file, since)

    async def _set_aside(self, file: File, since: float) -> None:
        assert file.stored
        cheap = file.stored.size <= WORTH_CACHING or self.files.reader.is_cached(file.stored)
        if not file.parent and cheap and (await self.files.keep_base(file) or not file.handles):
            return
        await self._relocate(file, SPARE_PREFIX + secrets.token_hex(8).encode(), since)

    async def _relocate(self, file: File, key: bytes, since: float) -> None:
        intent = Intent(Call.MOVE, key)
        self.tree.set_intent(file, intent)
        await self._landing.look(file, intent, since)
        if not (source := file.stored):
            raise Replan
        try:
            self._landing.land(file, intent, await self._move_or_copy(file, intent, source))
        except ObjectNotFound:
            await self._landing.resolve(file)
            if file.stored is source:
                self._lose_source(file)

    async def _move_or_copy(self, file: File, intent: Intent, source: ObjectInfo) -> ObjectInfo:
        # Where another file is to take the old name, a copy keeps that name from ever being missing.
        if self.tree.file_wanting(source.key) not in (None, file):
            intent.call = Call.COPY
            await self._landing.attempt(file, intent)
            try:
                return await self.remote.copy(source.key, source.version, intent.key, intent.replaces)
            except QuotaExceeded:
                intent.call = Call.MOVE
        await self._landing.attempt(file, intent)
        return await self.remote.move(source.key, source.version, intent.key, intent.replaces)

    def _lose_source(self, file: File) -> None:
        assert file.stored
        key = file.stored.key
        self.tree.listings.catalog.get(split(key)[0]).distrusted_at = trio.current_time()
        self.tree.set_stored(file, None)
        if not (folder := file.parent) or file.content:
            return
        if key != file.key and self.files.take_over_base(file):
            self.tree.note_conflict(
                key, "replaced or deleted elsewhere; the version that we renamed was kept"
            )
            return
        self.files.withdraw(file, revive=True)
        if file.slot in MARKER_SLOTS:
            self.tree.ask_review(folder)
        else:
            self.tree.note_conflict(
                key, "replaced or deleted elsewhere before our rename or attribute change"
            )

    async def _update(self, file: File, since: float) -> None:
        assert file.stored
        current = await self.tree.listings.check(file.stored.key, since)
        if not file.stored:
            raise Replan
        if not current or current.version != file.stored.version:
            self._lose_source(file)
            return
        self._landing.absorb(file, current)
        if file.content or file.metadata == current.metadata:
            return
        file.metadata = {**file.metadata, FORMAT_KEY: FORMAT}
        try:
            info = await self.remote.set_metadata(current.key, current.version, file.metadata)
        except ObjectNotFound:
            self._lose_source(file)
            return
        self.tree.listings.catalog.note_stored(info)
        self.tree.set_stored(file, info)

    async def delete(self, batch: Sequence[tuple[File, float]]) -> dict[File, RemoteError]:
        """Delete the objects of removed files, but not those that somebody has replaced. Returns failures."""
        failures: dict[File, RemoteError] = {}
        doomed: dict[File, ObjectInfo] = {}
        by_folder: dict[bytes, list[tuple[File, ObjectInfo]]] = {}
        for file, _ in batch:
            assert file.stored
            by_folder.setdefault(split(file.stored.key)[0], []).append((file, file.stored))
        since = max(since for _, since in batch)
        self._expect_walks(by_folder)
        limiter = trio.CapacityLimiter(PARALLEL_CHECKS)

        async def check(members: list[tuple[File, ObjectInfo]]) -> None:
            try:
                async with limiter:
                    for file, stored in members:
                        current = await self.tree.listings.check(stored.key, since, sharing=len(members))
                        if current and current.version == stored.version:
                            doomed[file] = stored
                            continue
                        if current is None:  # perhaps by our own call, whose reply was lost
                            self.tree.listings.catalog.note_gone(stored.key)
                        self._spare(file, changed=current is not None)
            except RemoteError as error:
                failures.update((file, error) for file, _ in members)

        async with trio.open_nursery() as nursery:
            for members in by_folder.values():
                nursery.start_soon(check, members)
        await self.tree.journal.durable()
        doomed = {file: stored for file, stored in doomed.items() if not file.parent}
        results = (
            await self.remote.delete_many([(o.key, o.version) for o in doomed.values()]) if doomed else []
        )
        for (file, stored), error in zip(doomed.items(), results, strict=True):
            if error is None:
                self.tree.listings.catalog.note_gone(stored.key)
                self.files.reader.blocks.drop(stored)
                self._spare(file, changed=False)
            elif isinstance(error, DestinationChanged):
                self._spare(file, changed=True)
            else:
                failures[file] = error
        return failures

    def _expect_walks(self, folders: dict[bytes, list[tuple[File, ObjectInfo]]]) -> None:
        """One recursive listing checks a whole removed tree."""
        roots = Counter(
            next(
                (folder[:end] for end in range(1, len(folder) + 1) if folder[:end] in self.tree.vacated), None
            )
            for folder in folders
        )
        for root, count in roots.items():
            if root and count > 1:
                self.tree.listings.expect_walk(root)

    def _spare(self, file: File, *, changed: bool) -> None:
        if changed and file.stored and split(file.stored.key)[1] not in MARKER_SLOTS:
            self.tree.note_conflict(
                file.stored.key, "deleted here but changed elsewhere; their version was kept"
            )
        self.tree.set_stored(file, None)
