"""A project's buckets."""

import enum
from dataclasses import dataclass

import trio

from storjfs.remote.errors import BucketNotFound, Unavailable
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.remote.storj.refusals import AlreadyExists, UnknownCall
from storjfs.remote.storj.satellite import Satellite
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.signed import time_ns

VERSIONING_CACHE_SECONDS = 30


class Versioning(enum.Enum):
    UNSUPPORTED = 0
    OFF = 1  # never enabled
    ENABLED = 2
    SUSPENDED = 3


@dataclass(frozen=True, slots=True)
class Bucket:
    name: str
    created_ns: int


class Buckets:
    def __init__(self, satellite: Satellite) -> None:
        self._satellite = satellite
        self._history: dict[bytes, tuple[bool, float]] = {}  # with the time it was asked for
        self._asking = trio.Lock()

    async def create_bucket(self, name: str) -> bool:
        """False if it exists already."""
        try:
            await self._satellite.call(pb.CreateBucketRequest(name=_encode(name)), pb.CreateBucketResponse)
        except AlreadyExists:
            return False
        return True

    async def bucket_exists(self, name: str) -> bool:
        try:
            await self._satellite.call(
                pb.GetBucketRequest(name=_encode(name)), pb.GetBucketResponse, urgent=True
            )
        except BucketNotFound:
            return False
        return True

    async def list_buckets(self) -> list[Bucket]:
        buckets: list[Bucket] = []
        request = pb.ListBucketsRequest(direction=pb.AFTER, limit=MAX_PAGE_ITEMS)
        while True:
            page = await self._satellite.call(request, pb.ListBucketsResponse, urgent=True)
            for item in page.items:
                buckets.append(Bucket(item.name.decode(errors="replace"), time_ns(item, "created_at") or 0))
            if not page.more:
                return buckets
            if not page.items or page.items[-1].name <= request.cursor:
                raise Unavailable("the satellite's listing does not advance")
            request.cursor = page.items[-1].name

    async def delete_bucket(self, name: str, *, with_objects: bool = False) -> None:
        """A bucket that holds anything, pending uploads included, is `Rejected` without `with_objects`."""
        self._history.pop(_encode(name), None)
        request = pb.DeleteBucketRequest(name=_encode(name), delete_all=with_objects)
        await self._satellite.call(request, pb.DeleteBucketResponse)

    async def get_versioning(self, name: str) -> Versioning:
        return await self._versioning(_encode(name))

    async def set_versioning(self, name: str, enabled: bool) -> None:
        """Turning it off suspends it: the versions made so far stay."""
        request = pb.SetBucketVersioningRequest(name=_encode(name), versioning=enabled)
        await self._satellite.call(request, pb.SetBucketVersioningResponse)
        self._history.pop(request.name, None)

    def is_known_to_keep_history(self, name: bytes) -> bool:
        """Versioning that was once enabled can only be suspended."""
        return name in self._history and self._history[name][0]

    async def keeps_history(self, name: bytes, max_age: float = VERSIONING_CACHE_SECONDS) -> bool:
        """Whether a key may have older versions beneath its object, as of `max_age` seconds ago or later."""
        oldest = trio.current_time() - max_age
        async with self._asking:
            known = self._history.get(name)
            if known is None or known[1] <= oldest:
                asked = trio.current_time()
                keeps = await self._versioning(name) in (Versioning.ENABLED, Versioning.SUSPENDED)
                known = self._history[name] = keeps, asked
            return known[0]

    async def _versioning(self, name: bytes) -> Versioning:
        request = pb.GetBucketVersioningRequest(name=name)
        try:
            state = (
                await self._satellite.call(request, pb.GetBucketVersioningResponse, urgent=True)
            ).versioning
            return Versioning(state)
        except (UnknownCall, ValueError):
            return Versioning.UNSUPPORTED


def _encode(name: str) -> bytes:
    return name.encode(errors="surrogateescape")
