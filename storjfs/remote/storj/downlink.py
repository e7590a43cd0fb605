"""What arrives from nodes: how far ahead to order it, and whether our own link is dropping it."""

import contextlib
import math
from collections.abc import Iterator

import trio

from storjfs.remote.storj.budget import Budget
from storjfs.remote.storj.window import Meter

_ORDER_STEP = 256 * 1024  # a node is paid for all that is ordered, even if we drop it
_MOST_AHEAD = 16 << 20
_SHORT_PIECE = 64 * 1024
_LOSSY_NODES = 6  # if so many lose packets within a second, the loss is on our side
_BYTES_A_STREAM = 32 * 1024  # a second; with less, TCP spends its time in timeouts
_FEWEST_STREAMS = 3 * 29


class Downlink:
    """Belongs to the download loop. While the link is crowded, fewer short reads run at once."""

    def __init__(self, most_streams: int) -> None:
        self._streams = Budget(most_streams)
        self._most_streams = most_streams
        self._meter = Meter()
        self._fetching = 0
        self._losses: dict[bytes, float] = {}  # the latest of each node, oldest first
        self._crowded_at = -math.inf

    def admit(self, streams: int, piece_size: int) -> contextlib.AbstractAsyncContextManager[None]:
        """Long reads are few, and a short one must not wait for their end."""
        return self._streams.reserve(streams) if piece_size <= _SHORT_PIECE else contextlib.nullcontext()

    @contextlib.contextmanager
    def stream(self) -> Iterator[None]:
        self._fetching += 1
        try:
            yield
        finally:
            self._fetching -= 1
            if self._streams.total < self._most_streams and not self.is_crowded():
                self._streams.resize(self._streams.total + 1)

    def arrived(self, size: int) -> None:
        self._meter.add(size, trio.current_time())

    def order_step(self) -> int:
        """A stream's share of what the last second brought, rounded up so that pieces share signatures."""
        share = self._meter.rate(trio.current_time()) / self._fetching
        return min(int(share / _ORDER_STEP + 1) * _ORDER_STEP, _MOST_AHEAD)

    def lost_packet_of(self, node_id: bytes) -> None:
        now = trio.current_time()
        self._losses.pop(node_id, None)
        self._losses[node_id] = now
        if len(self._losses) >= _LOSSY_NODES and self._losses.pop(next(iter(self._losses))) > now - 1:
            self._crowded_at = now
            fitting = max(int(self._meter.rate(now) / _BYTES_A_STREAM), _FEWEST_STREAMS)
            self._streams.resize(min(fitting, self._most_streams))

    def is_crowded(self) -> bool:
        return self._crowded_at > trio.current_time() - 2
