"""The bytes that are travelling now. The journal hears only of whole segments, which can take minutes."""

from collections.abc import Iterator
from contextlib import contextmanager

from storjfs.writeback.spool.gather import RangeSource
from storjfs.writeback.tree.nodes import File


class Transfers:
    def __init__(self) -> None:
        self._running: dict[File, list[RangeSource]] = {}

    @contextmanager
    def sending(self, file: File, source: RangeSource) -> Iterator[None]:
        self._running.setdefault(file, []).append(source)
        try:
            yield
        finally:
            self._running[file].remove(source)
            if not self._running[file]:
                del self._running[file]

    def is_sending(self, file: File) -> bool:
        return file in self._running

    def bytes_of(self, file: File) -> int:
        """How many of its unsent bytes have gone out."""
        sources = self._running.get(file, ())
        gone = sum(source.size * source.share_sent() for source in sources if source.share_sent)
        return min(int(gone), file.unsent_bytes)

    @property
    def total_bytes(self) -> int:
        return sum(map(self.bytes_of, self._running))
