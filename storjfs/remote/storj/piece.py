"""What has arrived of one piece and is still needed, kept in the messages that brought it."""

from collections import deque

_WORTH_KEEPING = (
    4096  # a shorter chunk is copied, so that a node cannot make its bytes cost many times as much
)


class Piece:
    """Positions count from the first byte that was fetched."""

    __slots__ = ("_chunks", "_start", "received")

    def __init__(self) -> None:
        self.received = 0
        self._start = 0
        self._chunks: deque[memoryview | bytearray] = deque()

    def add(self, chunk: memoryview, message_size: int) -> None:
        self.received += len(chunk)
        if len(chunk) >= max(_WORTH_KEEPING, message_size // 2):
            self._chunks.append(chunk)
        elif self._chunks and isinstance(last := self._chunks[-1], bytearray):
            last += chunk
        else:
            self._chunks.append(bytearray(chunk))

    def copy_into(self, out: memoryview, position: int) -> None:
        skipped, filled = position - self._start, 0
        assert skipped >= 0 and position + len(out) <= self.received
        for chunk in self._chunks:
            if skipped < len(chunk):
                size = min(len(chunk) - skipped, len(out) - filled)
                out[filled : filled + size] = memoryview(chunk)[skipped : skipped + size]
                if (filled := filled + size) == len(out):
                    return
            skipped = max(skipped - len(chunk), 0)

    def forget_before(self, position: int) -> None:
        while self._chunks and self._start + len(self._chunks[0]) <= position:
            self._start += len(self._chunks.popleft())
