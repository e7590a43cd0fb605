"""Reads a file's present state."""

import trio

from storjfs.cache.reader import Stream
from storjfs.cache.sealing import Damaged
from storjfs.remote.errors import ObjectNotFound, UploadNotFound
from storjfs.writeback.spool.gather import Fetcher, is_remote, read_local
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.tree import Tree


class Reading:
    def __init__(self, tree: Tree, fetcher: Fetcher, timeout: float) -> None:
        self._tree = tree
        self._fetcher = fetcher
        self._timeout = timeout

    async def read(
        self, file: File, offset: int, length: int, stream: Stream | None = None
    ) -> bytes | memoryview:
        while True:
            base = file.base
            try:
                return await self._read(file, offset, min(length, file.size - offset), stream)
            except (ObjectNotFound, UploadNotFound):
                # We may have just moved or replaced it ourselves.
                with trio.move_on_after(self._timeout):
                    while file.base is base and file.intent:
                        await self._tree.store.changed.next().wait()
                if file.base is base:
                    self._distrust_listing(file)
                    raise

    async def _read(self, file: File, offset: int, length: int, stream: Stream | None) -> bytes | memoryview:
        if length <= 0:
            return b""
        if not file.content:
            assert file.base
            return await self._fetcher.reader.read(file.base, offset, length, stream)
        if file.content.damaged:
            raise Damaged("part of the file is missing from the state folder")
        out = memoryview(bytearray(length))
        pieces = list(file.content.layout.pieces(offset, offset + length))
        for piece in pieces:
            if not is_remote(piece):
                read_local(piece, out[piece.start - offset : piece.end - offset])
        await self._fetcher.fetch([p for p in pieces if is_remote(p)], file.base, out, offset, stream)
        return out

    def _distrust_listing(self, file: File) -> None:
        if (entry := file.entry) and (listing := self._tree.listing_of(entry.folder)):
            listing.distrusted_at = trio.current_time()
            self._tree.outdate(entry.folder, entry.slot)
