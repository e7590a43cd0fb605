"""Copying and renaming on the server."""

import contextlib
import math

import trio

from storjfs.remote.base import Metadata
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, PermissionDenied
from storjfs.remote.gcs import encoding, headers, posix
from storjfs.remote.gcs.bucket import CHANGED, GONE, Bucket, CannotMove
from storjfs.remote.gcs.records import Stamp, Stored, expected_generation, version_of

VERSIONING_CACHE_SECONDS = 30


class Copies:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._can_move = True
        self._is_versioned, self._ask_again_at = False, math.inf
        self._asking = trio.Lock()

    def mind_versioning(self) -> None:
        self._ask_again_at = -math.inf

    async def _keeps_versions(self) -> bool:
        async with self._asking:
            if trio.current_time() >= self._ask_again_at:
                try:
                    self._is_versioned = await self._bucket.keeps_versions()
                    self._ask_again_at = trio.current_time() + VERSIONING_CACHE_SECONDS
                except PermissionDenied:
                    self._ask_again_at = math.inf
            return self._is_versioned

    async def copy(
        self, name: str, stamp: Stamp, new_name: str, replaces: str | None
    ) -> tuple[Stored, Stored]:
        """The source and its copy."""
        source = await self._bucket.get(name, stamp.generation)
        if not source or source.stamp != stamp:
            raise ObjectNotFound(GONE)
        # Having seen the destination as expected, a twin that turns up there is our own copy.
        if version_of(target := await self._bucket.get(new_name)) != replaces:
            raise DestinationChanged(CHANGED)
        return source, await self._rewrite(
            source, new_name, replaces, await self._as(source, new_name, target)
        )

    async def _as(self, source: Stored, new_name: str, target: Stored | None) -> Metadata | None:
        """The metadata that the object should have under its new name. None if its own will do."""
        wanted: Metadata = headers.without(source.metadata) | headers.renamed(
            source.metadata, source.name, new_name
        )
        is_a_save = source.name != new_name and posix.TOKEN in source.metadata
        if is_a_save and (heir := encoding.inherited(wanted, target)) != wanted:
            wanted = await encoding.truthful(heir, encoding.chunks_of_objects(self._bucket, [source]))
        is_same = headers.to_fields(new_name, wanted) == headers.to_fields(source.name, source.metadata)
        return None if is_same else wanted

    async def _prepare_move(self, name: str, stamp: Stamp, new_name: str, replaces: str | None) -> None:
        """A move keeps the headers. They are set first, so that the new name never has wrong ones."""
        source = await self._bucket.get(name)
        target = await self._bucket.get(new_name) if replaces else None
        if not source or source.stamp != stamp or version_of(target) != replaces:
            return
        if (wanted := await self._as(source, new_name, target)) is not None:
            kind = {headers.TYPE: headers.to_fields(new_name, wanted)["contentType"]}
            with contextlib.suppress(DestinationChanged, PermissionDenied):  # the move matters more
                await self._bucket.replace_metadata(source, {**wanted, **kind})

    async def move(self, name: str, stamp: Stamp, new_name: str, replaces: str | None) -> Stored:
        if replaces or headers.type_for(name) != headers.type_for(new_name):
            with contextlib.suppress(ObjectNotFound):
                await self._prepare_move(name, stamp, new_name, replaces)
        unsupported = False
        if self._can_move and not await self._keeps_versions():
            try:
                return await self._bucket.move(
                    name, stamp.generation, new_name, expected_generation(replaces)
                )
            except CannotMove:
                unsupported = not name.endswith("/")  # a folder's marker may be a case of its own
            except (DestinationChanged, ObjectNotFound):
                pass  # the status tells neither which side failed, nor whether this move was done before
        moved = await self._move_in_steps(name, stamp, new_name, replaces)
        if unsupported:  # only now is it clear that the request itself was sound
            self._can_move = False
        return moved

    async def _move_in_steps(self, name: str, stamp: Stamp, new_name: str, replaces: str | None) -> Stored:
        """Does whichever of the rewrite and the delete is still to do."""
        source, target = await self._bucket.get(name), await self._bucket.get(new_name)
        untouched = version_of(target) == replaces
        if not source or source.stamp != stamp:
            if target and not untouched and target.stamp.same_content(stamp):
                return target
            raise ObjectNotFound(GONE)
        if name == new_name:
            return source
        if untouched:
            target = await self._rewrite(source, new_name, replaces)
        elif not target or not _are_twins(source, target):
            raise DestinationChanged(CHANGED)
        [error] = await self._bucket.delete([(name, stamp.generation)], erase=False)
        if error and not isinstance(error, DestinationChanged):  # a newer object of the old name stays
            raise error
        return target

    async def _rewrite(
        self, source: Stored, new_name: str, replaces: str | None, metadata: Metadata | None = None
    ) -> Stored:
        generation = expected_generation(replaces)
        with contextlib.suppress(DestinationChanged):
            return await self._bucket.rewrite(source, self._bucket, new_name, generation, metadata)
        target = await self._bucket.get(new_name)
        if target and target.version != replaces and _are_twins(source, target, metadata):
            return target
        raise DestinationChanged(CHANGED)


def _are_twins(source: Stored, target: Stored, metadata: Metadata | None = None) -> bool:
    return source.stamp.same_content(target.stamp) and target.says(metadata or source.metadata)
