"""A file's unsent content: numbered records over its base object, and marks that name earlier states.

Only `append` changes a container in place. All else replaces fields, so that a transaction can put them back.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from storjfs.remote.base import Metadata
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.spool.logs import Edit, Log, Record, Span, Upload
from storjfs.writeback.spool.spool import Spool

MIN_GARBAGE = 16 << 20


class Mark(NamedTuple):
    """The state that the records from `first` to `last` give when played over the base."""

    first: int
    last: int
    size: int
    metadata: Metadata

    @property
    def is_base(self) -> bool:
        return self.first > self.last


class Content:
    def __init__(self, spool: Spool, base_size: int, segment_size: int) -> None:
        self._spool = spool
        self.base_size = base_size
        self.series = ""  # chosen with its first log
        self.log_count = 0
        self.logs: list[Log] = []
        self.layout = Layout(base_size, segment_size)
        self.first = 1  # earlier records do not matter to the present state
        self.last = 0
        self.next_seq = 1
        self.checkpoint: Mark | None = None  # where a crash returns to
        self.finished: Mark | None = None  # what may be published
        self.editing = False  # records may follow the checkpoint
        self.grows = False  # those only extend it, as a log's do, so a crash keeps them
        self.worth_keeping = False  # they are more than an emptying or a preallocation
        self.durable = False  # an fsync has promised that some of it survives power loss
        self.last_write_end = 0
        self.cuts: list[list[int]] = []  # record numbers and sizes that stand for evicted truncations
        # What a load found:
        self.torn_tail: list[Span] = []  # what followed the checkpoint, if not all of it could be read
        self.was_evicted = False
        self.was_held_by: list[str] = []
        self.damaged: dict[str, Any] | None = None  # the checkpoint is not whole; this is how it was saved

    @property
    def spooled(self) -> int:
        return sum(log.size for log in self.logs if not log.evicted_to)

    @property
    def evicted(self) -> bool:
        if len(self.logs) == 1:  # each call on a small file asks several times
            return self.was_evicted or self.logs[0].evicted_to is not None
        return self.was_evicted or any(log.evicted_to for log in self.logs)

    @property
    def held_by(self) -> list[str]:
        """The tokens of the pending uploads that hold its evicted logs."""
        return sorted({*self.was_held_by, *(log.evicted_to.token for log in self.logs if log.evicted_to)})

    @property
    def wasteful(self) -> bool:
        return self.spooled - self.layout.written > max(self.layout.written, MIN_GARBAGE) and not self.evicted

    @property
    def log_names(self) -> tuple[str, ...]:
        return tuple(log.name for log in self.logs if not log.evicted_to)

    @property
    def can_append(self) -> bool:
        return bool(self.logs) and self.logs[-1].writable

    @property
    def is_acknowledged(self) -> bool:
        """Nothing has followed the checkpoint, or in a new file the beginning."""
        return self.last == (self.checkpoint.last if self.checkpoint else 0)

    @property
    def acknowledged_size(self) -> int:
        return self.checkpoint.size if self.checkpoint else 0

    def is_current(self, mark: Mark | None) -> bool:
        return mark is not None and mark.last == self.last

    def mark(self, metadata: Metadata) -> Mark:
        return Mark(self.first, self.last, self.layout.size, metadata)

    def update_metadata(self, metadata: Metadata) -> None:
        if self.is_current(self.checkpoint):
            self.checkpoint = self.mark(metadata)
        if self.is_current(self.finished):
            self.finished = self.mark(metadata)

    # Appending

    def add_log(self, label: dict[str, Any]) -> None:
        self.series = self.series or self._spool.series_for_file()
        self.logs = [*self.logs, self._spool.new_log(self.series, self.log_count, label)]
        self.log_count += 1

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._append(Edit.WRITE, offset, data)
        self.worth_keeping = True
        self.last_write_end = offset + len(data)

    def zero(self, offset: int, length: int) -> None:
        self._append(Edit.ZERO, offset, length)
        self.worth_keeping = True

    def truncate(self, size: int) -> None:
        shrinks = 0 < size < self.layout.size
        self._append(Edit.TRUNCATE, size, 0)
        self.worth_keeping = size > 0 and (self.worth_keeping or shrinks)
        if size == 0:
            self.first = self.last
            self.replay()

    def _append(self, edit: Edit, offset: int, content: bytes | memoryview | int) -> None:
        log, resumes = self.logs[-1], self.is_current(self.checkpoint)
        self.layout.apply(self._spool.append(log, self.next_seq, edit, offset, content, resumes=resumes))
        self.last = self.next_seq
        self.next_seq += 1

    # Earlier states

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
                log.name,
                log.records[low].position,
                log.records[high - 1].end_position,
                log.records[low].seq,
            )
            for log, low, high in self._parts(first, last)
            if not log.evicted_to
        ]

    def tail(self) -> list[Span]:
        """Where the records that follow the checkpoint are, or will be."""
        if self.torn_tail or not (self.editing or self.evicted):
            return self.torn_tail
        after = self.checkpoint.last + 1 if self.checkpoint else 0
        spans = [span._replace(end=None) for span in self.spans(after, self.last)]
        if self.can_append and not (spans and spans[-1].name == self.logs[-1].name):
            spans.append(Span(self.logs[-1].name, self.logs[-1].size, None, self.next_seq))
        return spans

    def find_unknown_tail(self) -> bool:
        """After a load: whether a log goes on past the checkpoint, though the journal knows of no edit."""
        if self.editing or self.damaged:
            return False
        longer = [log for log in self.logs if log.records and log.read_raw(log.size, 1)]
        self.torn_tail = [Span(log.name, log.size, None, self.last + 1) for log in longer]
        return bool(longer)

    def recall_emptied(self) -> None:
        """After a load from a journal that has lost its end: what was emptied may have been closed first."""
        if not self.damaged:
            self.first = self.checkpoint.first if self.checkpoint else 1

    def present_spans(self) -> list[Span]:
        """All that the present state is made of, what cannot be read included."""
        if saved := self.damaged:
            return [Span(*span) for span in (*saved["checkpoint"][3], *saved["tail"])]
        if self.torn_tail:
            mark = self.checkpoint
            return (self.spans(mark.first, mark.last) if mark else []) + self.torn_tail
        return self.spans(self.first, self.last)

    @property
    def has_unacknowledged_bytes(self) -> bool:
        after = max(self.checkpoint.last + 1 if self.checkpoint else 0, self.first)
        written = any(record.edit is Edit.WRITE for record in self.records(after, self.last))
        return written or self.evicted or bool(self.torn_tail)

    def layout_at(self, mark: Mark) -> Layout:
        """A copy, which later writes leave alone."""
        if self.is_current(mark):
            return self.layout.copy()
        return Layout(self.base_size, self.layout.segment_size, self.records(mark.first, mark.last))

    def rebase(self, last: int, base_size: int, metadata: Metadata) -> None:
        """The state at record `last` is the base from now on."""

        def after(mark: Mark | None) -> Mark | None:
            return mark._replace(first=max(mark.first, last + 1)) if mark and mark.last > last else None

        self.base_size = base_size
        if self.damaged:
            return
        self.checkpoint = after(self.checkpoint) or Mark(last + 1, last, base_size, metadata)
        self.finished = after(self.finished)
        self.first = max(self.first, last + 1)
        self.replay()

    def rewind(self, mark: Mark) -> None:
        """Forget all that followed the mark. The numbers of those records are never used again."""
        self.logs = [
            replace(log, records=[r for r in log.records if r.seq <= mark.last], writable=False)
            for log in self.logs
        ]
        if self.finished and self.finished.last > mark.last:
            self.finished = None
        self.first, self.last = mark.first, mark.last
        self.worth_keeping, self.was_evicted, self.was_held_by, self.torn_tail = False, False, [], []
        self.replay()

    def replay(self) -> None:
        self.layout = Layout(self.base_size, self.layout.segment_size, self.records(self.first, self.last))

    def unneeded_logs(self) -> list[Log]:
        """Those that no state is made of."""
        if self.damaged or self.torn_tail:
            return []
        if (
            len(self.logs) == 1
            and (records := self.logs[0].records)
            and self.first <= records[-1].seq == self.last
        ):
            return []
        ranges = [(mark.first, mark.last) for mark in (self.checkpoint, self.finished) if mark]
        needed = {
            log
            for first, last in [*ranges, (self.first, self.last)]
            for log, _, _ in self._parts(first, last)
        }
        if self.editing and self.can_append:
            needed.add(self.logs[-1])
        return [log for log in self.logs if log not in needed]

    def note_eviction(self) -> None:
        """An upload holds only bytes, and would not tell a rescue what was cut off."""
        self.grows, self.cuts = False, [[0, self.layout.base_limit], [self.last, self.layout.size]]

    def logs_held_by(self, upload: Upload) -> list[Log]:
        """Those that the upload holds in full, and that nobody was promised."""

        def is_sent(record: Record) -> bool:
            return record.edit is not Edit.WRITE or all(
                ((sent := upload.sent.get(index)) and sent[0] >= record.seq)
                or index >= self.layout.segment_count
                for index in self.layout.segments_of(record)
            )

        promised = max((mark.last for mark in (self.checkpoint, self.finished) if mark), default=0)
        return [
            log
            for log in self.logs
            if log.records and log.records[0].seq > promised and not log.evicted_to
            if all(map(is_sent, log.records))
        ]

    # In the journal

    def to_json(self) -> dict[str, Any]:
        if self.damaged:
            return self.damaged
        mark, evicted = self.checkpoint, self.evicted
        return {
            "series": self.series,
            "log_count": self.log_count,
            "checkpoint": mark
            and [mark.first, mark.last, mark.size, list(map(list, self.spans(mark.first, mark.last)))],
            "tail": list(map(list, self.tail())),
            "editing": self.editing or evicted,  # no close gives such a file a checkpoint
            "grows": self.grows,
            "durable": self.durable,
            "evicted": evicted,
            **({"held_by": self.held_by, "cuts": self.cuts} if evicted else {}),
        }

    def load(self, saved: dict[str, Any], names: tuple[str, ...], metadata: Metadata) -> None:
        """Become what the journal and the spool hold, with whatever followed the checkpoint."""
        self.series, self.log_count, self.editing = saved["series"], saved["log_count"], saved["editing"]
        self.grows, self.durable, self.was_evicted = saved["grows"], saved["durable"], saved["evicted"]
        self.was_held_by, self.cuts = saved.get("held_by", []), saved.get("cuts", [])
        logs = {name: self._spool.log(name) for name in names}
        self.logs = list(logs.values())
        first, last, size, spans = saved["checkpoint"] or (1, 0, 0, [])
        is_whole = _scan_all(logs, spans)
        self.first, self.last = first, last
        self.replay()
        if saved["checkpoint"]:
            self.checkpoint = Mark(first, last, self.layout.size if is_whole else size, metadata)
        if not is_whole:
            self.damaged, self.layout.size = saved, max(size, self.layout.size)
        elif self.editing:
            if not _scan_all(logs, saved["tail"]):
                self.torn_tail = [Span(*span) for span in saved["tail"]]
            for record in self.records(last + 1, 1 << 62):
                self.layout.apply(record)
                self.last = record.seq
                if record.edit is Edit.TRUNCATE and not record.offset:
                    self.first = record.seq
        if not self.editing:
            self.finished = self.checkpoint
        self.next_seq = self.last + 1


def _scan_all(logs: dict[str, Log], spans: list[Any]) -> bool:
    """Also past one that is not whole."""
    return sum(not logs[span[0]].scan(Span(*span)) for span in spans) == 0
