"""How busy programs are with the mount. Sending competes with them for the CPU, so it gives way to them."""

from collections import deque

import trio

from storjfs.cache.listing import NEVER
from storjfs.writeback.tree.nodes import Folder

# In quiet times:
BURST_GAP = 0.3
SMALL_BURST_LENGTH = 4
BURST_LENGTH = 10  # time for a slow machine to take in a GiB
STORM_WINDOW = 0.5

STORM_CHANGES = 20  # of names, within the window
CROWD = 20  # changes of names in one folder,
CROWD_GAP = 2  # each within so many seconds of the last


def is_crowded(folder: Folder, now: float) -> bool:
    return folder.crowd > CROWD and now < folder.crowded_at + CROWD_GAP


class Activity:
    def __init__(self, quiet_time: float, segment_size: int) -> None:
        self._burst_bytes = 0
        self._segment_size = segment_size
        self._quiet_time = quiet_time
        self._burst_began = self._burst_ends = NEVER
        self._changes = deque([NEVER] * STORM_CHANGES, STORM_CHANGES)

    def notice_write(self, size: int = 0) -> None:
        now = trio.current_time()
        if now > self._burst_ends:
            self._burst_began, self._burst_bytes = now, 0
        self._burst_bytes += size
        self._burst_ends = now + BURST_GAP * self._quiet_time

    def notice_change(self, folder: Folder) -> None:
        self.notice_write()
        self._changes.append(now := trio.current_time())
        if now > folder.crowded_at + CROWD_GAP:  # a folder that was just made belongs to the work above it
            above = folder.entry and folder.entry.folder
            folder.crowd = above.crowd if above and folder.made_here and is_crowded(above, now) else 0
        folder.crowd, folder.crowded_at = folder.crowd + 1, now

    @property
    def in_short_burst(self) -> bool:
        return self._in_burst_shorter_than(BURST_LENGTH)

    @property
    def in_small_burst(self) -> bool:
        """One that has filled no segment, so that nothing is gained by starting to send."""
        return self._in_burst_shorter_than(SMALL_BURST_LENGTH) and self._burst_bytes < self._segment_size

    @property
    def in_storm(self) -> bool:
        """As while a tree is unpacked or copied, for however long."""
        return trio.current_time() < self._changes[0] + STORM_WINDOW * self._quiet_time

    def _in_burst_shorter_than(self, quiet_times: float) -> bool:
        return trio.current_time() < min(self._burst_ends, self._burst_began + quiet_times * self._quiet_time)
