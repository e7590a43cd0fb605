"""Deleting in bulk. No version is ever named: that would erase it, and revive the one before."""

from collections.abc import Iterator, Sequence

import trio

from storjfs.remote.errors import PermissionDenied, Rejected, RemoteError, Unavailable
from storjfs.remote.storj.batching import Batcher
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.remote.storj.satellite import Satellite
from storjfs.wire.pb import metainfo_pb2 as pb

_MAX_KEY_BYTES = 2 << 20  # in one request, and so in its answer

_Item = pb.DeleteObjectsResponseItem


class Deleter:
    """Takes encrypted keys."""

    def __init__(self, satellite: Satellite, bucket: bytes, nursery: trio.Nursery) -> None:
        self._satellite = satellite
        self._bucket = bucket
        self._singles = Batcher(nursery, self.delete_many, lanes=1, max_items=MAX_PAGE_ITEMS)

    async def delete(self, key: bytes) -> None:
        """Shares a request with concurrent calls: to the rate limit, a thousand keys count as one."""
        if error := await self._singles.submit(key):
            raise error

    async def delete_many(self, keys: Sequence[bytes]) -> list[RemoteError | None]:
        results: dict[bytes, RemoteError | None] = {}
        failure: RemoteError = Unavailable("the satellite did not say whether it deleted the object")
        try:
            for chunk in _chunks(list(dict.fromkeys(keys))):
                items = [pb.DeleteObjectsRequestItem(encrypted_object_key=key) for key in chunk]
                request = pb.DeleteObjectsRequest(bucket=self._bucket, items=items)
                response = await self._satellite.call(request, pb.DeleteObjectsResponse)
                results |= {item.encrypted_object_key: _outcome(item) for item in response.items}
        except RemoteError as error:
            failure = error
        return [results.get(key, failure) for key in keys]


def _chunks(keys: list[bytes]) -> Iterator[list[bytes]]:
    size = min(MAX_PAGE_ITEMS, max(1, _MAX_KEY_BYTES // max(map(len, keys), default=1)))
    for start in range(0, len(keys), size):
        yield keys[start : start + size]


def _outcome(item: _Item) -> RemoteError | None:
    match item.status:
        case _Item.OK | _Item.NOT_FOUND:
            return None
        case _Item.UNAUTHORIZED:
            return PermissionDenied("the access grant gives no permission to delete here")
        case _Item.LOCKED:
            return Rejected("the object is under a retention lock or a legal hold")
    return Unavailable("the satellite failed to delete the object")
