"""Looks up many keys by listing past them, with no metadata. Keys that lie close together share a request."""

import bisect
import os
from collections.abc import Sequence

from storjfs.remote.storj.batching import for_each
from storjfs.remote.storj.catalog import Catalog, just_before
from storjfs.remote.storj.options import MAX_PAGE_ITEMS
from storjfs.wire.pb import metainfo_pb2 as pb

_ITEMS_PER_KEY = 16  # that a page may hold, for each key that it is expected to settle
_LANES = 16


class Sweep:
    """Only a listing of versions names them as the satellite does. It suits a bucket without history."""

    def __init__(self, catalog: Catalog, encrypted_keys: Sequence[bytes], *, versions: bool) -> None:
        self.found: dict[bytes, pb.ObjectListItem] = {}
        self._catalog = catalog
        self._versions = versions
        self._prefix = os.path.commonprefix([key[:-1] for key in encrypted_keys]) or b""  # noqa: RUF071
        self._names = {key[len(self._prefix) :] for key in encrypted_keys}

    async def run(self) -> None:
        if not (names := sorted(self._names)):
            return
        settled = await self._page(self._request(), names, len(names))
        # What one page did not reach is scattered, or lies among many other keys.
        size = max(1, -(-(len(names) - settled) // _LANES))
        await for_each(self._walk, [names[at : at + size] for at in range(settled, len(names), size)], _LANES)

    async def _walk(self, names: Sequence[bytes]) -> None:
        request, expected = self._request(), 1
        while names:
            settled = await self._page(request, names, expected)
            names, expected = names[settled:], 2 * settled or 2 * expected

    def _request(self) -> pb.ListObjectsRequest:
        return pb.ListObjectsRequest(
            encrypted_prefix=self._prefix,
            arbitrary_prefix=True,
            recursive=True,
            include_all_versions=self._versions,
        )

    async def _page(self, request: pb.ListObjectsRequest, names: Sequence[bytes], expected: int) -> int:
        """Gives how many of the names it has passed, and moves the request's cursor on."""
        if (start := just_before(names[0])) > request.encrypted_cursor:
            request.encrypted_cursor, request.version_cursor = start, b""
        request.limit = min(MAX_PAGE_ITEMS, _ITEMS_PER_KEY * min(expected, len(names)) + 1)
        page = await self._catalog.list_items(request, with_metadata=False)
        for item in page.items:
            if item.encrypted_object_key in self._names:
                self.found.setdefault(self._prefix + item.encrypted_object_key, item)
        if not page.more:
            return len(names)
        request.encrypted_cursor = page.items[-1].encrypted_object_key
        request.version_cursor = page.items[-1].object_version
        return bisect.bisect_right(names, request.encrypted_cursor)
