"""The listings in memory and on disk, and how pages and our own changes are folded into them. No network."""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable

import trio

from storjfs.cache.listing import NEVER, Listing, News, Scan, Sighting, folders_above, split, split_folder
from storjfs.cache.listing_store import ListingStore, Row
from storjfs.remote.base import ObjectInfo

MAX_ENTRIES = 50_000  # in memory, beyond those of listings that are in use
_TRIM_EVERY = 1000
_MAX_NEWS = 64
_MAX_SCANS = 4
_LEARNT_SECONDS = 600  # longer than any request is under way


class Catalog:
    def __init__(self, store: ListingStore) -> None:
        self._store = store
        # One object for each folder as long as anybody holds it, so that no holder misses a change.
        self._alive: weakref.WeakValueDictionary[bytes, Listing] = weakref.WeakValueDictionary()
        self._recent: OrderedDict[bytes, Listing] = OrderedDict()
        self._growth = 0
        # Told of each object that enters a listing, and of what a finished scan found changed.
        self.on_object: Callable[[Listing, bytes, ObjectInfo], None] = lambda listing, slot, info: None
        self.on_news: Callable[[Listing, list[News]], None] = lambda listing, news: None

    def get(self, prefix: bytes) -> Listing:
        listing = self._recent.get(prefix)
        if listing is None:
            listing = self._recent[prefix] = self._alive.setdefault(prefix, Listing(prefix))
            self._grow(1)
        else:
            self._recent.move_to_end(prefix)
        return listing

    def peek(self, prefix: bytes) -> Listing | None:
        return self._alive.get(prefix)

    def sighting(self, listing: Listing) -> Sighting:
        if listing.sighting is None:
            listing.sighting = self._store.sighting(listing.prefix)
        return listing.sighting

    def set_sighting(self, listing: Listing, sighting: Sighting) -> None:
        listing.sighting = sighting
        self._store.set_sighting(listing.prefix, sighting)

    def distrust(self, prefix: bytes) -> None:
        """Count nothing as fresh that is known of this folder, those above it or those below."""
        now = trio.current_time()
        for known, listing in list(self._alive.items()):
            if known.startswith(prefix) or prefix.startswith(known):
                listing.distrusted_at = now

    def apply(self, listing: Listing, scan: Scan, rows: Iterable[Row], asked: float) -> None:
        """Fold in part of a scan, from a page that was asked for at `asked`."""
        superseded = listing.checked_at > asked
        if scan not in listing.scans:
            listing.scans = (*listing.scans[1 - _MAX_SCANS :], scan)
        changed, was_saved = [], not listing.whole and self._store.has(listing.prefix)
        for slot, info in rows:
            if slot in scan.seen:
                continue
            scan.seen.add(slot)
            scan.order.append(slot)
            if superseded or listing.learnt.get(slot, NEVER) > asked:
                continue
            may_be_new = len(scan.news) < _MAX_NEWS and not listing.holds(slot)
            if may_be_new and (listing.whole or (was_saved and self._store.lacks(listing.prefix, slot))):
                scan.news.append(News(slot, info))
            if self._put(listing, slot, info) or not listing.mirrored:
                changed.append((slot, info))
        if changed:
            self._store.update(listing.prefix, changed)
            self._grow(len(changed))

    def finish(self, listing: Listing, scan: Scan) -> None:
        listing.scans = tuple(other for other in listing.scans if other is not scan)
        if listing.checked_at > scan.started:
            return
        listing.scans = tuple(other for other in listing.scans if other.started >= scan.started)
        gone = [
            slot
            for slot in (*listing.files, *listing.folders)
            if slot not in scan.seen and listing.learnt.get(slot, NEVER) < scan.started
            if not any(slot in later.seen for later in listing.scans)
        ]
        for slot in gone:
            _drop(listing, slot)
        if gone:
            self._store.update(listing.prefix, [], gone)
        if scan.stamp and not listing.whole and self._store.has(listing.prefix):
            gone += self._store.written_before(listing.prefix, scan.stamp, _MAX_NEWS)
        self.on_news(listing, scan.news + [News(slot, None) for slot in gone if not listing.holds(slot)])
        if scan.stamp:
            self._store.finish(listing.prefix, 0 if listing.mirrored else scan.stamp)
            listing.mirrored = True
        listing.whole = True
        listing.checked_at = scan.started
        horizon = scan.started - _LEARNT_SECONDS
        listing.learnt = {slot: at for slot, at in listing.learnt.items() if at > horizon}

    def learn(self, listing: Listing, row: Row, present: bool, asked: float) -> None:
        """Fold in the answer to a question about one slot."""
        slot, info = row
        if listing.known_at(slot) > asked:
            return
        listing.learnt[slot] = asked
        self._grow(1)
        if not present:
            _drop(listing, slot)
            self._store.update(listing.prefix, [], [slot])
        elif self._put(listing, slot, info) or info:
            self._store.update(listing.prefix, [row])

    def note_stored(self, info: ObjectInfo, asked: float | None = None) -> None:
        """By our own call just now, or as a look that began at `asked` has shown."""
        now = trio.current_time() if asked is None else asked
        parent = self.get(b"")
        for prefix in folders_above(info.key):
            slot, listing = prefix[len(parent.prefix) :], self.get(prefix)
            if parent.lacks(slot) and slot not in parent.learnt and listing.checked_at <= parent.checked_at:
                # The folder did not exist, so all that is in it is known without asking.
                self.finish(listing, Scan(parent.checked_at))
                listing.distrusted_at = max(listing.distrusted_at, parent.distrusted_at)
            self.learn(parent, (slot, None), True, now)
            parent = listing
        self.learn(parent, (split(info.key)[1], info), True, now)

    def note_gone(self, key: bytes) -> None:
        now = trio.current_time()
        prefix, slot = split(key)
        listing = self.get(prefix)
        self.learn(listing, (slot, None), False, now)
        while listing.prefix:
            if listing.distrusted_at > listing.checked_at or not (listing.whole or len(listing)):
                # It may be empty now, and then so may any folder above it.
                for above in (b"", *folders_above(listing.prefix[:-1])):
                    self.get(above).distrusted_at = now
            if len(listing) or not listing.whole:
                break
            prefix, slot = split_folder(listing.prefix)
            listing = self.get(prefix)
            self.learn(listing, (slot, None), False, now)

    def can_stand_in(self, listing: Listing) -> bool:
        return listing.whole or self._store.has(listing.prefix)

    def stand_in(self, listing: Listing) -> bool:
        """Complete the listing from disk, however old that copy is."""
        if not listing.whole and (rows := self._store.load(listing.prefix)) is not None:
            for slot, info in rows:
                if listing.known_at(slot) == NEVER:
                    self._put(listing, slot, info)
            listing.whole = True
            self._grow(len(rows))
        return listing.whole

    def _put(self, listing: Listing, slot: bytes, info: ObjectInfo | None) -> bool:
        """Says whether that changed anything."""
        if info is None:
            new = slot not in listing.folders
            listing.folders.add(slot)
        elif new := listing.files.get(slot) != info:
            listing.files[slot] = info
            self.on_object(listing, slot, info)
        return new

    def _grow(self, count: int) -> None:
        self._growth += count
        if self._growth < _TRIM_EVERY:
            return
        self._growth = 0
        if self._store.trim():
            for listing in self._alive.values():
                listing.mirrored = False
                if listing.scan:
                    listing.scan.stamp = 0  # its earlier pages are no longer on disk
        total = sum(map(_weight, self._recent.values()))
        while total > MAX_ENTRIES and len(self._recent) > 16:
            total -= _weight(self._recent.popitem(last=False)[1])


def _weight(listing: Listing) -> int:
    return 2 + max(len(listing), len(listing.learnt))


def _drop(listing: Listing, slot: bytes) -> None:
    listing.files.pop(slot, None)
    listing.folders.discard(slot)
