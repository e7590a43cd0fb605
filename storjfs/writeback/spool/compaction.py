"""Writes a much overwritten file's records anew, without those that later ones hide."""

from typing import Any

from storjfs.writeback.spool.content import Content, Mark
from storjfs.writeback.spool.layout import Gap, Layout
from storjfs.writeback.spool.logs import LOG_SIZE, MAX_PAYLOAD, Edit, Log, Record, new_scratch, record_size
from storjfs.writeback.spool.spool import Spool, new_series


class Compaction:
    def __init__(self, spool: Spool, content: Content, label: dict[str, Any]) -> None:
        self._layout: Layout = content.layout.copy()
        self._seq = content.next_seq
        self._series = new_series()
        pieces = sum(1 for _ in self._layout.pieces(0, self._layout.size))
        self.size = self._layout.written + (pieces + 2) * record_size(0)
        self.logs = [spool.new_log(self._series, n, label) for n in range(self.size // LOG_SIZE + 2)]

    def write(self) -> None:
        """Blocks. The records give the layout whatever came before them."""
        layout, scratch, buffer = self._layout, new_scratch(), memoryview(bytearray(MAX_PAYLOAD))

        def append(edit: Edit, offset: int, content: memoryview | int) -> None:
            next(log for log in self.logs if log.writable).append(self._seq, edit, offset, content, scratch)
            self._seq += 1

        append(Edit.TRUNCATE, layout.base_limit, 0)
        for start, end, origin in layout.pieces(0, layout.size):
            if isinstance(origin, Record):
                origin.log.read_into(origin, start, buffer[: end - start])
                append(Edit.WRITE, start, buffer[: end - start])
            elif origin is Gap.HOLE and start < layout.base_limit:
                append(Edit.ZERO, start, end - start)
        append(Edit.TRUNCATE, layout.size, 0)

    @property
    def written_logs(self) -> list[Log]:
        return [log for log in self.logs if log.records]

    def replace_in(self, content: Content) -> None:
        logs = self.written_logs
        first, last = logs[0].records[0].seq, logs[-1].records[-1].seq

        def moved(mark: Mark | None) -> Mark | None:
            return Mark(first, last, mark.size, mark.metadata) if mark and content.is_current(mark) else mark

        content.checkpoint, content.finished = moved(content.checkpoint), moved(content.finished)
        content.series, content.log_count, content.logs = self._series, len(logs), content.logs + logs
        content.first, content.last, content.next_seq = first, last, last + 1
        content.replay()
