"""Notices a program that reads one small file after another, and fetches the next ones for it."""

import bisect
import heapq

import trio
from cachetools import LRUCache

from storjfs.cache.blocks import BLOCK_SIZE
from storjfs.cache.listing import NEVER, Listing, split_folder
from storjfs.cache.reader import WHOLE_FILE, Reader
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.tree import Tree

SMALL = WHOLE_FILE * BLOCK_SIZE
SCAN_GAP = 3  # seconds between two reads that still belong to one scan
SCAN_AFTER = 2  # files that had to be fetched
MAX_AHEAD = 128  # files
NEXT_FOLDERS_AFTER = 12  # files
NEXT_FOLDERS = 2
FOLDER_HEAD = 16  # files of each


class SiblingPrefetch:
    def __init__(self, tree: Tree, reader: Reader) -> None:
        self._tree = tree
        self._reader = reader
        self._read_at = NEVER
        self._run = 0
        self._started: LRUCache[bytes, bool] = LRUCache(4 * MAX_AHEAD)
        self._sorted: tuple[Listing, list[bytes]] | None = None

    def notice(self, file: File) -> None:
        """The file is about to be read."""
        base, now = file.base, trio.current_time()
        if not (base and (entry := file.entry) and 0 < base.size <= SMALL) or file.content:
            return
        if now - self._read_at > SCAN_GAP:
            self._run, self._sorted = 0, None
            self._started.clear()
        self._read_at = now
        if base.key not in self._started and self._reader.is_cached(base):
            return
        self._started[base.key] = True
        self._run += 1
        if self._run >= SCAN_AFTER and (listing := self._tree.listing_of(entry.folder)):
            self._fetch_after(listing, entry.slot)

    def _fetch_after(self, listing: Listing, slot: bytes) -> None:
        """More of them the longer the scan has gone on. Programs go by name, as our listings do."""
        if not (self._sorted and self._sorted[0] is listing):
            self._sorted = (listing, sorted(listing.files))
            if self._run >= NEXT_FOLDERS_AFTER and len(listing.files) < MAX_AHEAD:
                self._fetch_next_folders(listing.prefix)
        slots = self._sorted[1]
        wanted = min(8 * self._run, MAX_AHEAD)
        at = bisect.bisect(slots, slot)
        ahead = slots[at : at + wanted]
        self._fetch(listing, [name for name in ahead + slots[: min(wanted - len(ahead), at)] if name != slot])

    def _fetch_next_folders(self, prefix: bytes) -> None:
        """In a tree of small folders, one folder's files are too few to keep the network busy."""
        above, slot = split_folder(prefix)
        if prefix and (parent := self._tree.listings.catalog.peek(above)):
            for name in heapq.nsmallest(NEXT_FOLDERS, (name for name in parent.folders if name > slot)):
                self._tree.listings.peek_soon(
                    above + name, lambda found: self._fetch(found, heapq.nsmallest(FOLDER_HEAD, found.files))
                )

    def _fetch(self, listing: Listing, slots: list[bytes]) -> None:
        chosen = []
        for slot in slots:
            info = listing.files.get(slot)
            if info and 0 < info.size <= SMALL and info.key not in self._started:
                self._started[info.key] = True
                chosen += [] if self._reader.is_cached(info) else [info]
        self._reader.prefetch(chosen)
