"""A file's unsent content: numbered records over its base object, and marks that name earlier states."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from storjfs.remote.base import Metadata
from storjfs.writeback.layout import Layout
from storjfs.writeback.spool import MAX_PAYLOAD, Log, Record, Span, Spool, Upload, new_scratch, record_size

MIN_GARBAGE = 16 << 20


@dataclass(frozen=True, slots=True)
class Mark:
    """The state that the records from `first` to `last` give when played over the base."""

    first: int
    last: int
    metadata: Metadata

    @property
    def is_base(self) -> bool:
        return self.first > self.last


def new_series() -> str:
    return os.urandom(12).hex()


def log_name(series: str, number: int) -> str:
    return f"{series}-{number}"


class Content:
    def __init__(self, spool: Spool, base_size: int, segment_size: int) -> None:
        self._spool = spool
        self._base_size = base_size
        self.series = new_series()  # names the logs, so that those written after the checkpoint can be found
        self.log_count = 0
        self.logs: list[Log] = []
        self.layout = Layout(base_size, segment_size)
        self.first = 1  # earlier records do not matter to the present state
        self.last = 0
        self.next_seq = 1
        self.checkpoint: Mark | None = None  # where a crash returns to
        self.finished: Mark | None = None  # what may be published
        self.sending: Mark | None = None
        self._readers = 0  # segments being sent, from any state
        self.closed = False
        self.worth_keeping = False  # since the checkpoint there was more than an emptying or a preallocation
        self.durable = False  # an fsync has promised that some of it survives power loss
        self.last_write_end = 0

    @property
    def spooled(self) -> int:
        return sum(log.size for log in self.logs if not log.evicted_to)

    @property
    def evicted(self) -> bool:
        return any(log.evicted_to for log in self.logs)

    @property
    def wasteful(self) -> bool:
        return self.spooled - self.layout.written > max(self.layout.written, MIN_GARBAGE) and not self.evicted

    def is_current(self, mark: Mark | None) -> bool:
        return mark is not None and mark.last == self.last

    def mark(self, metadata: Metadata) -> Mark:
        return Mark(self.first, self.last, metadata)

    def update_metadata(self, metadata: Metadata) -> None:
        if self.is_current(self.checkpoint):
            self.checkpoint = self.mark(metadata)
        if self.is_current(self.finished):
            self.finished = self.mark(metadata)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._append(offset, data)
        self.worth_keeping = True
        self.last_write_end = offset + len(data)

    def truncate(self, size: int) -> None:
        shrinks = 0 < size < self.layout.size
        self._append(size, b"")
        self.worth_keeping = size > 0 and (self.worth_keeping or shrinks)
        if size == 0:
            self.first = self.last
            self._replay()

    def _append(self, offset: int, data: bytes | memoryview) -> None:
        if not (self.logs and self.logs[-1].writable):
            self.logs.append(self._spool.log(log_name(self.series, self.log_count)))
            self._spool.use(self.logs[-1].name)
            self.log_count += 1
        log = self.logs[-1]
        self._spool.account(log.name, log.size + record_size(len(data)))
        self.layout.apply(log.append(self.next_seq, offset, data, self._spool.scratch))
        self.last = self.next_seq
        self.next_seq += 1

    def _parts(self, first: int, last: int) -> Iterator[tuple[Log, int, int]]:
        for log in self.logs:
            if log.records:
                low = max(first - log.records[0].seq, 0)
                high = min(last - log.records[0].seq + 1, len(log.records))
                if low < high:
                    yield log, low, high

    def records(self, first: int, last: int) -> Iterator[Record]:
        for log, low, high in self._parts(first, last):
            yield from log.records[low:high]

    def spans(self, first: int, last: int) -> list[Span]:
        return [
            Span(
                log.name, log.records[low].position, log.records[high - 1].end_position, log.records[low].seq
            )
            for log, low, high in self._parts(first, last)
        ]

    def tail(self) -> tuple[int, int]:
        """The log number and position from which records follow the checkpoint."""
        for span in self.spans(self.checkpoint.last + 1 if self.checkpoint else 0, self.last):
            series, _, number = span.name.rpartition("-")
            if series == self.series:
                return int(number), span.start
        if self.logs and self.logs[-1].writable:
            return self.log_count - 1, self.logs[-1].size
        return self.log_count, 0

    def layout_at(self, mark: Mark) -> Layout:
        """A copy, which later writes leave alone."""
        if self.is_current(mark):
            return self.layout.copy()
        return Layout(self._base_size, self.layout.segment_size, self.records(mark.first, mark.last))

    def rebase(self, last: int, base_size: int, metadata: Metadata) -> None:
        """The state at record `last` is the base from now on."""

        def after(mark: Mark | None) -> Mark | None:
            return replace(mark, first=max(mark.first, last + 1)) if mark and mark.last > last else None

        self._base_size = base_size
        self.checkpoint = after(self.checkpoint) or Mark(last + 1, last, metadata)
        self.finished = after(self.finished)
        self.first = max(self.first, last + 1)
        self._replay()

    def rewind(self, mark: Mark) -> None:
        """Forget all that followed the mark. The numbers of those records are never used again."""
        for log in self.logs:
            log.records = [record for record in log.records if record.seq <= mark.last]
            log.writable = False
        if self.finished and self.finished.last > mark.last:
            self.finished = None
        self.first, self.last, self.worth_keeping = mark.first, mark.last, False
        self._replay()

    def _replay(self) -> None:
        self.layout = Layout(self._base_size, self.layout.segment_size, self.records(self.first, self.last))
        self.prune()

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            self.prune()

    def close(self) -> None:
        self.closed, self.checkpoint, self.finished = True, None, None
        self.prune()

    def prune(self) -> None:
        """Let go of the logs that no state needs."""
        if self._readers:
            return
        ranges = [(mark.first, mark.last) for mark in (self.checkpoint, self.finished, self.sending) if mark]
        if not self.closed:
            ranges.append((self.first, self.last))
        needed = {log for first, last in ranges for log, _, _ in self._parts(first, last)}
        for log in self.logs:
            if log not in needed and not log.evicted_to:
                self._spool.release(log.name)
        self.logs = [log for log in self.logs if log in needed]

    def evict(self, upload: Upload) -> bool:
        """Free the logs that the upload holds in full and that nobody was promised. Says whether any went."""

        def is_sent(record: Record) -> bool:
            return not record.length or all(
                ((sent := upload.sent.get(index)) and sent[0] >= record.seq)
                or index >= self.layout.segment_count
                for index in self.layout.segments_of(record)
            )

        marks = (self.checkpoint, self.finished, self.sending)
        promised = max((mark.last for mark in marks if mark), default=0)
        spare = [
            log
            for log in self.logs
            if log.records and log.records[0].seq > promised and not log.evicted_to
            if all(map(is_sent, log.records))
        ]
        for log in spare:
            log.evicted_to, log.writable = upload, False
            self._spool.release(log.name)
        return bool(spare)

    def write_compacted(self, layout: Layout, series: str, seq: int, logs: list[Log]) -> None:
        """Blocks, and touches nothing but `logs`: records that give this layout whatever came before them."""
        scratch, buffer = new_scratch(), memoryview(bytearray(MAX_PAYLOAD))

        def append(offset: int, data: bytes | memoryview) -> None:
            nonlocal seq
            if not (logs and logs[-1].writable):
                logs.append(self._spool.log(log_name(series, len(logs))))
            logs[-1].append(seq, offset, data, scratch)
            seq += 1

        append(layout.base_limit, b"")
        for start, end, origin in layout.pieces(0, layout.size):
            if isinstance(origin, Record):
                origin.log.read_into(origin, start, buffer[: end - start])
                append(start, buffer[: end - start])
        append(layout.size, b"")

    def take_compacted(self, series: str, logs: list[Log]) -> None:
        """Carry on from what `write_compacted` wrote for the present state."""
        first, last = logs[0].records[0].seq, logs[-1].records[-1].seq

        def moved(mark: Mark | None) -> Mark | None:
            return Mark(first, last, mark.metadata) if mark and self.is_current(mark) else mark

        for log in logs:
            self._spool.use(log.name)
        self.checkpoint, self.finished = moved(self.checkpoint), moved(self.finished)
        self.series, self.log_count, self.logs = series, len(logs), self.logs + logs
        self.first, self.last, self.next_seq = first, last, last + 1
        self._replay()
