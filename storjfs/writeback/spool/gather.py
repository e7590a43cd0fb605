"""The bytes of one layout, gathered from the spool, the base object and pending uploads."""

from dataclasses import dataclass

from storjfs.cache.blocks import BLOCK_SIZE, BlockCache
from storjfs.cache.reader import Reader, Stream
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import Unreadable
from storjfs.remote.progress import Watched
from storjfs.writeback.spool.layout import Gap, Layout, Piece
from storjfs.writeback.spool.logs import Record, Upload

_ZEROS = memoryview(bytes(1 << 20))
_FETCH_SIZE = 16 << 20
_COPY_SIZE = 4 << 20


def _evicted_to(piece: Piece) -> Upload | None:
    return piece.origin.log.evicted_to if isinstance(piece.origin, Record) else None


def _share_a_range(one: Piece, other: Piece) -> bool:
    """A segment in an upload may be shorter than it is now, so no range bridges a gap at its end."""
    upload = _evicted_to(one)
    if upload is not _evicted_to(other):
        return False
    return upload is None or one.start // upload.segment_size == other.start // upload.segment_size


def is_remote(piece: Piece) -> bool:
    return piece.origin is Gap.BASE or _evicted_to(piece) is not None


def read_local(piece: Piece, out: memoryview) -> None:
    """Blocks. For a hole, or a record that is in the spool."""
    if isinstance(piece.origin, Record):
        piece.origin.log.read_into(piece.origin, piece.start, out)
        return
    for start in range(0, len(out), len(_ZEROS)):
        part = out[start : start + len(_ZEROS)]
        part[:] = _ZEROS[: len(part)]


@dataclass(frozen=True)
class Fetcher:
    remote: Remote
    reader: Reader

    async def fetch(
        self,
        pieces: list[Piece],
        base: ObjectInfo | None,
        out: memoryview,
        at: int,
        stream: Stream | None = None,
    ) -> None:
        """Fill in the remote pieces. `out` begins at the file offset `at`."""
        # Scattered edits leave many small pieces. Neighbours with one origin are fetched as one range.
        runs: list[list[Piece]] = []
        for piece in filter(is_remote, pieces):
            if runs and _share_a_range(runs[-1][0], piece):
                runs[-1].append(piece)
            else:
                runs.append([piece])
        for run in runs:
            upload, position = _evicted_to(run[0]), run[0].start
            data: bytes | bytearray | memoryview = b""
            for start, end, _ in run:
                while start < end:
                    if start >= position + len(data):
                        position = start
                        data = await self._range(upload, base, start, run[-1].end, stream)
                    part = memoryview(data)[start - position : end - position]
                    out[start - at : start - at + len(part)] = part
                    start += len(part)

    async def _range(
        self, upload: Upload | None, base: ObjectInfo | None, start: int, end: int, stream: Stream | None
    ) -> bytes | bytearray | memoryview:
        """Some bytes from `start` on."""
        length = min(end - start, _FETCH_SIZE - start % _FETCH_SIZE)
        if upload is None:
            assert base
            return await self.reader.read(base, start, length, stream)
        assert upload.id
        index, offset = divmod(start, upload.segment_size)
        length = min(length, upload.segment_size - offset)
        if not (data := await self.remote.read_segment(upload.key, upload.id, index, offset, length)):
            raise Unreadable("a segment of the pending upload is shorter than it was")
        return data


class RangeSource(Watched):
    """A range of a layout, to be uploaded."""

    def __init__(self, layout: Layout, start: int, end: int) -> None:
        self._layout = layout
        self._start = start
        self.size = end - start
        self._remote = [piece for piece in layout.pieces(start, end) if is_remote(piece)]
        self._evicted = {piece.origin.log for piece in self._remote if isinstance(piece.origin, Record)}
        self._fetched = memoryview(b"")

    @property
    def fetch_size(self) -> int:
        return self._remote[-1].end - self._remote[0].start if self._remote else 0

    async def prepare(self, fetcher: Fetcher, base: ObjectInfo | None) -> None:
        if self._remote:
            self._fetched = memoryview(bytearray(self.fetch_size))
            await fetcher.fetch(self._remote, base, self._fetched, self._remote[0].start)

    def read_into(self, offset: int, buffer: memoryview) -> None:
        at = self._start + offset
        for piece in self._layout.pieces(at, at + len(buffer)):
            out = buffer[piece.start - at : piece.end - at]
            if piece.origin.log in self._evicted if isinstance(piece.origin, Record) else is_remote(piece):
                skip = piece.start - self._remote[0].start
                out[:] = self._fetched[skip : skip + len(out)]
            else:
                read_local(piece, out)


def copy_to_cache(blocks: BlockCache, layout: Layout, base: ObjectInfo | None, stored: ObjectInfo) -> None:
    """Blocks. Cache a layout that has become `stored`, as far as its bytes are on this disk."""

    def read_base(start: int, out: memoryview) -> None:
        assert base
        while out:
            index, skip = divmod(start, BLOCK_SIZE)
            if (block := blocks.read(blocks.name_of(base), base, index)) is None:
                raise Damaged("not cached")
            part = memoryview(block)[skip : skip + len(out)]
            out[: len(part)] = part
            start, out = start + len(part), out[len(part) :]

    buffer = memoryview(bytearray(min(layout.size, _COPY_SIZE)))
    for at in range(0, layout.size, _COPY_SIZE):
        end = min(at + _COPY_SIZE, layout.size)
        try:
            for piece in layout.pieces(at, end):
                out = buffer[piece.start - at : piece.end - at]
                if piece.origin is Gap.BASE:
                    read_base(piece.start, out)
                else:
                    read_local(piece, out)
        except (Damaged, OSError):
            continue
        if not blocks.write(stored, at // BLOCK_SIZE, buffer[: end - at]):
            return
