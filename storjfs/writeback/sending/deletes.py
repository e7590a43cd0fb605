"""Deletes the objects of removed files in bulk, but not those that somebody has replaced."""

from collections import Counter
from collections.abc import Sequence

import trio

from storjfs.cache.listing import NEVER, folders_above, split
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, RemoteError, Unavailable
from storjfs.writeback.files.files import Files
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import Call, File, Intent

PARALLEL_CHECKS = 16


class Deletes:
    def __init__(self, remote: Remote, files: Files, late_seconds: float) -> None:
        self._remote = remote
        self._tree = files.tree
        self._changes = files.changes
        self._blocks = files.reader.blocks
        self._late_seconds = late_seconds

    async def delete(self, batch: Sequence[File], since: float) -> dict[File, RemoteError]:
        """Returns the failures."""
        failures: dict[File, RemoteError] = {}
        seen = await self._look(batch, since, failures)
        doomed: dict[File, ObjectInfo] = {}
        with self._changes.transaction(essential=True):
            for file in batch:
                if file not in seen or not (stored := file.stored):
                    continue
                if (current := seen[file]) and current.version == stored.version:
                    self._changes.set_intent(file, Intent(Call.DELETE, stored.key))
                    file.doubted, file.late_until, doomed[file] = False, NEVER, stored
                else:
                    self._let_go(file, stored, was_changed=current is not None)
        if doomed:
            await self._tree.store.journal.durable()
            failures |= await self._call(doomed)
        return failures

    async def _look(
        self, batch: Sequence[File], since: float, failures: dict[File, RemoteError]
    ) -> dict[File, ObjectInfo | None]:
        if self._remote.traits.checks_deletes:
            return {file: file.stored for file in batch}
        by_folder: dict[bytes, dict[File, bytes]] = {}
        for file in batch:
            if file.stored:
                by_folder.setdefault(split(file.stored.key)[0], {})[file] = file.stored.key
        self._expect_walks(list(by_folder))
        seen: dict[File, ObjectInfo | None] = {}
        limiter = trio.CapacityLimiter(PARALLEL_CHECKS)

        async def check(members: dict[File, bytes]) -> None:
            try:
                async with limiter:
                    for file, key in members.items():
                        seen[file] = await self._tree.listings.check(key, since, sharing=len(members))
                        if seen[file] is None:  # perhaps by our own call, whose reply was lost
                            self._tree.listings.catalog.note_gone(key)
            except RemoteError as error:
                failures.update((file, error) for file in members if file not in seen)

        async with trio.open_nursery() as nursery:
            for members in by_folder.values():
                nursery.start_soon(check, members)
        return seen

    def _expect_walks(self, folders: list[bytes]) -> None:
        """One recursive listing checks a whole removed tree."""
        removed = ((folder, self._tree.nearest(folder)[1]) for folder in folders)
        roots = Counter(folder[: -len(rest)] + folders_above(rest)[0] for folder, rest in removed if rest)
        for root, count in roots.items():
            if count > 1:
                self._tree.listings.expect_walk(root)

    async def _call(self, doomed: dict[File, ObjectInfo]) -> dict[File, RemoteError]:
        results: Sequence[RemoteError | None]
        try:
            results = await self._remote.delete_many([(info.key, info.version) for info in doomed.values()])
        except RemoteError as error:
            results = [error] * len(doomed)
        failures = {}
        for (file, stored), result in zip(doomed.items(), results, strict=True):
            if result is None:
                self._tree.listings.catalog.note_gone(stored.key)
                self._blocks.drop(stored)
            elif isinstance(result, DestinationChanged):
                self._tree.listings.catalog.get(split(stored.key)[0]).distrusted_at = trio.current_time()
            else:
                failures[file] = result
                if isinstance(result, Unavailable):
                    file.late_until = trio.current_time() + self._late_seconds
        with self._changes.transaction(essential=True):
            for (file, stored), result in zip(doomed.items(), results, strict=True):
                if not isinstance(result, Unavailable):
                    self._changes.set_intent(file, None)
                if file not in failures:
                    self._let_go(file, stored, was_changed=result is not None)
        return failures

    def _let_go(self, file: File, stored: ObjectInfo, *, was_changed: bool) -> None:
        if was_changed and split(stored.key)[1] not in MARKER_SLOTS:
            self._changes.conflicts.note(
                stored.key, "deleted or renamed here, but changed elsewhere; their version was kept"
            )
        self._changes.set_stored(file, None)
