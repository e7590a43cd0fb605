"""Order limits asked for ahead of need, so that a reader who jumps about waits for one round trip, not two.

A limit names a piece and an amount, but no offset. So one for a short range serves any such range of its
segment, once.
"""

import contextlib
from collections.abc import Awaitable, Callable

import trio
from cachetools import TTLCache

from storjfs.crypto.content import BLOCK_SIZE
from storjfs.remote.errors import RemoteError
from storjfs.wire.pb.metainfo_pb2 import DownloadObjectResponse

MAX_PEEK_SIZE = 256 * 1024

_JUMPING_AFTER = 3  # peeks into one object; a look at its two ends, or the start of a scan, takes fewer
_KEPT = 128
_KEPT_SECONDS = 60

_Object = tuple[bytes, str]  # key and version


class Peeks:
    def __init__(
        self, nursery: trio.Nursery, ask: Callable[[bytes, str, int, int], Awaitable[DownloadObjectResponse]]
    ) -> None:
        self._nursery = nursery
        self._ask = ask
        self._counts: TTLCache[_Object, int] = TTLCache(_KEPT, _KEPT_SECONDS)
        self._spares: TTLCache[tuple[_Object, range], DownloadObjectResponse] = TTLCache(_KEPT, _KEPT_SECONDS)

    async def limits_for(self, key: bytes, version: str, offset: int, length: int) -> DownloadObjectResponse:
        object_ = key, version
        found = self._take(object_, offset, length) or await self._ask(key, version, offset, length)
        self._counts[object_] = count = self._counts.get(object_, 0) + 1
        if count >= _JUMPING_AFTER and found.segment_download and found.segment_download[0].addressed_limits:
            self._nursery.start_soon(self._stock, object_, _span(found), _with_margin(found, length))
        return found

    def _take(self, object_: _Object, offset: int, length: int) -> DownloadObjectResponse | None:
        for owner, span in list(self._spares):
            if owner == object_ and offset in span and offset + length <= span.stop:
                spare = self._spares.pop((owner, span), None)
                return spare if spare and _covers(spare, length) else None
        return None

    async def _stock(self, object_: _Object, span: range, length: int) -> None:
        if length <= len(span):
            with contextlib.suppress(RemoteError):  # the next read finds out for itself
                spare = await self._ask(*object_, span.start, length)
                if spare.segment_download:
                    self._spares[object_, _span(spare)] = spare


def _span(found: DownloadObjectResponse) -> range:
    segment = found.segment_download[0]
    return range(segment.plain_offset, segment.plain_offset + segment.plain_size)


def _with_margin(found: DownloadObjectResponse, length: int) -> int:
    """At most what a range of that length comes to, once encrypted and widened to blocks and stripes."""
    scheme = found.segment_download[0].redundancy_scheme
    block = found.object.encryption_parameters.block_size or BLOCK_SIZE
    return length + length // 8 + 2 * (block + scheme.min_req * scheme.erasure_share_size)


def _covers(spare: DownloadObjectResponse, length: int) -> bool:
    segment = spare.segment_download[0]
    allowed = min(
        (each.limit.limit for each in segment.addressed_limits if each.HasField("limit")), default=0
    )
    return allowed * segment.redundancy_scheme.min_req >= _with_margin(spare, length)
