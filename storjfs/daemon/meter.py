"""How fast a mount is moving data, and when it should be done."""

from collections import deque

import trio

from storjfs.fs.volume import Status, Volume

SAMPLE_SECONDS = 2
STALLED_SECONDS = 10  # with no progress, after which there is no estimate
BYTES_PER_CHANGE = 64 << 10  # a change with no content still takes about as long as this much


def workload(status: Status) -> int:
    return status.pending_bytes + status.pending_files * BYTES_PER_CHANGE


class Meter:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._samples = deque([self._sample()], maxlen=5)
        self._peak = trio.current_time(), 0  # when the workload last grew, and to what
        self._moved_at = trio.current_time()

    def _sample(self) -> tuple[float, int, int]:
        traffic = self._volume.remote.traffic
        return trio.current_time(), traffic.bytes_sent, traffic.bytes_fetched

    async def run(self) -> None:
        previous = 0
        while True:
            sample, status = self._sample(), self._volume.status()
            if sample[1:] == self._samples[0][1:]:
                self._samples.clear()  # idle time before a transfer must not dilute its rate
            self._samples.append(sample)
            if workload(status) > previous or not status.pending_files or not status.online:
                self._peak = sample[0], workload(status)
            if workload(status) != previous:
                self._moved_at = sample[0]
            previous = workload(status)
            await trio.sleep(SAMPLE_SECONDS)

    def rates(self) -> tuple[int, int]:
        """Bytes a second on the network, sent and fetched, over the last few seconds."""
        seconds, sent, fetched = (
            now - then for now, then in zip(self._sample(), self._samples[0], strict=True)
        )
        return round(sent / max(seconds, 1)), round(fetched / max(seconds, 1))

    def seconds_left(self, status: Status) -> int | None:
        """From how fast the workload shrinks. The network's rate would mislead, as it counts redundancy."""
        (since, most), left = self._peak, workload(status)
        is_stalled = trio.current_time() > self._moved_at + STALLED_SECONDS
        if is_stalled or not status.online or not 0 < left < most:
            return None
        return round((trio.current_time() - since) * left / (most - left))
