"""Copying and renaming on the server."""

import contextlib

from storjfs.remote.errors import DestinationChanged, ObjectNotFound
from storjfs.remote.gcs.bucket import CHANGED, GONE, Bucket, CannotMove
from storjfs.remote.gcs.records import Stamp, Stored, expected_generation, version_of


class Copies:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._can_move = True

    async def copy(self, name: str, stamp: Stamp, new_name: str, replaces: str | None) -> Stored:
        source = await self._bucket.get(name, stamp.generation)
        if not source or source.stamp != stamp:
            raise ObjectNotFound(GONE)
        # Having seen the destination as expected, a twin that turns up there is our own copy.
        if version_of(await self._bucket.get(new_name)) != replaces:
            raise DestinationChanged(CHANGED)
        return await self._rewrite(source, new_name, replaces)

    async def move(self, name: str, stamp: Stamp, new_name: str, replaces: str | None) -> Stored:
        unsupported = False
        if self._can_move:
            try:
                return await self._bucket.move(
                    name, stamp.generation, new_name, expected_generation(replaces)
                )
            except CannotMove:
                unsupported = True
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

    async def _rewrite(self, source: Stored, new_name: str, replaces: str | None) -> Stored:
        with contextlib.suppress(DestinationChanged):
            return await self._bucket.rewrite(source, self._bucket, new_name, expected_generation(replaces))
        target = await self._bucket.get(new_name)
        if target and target.version != replaces and _are_twins(source, target):
            return target
        raise DestinationChanged(CHANGED)


def _are_twins(source: Stored, target: Stored) -> bool:
    return source.stamp.same_content(target.stamp) and source.metadata == target.metadata
