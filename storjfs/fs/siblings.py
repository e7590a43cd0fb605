"""Notices a program that reads one small file after another, and fetches the next ones for it."""

import bisect

import trio

from storjfs.cache.blocks import BLOCK_SIZE
from storjfs.cache.listing import NEVER, Listing
from storjfs.cache.reader import WHOLE_FILE, Reader
from storjfs.remote.base import ObjectInfo
from storjfs.writeback.nodes import File
from storjfs.writeback.tree import Tree

SMALL = WHOLE_FILE * BLOCK_SIZE
SCAN_GAP = 3  # seconds between two reads that still belong to one scan
SCAN_AFTER = 2  # files that had to be fetched
MAX_AHEAD = 128  # files


class SiblingPrefetch:
    def __init__(self, tree: Tree, reader: Reader) -> None:
        self._tree = tree
        self._reader = reader
        self._read_at = NEVER
        self._run = 0
        self._started: set[bytes] = set()
        self._sorted: tuple[Listing, list[bytes]] | None = None

    def notice(self, file: File) -> None:
        """The file is about to be read."""
        base, now = file.base, trio.current_time()
        if not (base and file.parent and 0 < base.size <= SMALL) or file.content:
            return
        if now - self._read_at > SCAN_GAP:
            self._run, self._started, self._sorted = 0, set(), None
        self._read_at = now
        if base.key in self._started:
            self._started.remove(base.key)
        elif self._reader.is_cached(base):
            return
        self._run += 1
        if self._run >= SCAN_AFTER and (listing := self._tree.listing_of(file.parent)):
            self._reader.prefetch(self._next(listing, file.slot))

    def _next(self, listing: Listing, slot: bytes) -> list[ObjectInfo]:
        """More of them the longer the scan has gone on. Programs go by name, or in the listing's order."""
        if not (self._sorted and self._sorted[0] is listing):
            self._sorted, self._started = (listing, sorted(listing.files)), set()
        slots = self._sorted[1]
        wanted = min(8 * self._run, MAX_AHEAD)
        at = bisect.bisect(slots, slot)
        ahead = slots[at : at + wanted]
        chosen = []
        for name in ahead + slots[: min(wanted - len(ahead), at)]:
            info = listing.files.get(name)
            if not info or name == slot or not 0 < info.size <= SMALL or info.key in self._started:
                continue
            if len(self._started) < 2 * MAX_AHEAD and not self._reader.is_cached(info):
                self._started.add(info.key)
                chosen.append(info)
        return chosen
