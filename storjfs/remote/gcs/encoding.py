"""Which headers new content gets. `Content-Encoding: gzip` on anything else would fail every download."""

import logging
import zlib
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

import trio

from storjfs.remote.base import Metadata, Source
from storjfs.remote.gcs import headers
from storjfs.remote.gcs.bucket import Bucket
from storjfs.remote.gcs.content import slice_of
from storjfs.remote.gcs.metadata import SUSPENDED_ENCODING
from storjfs.remote.gcs.records import Stored

log = logging.getLogger(__name__)

GZIP = "gzip"
_STEP = 8 << 20
_FED_STEP = 8 << 10  # which inflates to 8 MiB at most

Chunks = AsyncGenerator[bytes, None]


def is_gzip(stored: Stored) -> bool:
    return stored.metadata.get(headers.ENCODING) == GZIP


def inherited(metadata: Metadata, replaced: Stored | None) -> Metadata:
    """Many programs save by renaming a new file over the old one, so that gets the old one's headers."""
    if not replaced or headers.of(metadata):
        return metadata
    theirs = headers.of(replaced.pairs)
    if theirs.get(headers.ENCODING, GZIP) != GZIP:  # nothing tells whether it holds for the new content
        del theirs[headers.ENCODING]
    return {**metadata, **theirs}


async def truthful(metadata: Metadata, content: Chunks) -> Metadata:
    """Reads the content only if it is said to be gzip."""
    async with aclosing(content):
        if metadata.get(headers.ENCODING) != GZIP or await _inflates(content):
            return metadata
    log.warning("a file that was gzip-encoded holds something else now, and is stored with no encoding")
    rest = {key: value for key, value in metadata.items() if key != headers.ENCODING}
    return rest | {SUSPENDED_ENCODING: GZIP}


async def chunks_of_source(source: Source) -> Chunks:
    for offset in range(0, source.size, _STEP):
        yield await trio.to_thread.run_sync(slice_of, source, offset, _STEP)


async def chunks_of_objects(bucket: Bucket, objects: Sequence[Stored]) -> Chunks:
    for stored in objects:
        generation, size, _ = stored.stamp
        for offset in range(0, size, _STEP):
            yield bytes((await bucket.read(stored.name, generation, offset, min(_STEP, size - offset))).data)


class _Inflater:
    """Goes through gzip members, and keeps nothing of them."""

    def __init__(self) -> None:
        self.member = zlib.decompressobj(wbits=31)

    def feed(self, data: bytes) -> None:
        for at in range(0, len(data), _FED_STEP):
            rest = data[at : at + _FED_STEP]
            while rest:
                if self.member.eof:
                    self.member = zlib.decompressobj(wbits=31)
                self.member.decompress(rest)
                rest = self.member.unused_data


async def _inflates(content: Chunks) -> bool:
    inflater = _Inflater()
    try:
        async for chunk in content:
            await trio.to_thread.run_sync(inflater.feed, chunk)
    except zlib.error:
        return False
    return inflater.member.eof
