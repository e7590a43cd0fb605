"""Finding a segment's bad pieces, and computing them from the others. All of it blocks."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from storjfs.server.disks import Disk
from storjfs.server.pieces import TRAILER_SIZE, Piece, PieceStore, trailer_for
from storjfs.server.scheme import piece_size
from storjfs.server.segments import Segment
from storjfs.wire.pb import orders_pb2

if TYPE_CHECKING:
    from storjfs.crypto.erasure import Bytes

MISSING, ON_MISSING_DISK, ROTTEN = "is missing", "is on a missing disk", "does not match its hash"

_ALGORITHMS = (orders_pb2.SHA256, orders_pb2.BLAKE3)
_VOTE_SIZE = 1 << 20


class Lost(Exception):
    """Too little of the segment is left."""


@dataclass(frozen=True, slots=True)
class Inspection:
    segment: Segment
    size: int  # of each piece
    sound: list[Piece]
    faults: dict[Piece, str]


def inspect(store: PieceStore, segment: Segment) -> Inspection:
    size, faults = piece_size(segment.redundancy, segment.encrypted_size), {}
    for piece in segment.pieces:
        try:
            if not _is_sound(_read(store, piece, size)):
                faults[piece] = ROTTEN
        except ValueError:
            faults[piece] = "has the wrong size"
        except OSError as error:
            fault = MISSING if isinstance(error, FileNotFoundError) else f"cannot be read: {error.strerror}"
            faults[piece] = ON_MISSING_DISK if store.disks[piece.node].absence() else fault
    return Inspection(segment, size, [piece for piece in segment.pieces if piece not in faults], faults)


class Rebuilder:
    """Holds K sound pieces in memory, from which any other follows. Raises Lost if there are not so many."""

    def __init__(self, store: PieceStore, segment: Segment, likely_sound: Sequence[Piece]) -> None:
        self._store = store
        self._size = piece_size(segment.redundancy, segment.encrypted_size)
        required, sound = segment.redundancy.min_req, {}
        for number, stored in self._files(likely_sound):
            if _is_sound(stored):
                sound[number] = stored
            if len(sound) == required:
                break
        else:
            files = dict(self._files(segment.pieces))
            if len(files) > required + 1:
                _outvote(required, {number: _row(stored) for number, stored in files.items()})
            sound = {number: stored for number, stored in files.items() if _is_sound(stored)}
        if len(sound) < required:
            raise Lost
        self._sources = {number: _row(sound[number]) for number in list(sound)[:required]}

    def compute(self, number: int) -> memoryview:
        from storjfs.crypto.erasure import Interpolator  # numpy is slow to import, and seldom needed

        row = self._sources.get(number)
        if row is None:
            row = _row(bytearray(self._size + TRAILER_SIZE))
            Interpolator(list(self._sources), [number]).run(list(self._sources.values()), [row])
        return row.data

    def write(self, piece: Piece, draft_name: str) -> None:
        """The piece's file is replaced whole or not at all. One writer at a time may use a draft's name."""
        data, disk = self.compute(piece.number), self._store.disks[piece.node]
        with replacing(disk, draft_name, self._store.path(piece)) as draft, open(draft, "wb") as file:
            file.writelines([data, trailer_for(data, orders_pb2.BLAKE3)])

    def _files(self, pieces: Sequence[Piece]) -> Iterator[tuple[int, bytearray]]:
        for piece in pieces:
            with contextlib.suppress(OSError, ValueError):
                yield piece.number, _read(self._store, piece, self._size)


@contextlib.contextmanager
def replacing(disk: Disk, draft_name: str, path: str) -> Iterator[str]:
    """Gives an empty private file, which is flushed and takes the place of `path` once the block has run."""
    if absence := disk.absence():
        raise OSError(0, absence.text)
    draft = f"{disk.path}/{draft_name}"
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        yield draft
        os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        raise
    finally:
        os.close(descriptor)


def _read(store: PieceStore, piece: Piece, size: int) -> bytearray:
    """From the disk itself, since the page cache would hide rot. It leaves that cache to the clients."""
    with open(store.path(piece), "rb") as file:
        if os.fstat(file.fileno()).st_size != size + TRAILER_SIZE:
            raise ValueError
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.readinto(stored := bytearray(size + TRAILER_SIZE))
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return stored


def _is_sound(stored: bytearray) -> bool:
    data, trailer = memoryview(stored)[:-TRAILER_SIZE], stored[-TRAILER_SIZE:]
    return trailer[0] in _ALGORITHMS and trailer == trailer_for(data, trailer[0])


def _row(stored: bytearray) -> "Bytes":
    import numpy as np

    return np.frombuffer(stored, np.uint8, len(stored) - TRAILER_SIZE)


def _outvote(required: int, rows: Mapping[int, "Bytes"]) -> None:
    """Correct the rows in place. Nearly all may be damaged, so long as few are at any one offset."""
    from storjfs.crypto.erasure import Interpolator, find_corrupt

    size = len(next(iter(rows.values())))
    spans = [(start, min(start + _VOTE_SIZE, size)) for start in range(0, size, _VOTE_SIZE)]
    while spans:
        start, end = spans.pop()
        parts = {number: row[start:end] for number, row in rows.items()}
        wrong = find_corrupt(required, parts)
        if wrong is not None and 2 * len(wrong) <= len(rows) - required:
            right = [number for number in rows if number not in wrong][:required]
            Interpolator(right, list(wrong)).run([parts[n] for n in right], [parts[n] for n in wrong])
        elif end - start > 1:
            spans += [(start, (start + end) // 2), ((start + end) // 2, end)]
        else:
            return
