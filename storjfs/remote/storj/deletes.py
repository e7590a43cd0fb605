"""Deleting in bulk.

Naming a version makes a delete conditional, which spares what another client has just written. In a bucket
that keeps history it would erase that version and revive the one before, so there the key is only
looked at first.
"""

from collections.abc import Iterator, Mapping, Sequence

import trio

from storjfs.remote.errors import DestinationChanged, PermissionDenied, RemoteError, Unavailable
from storjfs.remote.storj import records
from storjfs.remote.storj.batching import Batcher, for_each
from storjfs.remote.storj.catalog import Catalog
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.remote.storj.refusals import locked
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.sweep import Sweep
from storjfs.wire.pb import metainfo_pb2 as pb

_MAX_KEY_BYTES = 2 << 20  # in one request, and so in its answer
_TRIES = 3
_VERSIONING_TRUSTED_SECONDS = 1

_Item = pb.DeleteObjectsResponseItem
_Doomed = tuple[bytes, str]  # an encrypted key, and its version as callers know it
_Target = tuple[bytes, bytes]  # an encrypted key, and the satellite's name for a version or else nothing


class Deleter:
    def __init__(self, satellite: Satellite, catalog: Catalog, nursery: trio.Nursery) -> None:
        self._satellite = satellite
        self._catalog = catalog
        self._singles = Batcher(nursery, self._delete_latest, lanes=1, max_items=MAX_PAGE_ITEMS)

    async def delete(self, encrypted_key: bytes) -> None:
        """Unconditional. Shares a request with concurrent calls, which the rate limit counts as one."""
        if error := await self._singles.submit(encrypted_key):
            raise error

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> list[RemoteError | None]:
        doomed = [(self._catalog.names.locate(key).encrypted_path, version) for key, version in objects]
        named = {
            each: self._catalog.sighted_version(*given) for each, given in zip(doomed, objects, strict=True)
        }
        results: dict[_Doomed, RemoteError | None] = {}
        failure: RemoteError = Unavailable("another client keeps moving the object")
        try:
            for _ in range(_TRIES):
                if named:
                    await self._try_deleting(named, results)
                named = {each: b"" for each in named if each not in results}
        except RemoteError as error:
            failure = error
        return [results.get(each, failure) for each in doomed]

    async def erase(self, targets: Sequence[_Target]) -> list[RemoteError | None]:
        """Take these versions out of their keys' history."""
        statuses: dict[_Target, int] = {}
        for chunk in _chunks(list(targets)):
            statuses |= await self._send(chunk)
        return [_outcome(statuses[target]) for target in targets]

    async def _try_deleting(
        self, named: Mapping[_Doomed, bytes], results: dict[_Doomed, RemoteError | None]
    ) -> None:
        """Gives no result for a named version that was not found: its key needs another look."""
        try:
            found, by_version = await self._look(named)
        except PermissionDenied:
            if self._catalog.names.may_list:
                raise
            results |= zip(named, await self._delete_latest([key for key, _ in named]), strict=True)
            return
        targets: dict[_Target, _Doomed] = {}
        for (key, version), name in named.items():
            if name and by_version:
                targets[key, name] = key, version
            elif key not in found:
                results[key, version] = None
            elif records.version_of(found[key]) == version:
                targets[key, found[key].object_version if by_version else b""] = key, version
            else:
                results[key, version] = DestinationChanged("another client has replaced the object")
        for chunk in _chunks(list(targets)):
            for target, status in (await self._send(chunk)).items():
                if status != _Item.NOT_FOUND or not by_version:
                    results[targets[target]] = _outcome(status)

    async def _look(self, named: Mapping[_Doomed, bytes]) -> tuple[dict[bytes, pb.ObjectListItem], bool]:
        """What the keys hold, and whether versions may be named. If so, it skips those that have a name."""
        catalog = self._catalog

        async def ask() -> None:
            await catalog.keeps_history(max_age=0)

        if not catalog.is_known_to_keep_history:
            sweep = Sweep(catalog, [key for (key, _), name in named.items() if not name], versions=True)
            await for_each(lambda step: step(), [sweep.run, ask], 2)
            if not await catalog.keeps_history(max_age=_VERSIONING_TRUSTED_SECONDS):
                return sweep.found, True
        sweep = Sweep(catalog, [key for key, _ in named], versions=False)
        await sweep.run()
        return sweep.found, False

    async def _delete_latest(self, keys: Sequence[bytes]) -> list[RemoteError | None]:
        results: dict[bytes, RemoteError | None] = {}
        try:
            for chunk in _chunks([(key, b"") for key in dict.fromkeys(keys)]):
                results |= {key: _outcome(status) for (key, _), status in (await self._send(chunk)).items()}
        except RemoteError as error:
            results = dict.fromkeys(keys, error) | results
        return [results[key] for key in keys]

    async def _send(self, targets: Sequence[_Target]) -> dict[_Target, int]:
        items = [pb.DeleteObjectsRequestItem(encrypted_object_key=k, object_version=v) for k, v in targets]
        request = pb.DeleteObjectsRequest(bucket=self._catalog.names.bucket, items=items)
        response = await self._satellite.call(request, pb.DeleteObjectsResponse)
        said = {(i.encrypted_object_key, i.requested_object_version): i.status for i in response.items}
        return {target: said.get(target, _Item.INTERNAL_ERROR) for target in targets}


def _chunks(targets: list[_Target]) -> Iterator[list[_Target]]:
    longest = max((len(key) for key, _ in targets), default=1)
    size = min(MAX_PAGE_ITEMS, max(1, _MAX_KEY_BYTES // longest))
    for start in range(0, len(targets), size):
        yield targets[start : start + size]


def _outcome(status: int) -> RemoteError | None:
    match status:
        case _Item.OK | _Item.NOT_FOUND:
            return None
        case _Item.UNAUTHORIZED:
            return PermissionDenied(
                "the access grant gives no permission to delete here, or has expired or been revoked"
            )
        case _Item.LOCKED:
            return locked()
    return Unavailable("the satellite failed to delete the object")
