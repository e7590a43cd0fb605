"""Which record holds each byte of a file. What none holds comes from the base object, or is a hole."""

import bisect
import copy
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple, Self

from storjfs.writeback.spool.logs import Edit, Record


class Gap(Enum):
    BASE = "base"
    HOLE = "hole"


class Piece(NamedTuple):
    start: int
    end: int
    origin: Record | Gap


class Layout:
    def __init__(self, base_size: int, segment_size: int, records: Iterable[Record] = ()) -> None:
        self.size = base_size
        self.base_limit = base_size  # truncation hides the base from here on, for good
        self.segment_size = segment_size
        self.written = 0  # bytes that records hold
        self.stamps: dict[int, int] = {}  # the latest record to change each segment
        self._starts: list[int] = []
        self._extents: list[tuple[int, Record]] = []  # end, record
        for record in records:
            self.apply(record)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.stamps, twin._starts, twin._extents = dict(self.stamps), self._starts[:], self._extents[:]
        return twin

    @property
    def segment_count(self) -> int:
        return max(-(-self.size // self.segment_size), 1)

    @property
    def untouched(self) -> int:
        """How many of the first bytes are still the base's."""
        return min([self.base_limit, *self._starts[:1]])

    def segments_of(self, record: Record) -> range:
        return range(
            record.offset // self.segment_size, -(-(record.offset + record.length) // self.segment_size)
        )

    def segment_range(self, index: int) -> tuple[int, int]:
        return index * self.segment_size, min((index + 1) * self.segment_size, self.size)

    def fingerprint(self, index: int) -> list[int]:
        """Equal for two layouts over one base only if this segment's bytes are."""
        start, end = self.segment_range(index)
        return [self.stamps.get(index, 0), end - start, max(min(self.base_limit, end) - start, 0)]

    def is_written_in_full(self, index: int) -> bool:
        start, end = self.segment_range(index)
        return end - start == self.segment_size and all(
            isinstance(piece.origin, Record) for piece in self.pieces(start, end)
        )

    def has_hole_from(self, start: int) -> bool:
        return any(piece.origin is Gap.HOLE for piece in self.pieces(start, self.size))

    def apply(self, record: Record) -> None:
        start, end = record.offset, record.offset + record.length
        if record.edit is not Edit.TRUNCATE:
            self._replace(start, end, record)
            self.size = max(self.size, end)
            changed: Iterable[int] = self.segments_of(record)
        else:
            if start < self.size:
                self._replace(start, self.size, None)
            changed = [i for i in self.stamps if start < self.size and i >= start // self.segment_size]
            self.size, self.base_limit = start, min(self.base_limit, start)
        for index in changed:
            self.stamps[index] = record.seq

    def pieces(self, start: int, end: int) -> Iterator[Piece]:
        """Cover the range, in order."""
        for i in range(max(bisect.bisect_right(self._starts, start) - 1, 0), len(self._starts)):
            extent_start, (extent_end, record) = self._starts[i], self._extents[i]
            if extent_start >= end:
                break
            if extent_end > start:
                yield from self._gaps(start, extent_start)
                origin = record if record.edit is Edit.WRITE else Gap.HOLE
                yield Piece(max(start, extent_start), min(end, extent_end), origin)
                start = extent_end
        yield from self._gaps(start, end)

    def _gaps(self, start: int, end: int) -> Iterator[Piece]:
        if start < min(end, self.base_limit):
            yield Piece(start, min(end, self.base_limit), Gap.BASE)
        if max(start, self.base_limit) < end:
            yield Piece(max(start, self.base_limit), end, Gap.HOLE)

    def _replace(self, start: int, end: int, record: Record | None) -> None:
        low = bisect.bisect_right(self._starts, start)
        if low and self._extents[low - 1][0] > start:
            low -= 1
        high = bisect.bisect_left(self._starts, end, low)
        new = [(start, (end, record))] if record else []
        if low < high:
            if self._starts[low] < start:
                new.insert(0, (self._starts[low], (start, self._extents[low][1])))
            if self._extents[high - 1][0] > end:
                new.append((end, self._extents[high - 1]))
            self.written -= _written(zip(self._starts[low:high], self._extents[low:high], strict=True))
        self.written += _written(new)
        self._starts[low:high] = [first for first, _ in new]
        self._extents[low:high] = [extent for _, extent in new]


def _written(extents: Iterable[tuple[int, tuple[int, Record]]]) -> int:
    return sum(end - start for start, (end, record) in extents if record.edit is Edit.WRITE)
