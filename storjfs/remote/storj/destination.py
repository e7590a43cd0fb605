"""Where the bytes of a read go: into parts, each handed over as soon as it is full."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from storjfs.remote.base import Deliver


class Parts:
    """Any thread may fill them, each byte once. They are delivered on the loop that made this."""

    def __init__(
        self, length: int, part_size: int, allocate: Callable[[int], memoryview], deliver: Deliver
    ) -> None:
        self._length = length
        self._part_size = part_size
        self._allocate = allocate
        self._deliver = deliver
        self._home = trio.lowlevel.current_trio_token()
        self._buffers: dict[int, memoryview] = {}
        self._filled: dict[int, int] = {}

    def room_at(self, position: int) -> int:
        return self._part_size - position % self._part_size

    def buffer_at(self, position: int) -> memoryview:
        start = position - position % self._part_size
        if start not in self._buffers:
            self._buffers.setdefault(start, self._allocate(min(self._part_size, self._length - start)))
        return self._buffers[start][position - start :]

    def mark_filled(self, position: int, size: int) -> None:
        self._home.run_sync_soon(self._count, position - position % self._part_size, size)

    async def await_deliveries(self) -> None:
        delivered = trio.Event()
        self._home.run_sync_soon(delivered.set)  # these calls keep their order
        with trio.CancelScope(shield=True):
            await delivered.wait()

    def _count(self, start: int, size: int) -> None:
        self._filled[start] = self._filled.get(start, 0) + size
        if self._filled[start] == len(self._buffers[start]):
            self._deliver(start, self._buffers.pop(start))


@dataclass(frozen=True, slots=True)
class Destination:
    """A stretch of the parts, such as one segment's share of a read."""

    parts: Parts
    start: int
    size: int

    @classmethod
    def of(cls, buffer: memoryview) -> "Destination":
        """For a caller who waits for all of it."""
        return cls(Parts(len(buffer), len(buffer), lambda _: buffer, lambda *_: None), 0, len(buffer))

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice) -> "Destination":
        first, end, _ = span.indices(self.size)
        return Destination(self.parts, self.start + first, end - first)

    def first_run(self, most: int) -> "Destination":
        """As much of its beginning as lies in one buffer."""
        return self[: min(most, self.parts.room_at(self.start))]

    def buffer(self) -> memoryview:
        """Of a run."""
        return self.parts.buffer_at(self.start)[: self.size]

    def mark_filled(self) -> None:
        """Of a run."""
        self.parts.mark_filled(self.start, self.size)

    def write(self, data: bytes) -> None:
        rest = self
        while run := rest.first_run(len(rest)):
            run.buffer()[:] = data[run.start - self.start :][: len(run)]
            run.mark_filled()
            rest = rest[len(run) :]
