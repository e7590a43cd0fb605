"""When to ask the remote about a folder, how, and what to answer while it is silent."""

import contextlib
import itertools
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import trio

from storjfs.cache.catalog import Catalog
from storjfs.cache.listing import NEVER, Listing, Request, Scan, folders_above, split, split_folder
from storjfs.cache.listing_store import ListingStore
from storjfs.remote.base import ObjectInfo, Page, Remote
from storjfs.remote.errors import BucketNotFound, ObjectNotFound, PermissionDenied, RemoteError

log = logging.getLogger(__name__)

PAGE_SIZE = 1000
PATIENCE = 5  # seconds to wait for the remote where an old listing could answer
ABANDONED = 5  # seconds after which nobody is thought to be following a scan or a walk


@dataclass(eq=False)
class _Walk:
    """A recursive listing. Each folder is complete once the keys have moved past it."""

    scan: Scan
    open: dict[bytes, tuple[Listing, Scan]] = field(default_factory=dict)
    lock: trio.Lock = field(default_factory=trio.Lock)
    done: bool = False


class Listings:
    def __init__(
        self, remote: Remote, store: ListingStore, nursery: trio.Nursery, cache_time: float, timeout: float
    ) -> None:
        self.catalog = Catalog(store)
        self.cache_time = cache_time
        self.refusal: str | None = None  # of the latest answered listing, which an old one may hide
        self._remote = remote
        self._nursery = nursery
        self._patience = min(PATIENCE, timeout / 2)
        self._walks: dict[bytes, _Walk] = {}
        self._outstanding = 0
        self._silent_since: float | None = None
        self._undecryptable: dict[bytes, int] = {}

    @property
    def undecryptable(self) -> int:
        return sum(self._undecryptable.values())

    @property
    def stalled(self) -> bool:
        return self._silent_since is not None and trio.current_time() - self._silent_since >= self._patience

    @property
    def patience(self) -> float:
        """How long to wait for something that can be done without."""
        return 0 if self.stalled or not self._remote.traffic.online else self._patience

    def fresh_since(self, listing: Listing, since: float | None = None) -> float:
        return max(trio.current_time() - self.cache_time if since is None else since, listing.distrusted_at)

    def seconds_left(self, listing: Listing, slot: bytes) -> float:
        """How much longer what is known of a slot may be relied on."""
        known = listing.known_at(slot)
        left = known + self.cache_time - trio.current_time() if known >= listing.distrusted_at else 0
        return max(left, 0)

    async def probe(self) -> RemoteError | None:
        """Ask for the root's first page. Raises unless an old listing can stand in."""
        root = self.catalog.get(b"")
        request = self._next_page(root, trio.current_time())
        if await self._wait(root, request, strict=False):
            return None
        return request.error or RemoteError("the remote does not answer")

    async def knowing(
        self, prefix: bytes, name: bytes, *, file_only: bool = False, since: float | None = None
    ) -> Listing:
        """The folder's listing, able to say whether it has a file or a subfolder of this name."""
        listing = self.catalog.get(prefix)
        since = self.fresh_since(listing, since)

        def known() -> bool:
            return listing.known_at(name) >= since if file_only else listing.knows(name, since)

        # Each miss takes a long listing one page further, so that many misses end in a complete one.
        if known() or not await self.advance(listing, since) or known():
            return listing
        if listing.scan is None and (not await self.advance(listing, since) or known()):
            return listing
        slots = [name] if file_only else [name, name + b"/"]
        for request in [self._start(self._ask_about, listing, slot) for slot in slots]:
            if not await self._wait(listing, request, strict=False):
                break
        return listing

    async def advance(self, listing: Listing, since: float, *, strict: bool = False) -> bool:
        """Wait for one more page. False: the remote is silent, and an old listing stands in."""
        hopeless = self._outstanding and not self._remote.traffic.online
        if hopeless and not strict and self.catalog.stand_in(listing):
            return False
        return await self._wait(listing, self._next_page(listing, since), strict)

    async def complete(self, prefix: bytes, since: float | None = None, *, strict: bool = False) -> Listing:
        listing = self.catalog.get(prefix)
        since = self.fresh_since(listing, since)
        while listing.checked_at < since and await self.advance(listing, since, strict=strict):
            pass
        return listing

    def peek_soon(self, prefix: bytes, then: Callable[[Listing], None]) -> None:
        """In the background, pass on at least the first page of a folder. Failures are dropped."""

        async def peek() -> None:
            listing = self.catalog.get(prefix)
            with contextlib.suppress(RemoteError):
                if listing.checked_at < (since := self.fresh_since(listing)) and not listing.scan:
                    await self.advance(listing, since)
                then(listing)

        self._nursery.start_soon(peek)

    async def check(self, key: bytes, since: float, *, sharing: int = 1) -> ObjectInfo | None:
        """What the key holds, as of `since` or later. `sharing` keys of its folder will be asked about."""
        prefix, slot = split(key)
        if self._absent(prefix, since):
            return None
        listing = self.catalog.get(prefix)
        while listing.known_at(slot) < since:
            if max(len(listing), len(listing.scan.seen) if listing.scan else 0) < PAGE_SIZE * sharing:
                await self.advance(listing, since, strict=True)
            else:
                await self._ask_about(listing, slot)
        return listing.files.get(slot)

    async def ask(self, key: bytes) -> ObjectInfo | None:
        """What the key holds now."""
        prefix, slot = split(key)
        asked = trio.current_time()
        try:
            info = await self._remote.stat(key)
        except ObjectNotFound:
            info = None
        if info:
            self.catalog.note_stored(info, asked)
        else:
            self.catalog.learn(self.catalog.get(prefix), (slot, None), False, asked)
        return info

    def _absent(self, prefix: bytes, since: float) -> bool:
        for folder in folders_above(prefix):
            above, slot = split_folder(folder)
            parent = self.catalog.peek(above)
            if parent and parent.checked_at >= since and slot not in parent.learnt and parent.lacks(slot):
                return True
        return False

    def _next_page(self, listing: Listing, since: float) -> Request:
        if listing.request is None:
            listing.request = self._start(self._fetch_page, listing, since)
        return listing.request

    def _start(self, call: Callable[..., Awaitable[None]], *args: object) -> Request:
        async def run() -> None:
            try:
                await call(*args)
                self.refusal = None
            except RemoteError as error:
                request.error = error
                if isinstance(error, PermissionDenied | BucketNotFound):
                    self.refusal = str(error)
            finally:
                self._outstanding -= 1
                self._silent_since = trio.current_time() if self._outstanding else None
                request.done.set()

        request = Request()
        self._outstanding += 1
        if self._silent_since is None:
            self._silent_since = trio.current_time()
        self._nursery.start_soon(run)
        return request

    async def _wait(self, listing: Listing, request: Request, strict: bool) -> bool:
        if not strict and self.catalog.can_stand_in(listing):
            while not request.done.is_set() and self._remote.traffic.online and not self.stalled:
                with trio.move_on_after(0.25):
                    await request.done.wait()
            if (request.error or not request.done.is_set()) and self.catalog.stand_in(listing):
                return False
        await request.done.wait()
        if request.error:
            raise request.error
        return True

    async def _ask_about(self, listing: Listing, slot: bytes) -> None:
        asked, key = trio.current_time(), listing.prefix + slot
        if slot.endswith(b"/"):
            page = await self._remote.list_page(key, limit=1)
            while not (page.objects or page.prefixes) and page.cursor:
                page = await self._remote.list_page(key, cursor=page.cursor)
            self.catalog.learn(listing, (slot, None), bool(page.objects or page.prefixes), asked)
            return
        await self.ask(key)

    async def _fetch_page(self, listing: Listing, since: float) -> None:
        try:
            scan = listing.scan
            if scan is None or (scan.started < since and trio.current_time() - scan.advanced > ABANDONED):
                await self._walk_towards(listing, since)
                if listing.checked_at >= since:
                    return
                scan = listing.scan = Scan(trio.current_time())
            asked = trio.current_time()
            page = await self._remote.list_page(listing.prefix, cursor=scan.cursor, limit=PAGE_SIZE)
            cut = len(listing.prefix)
            self.catalog.apply(listing, scan, [(prefix[cut:], None) for prefix in page.prefixes], asked)
            self.catalog.apply(listing, scan, [(info.key[cut:], info) for info in page.objects], asked)
            scan.cursor, scan.advanced = page.cursor, trio.current_time()
            scan.undecryptable += page.undecryptable
            if scan.undecryptable:
                self._undecryptable[listing.prefix] = scan.undecryptable
            elif page.cursor is None:
                self._undecryptable.pop(listing.prefix, None)
            if page.cursor is None:
                self.catalog.finish(listing, scan)
                listing.scan = None
        finally:
            listing.request = None

    def expect_walk(self, prefix: bytes, since: float | None = None) -> None:
        """Everything under this folder is about to be listed. A walk that began after `since` will do."""
        now = trio.current_time()
        if since is not None and self._walk_over(prefix, since) is not None:
            return
        self._walks = {
            root: walk for root, walk in self._walks.items() if now - walk.scan.advanced <= ABANDONED
        }
        self._walks[prefix] = _Walk(Scan(now, advanced=now))

    def _walk_over(self, prefix: bytes, since: float) -> bytes | None:
        for root in (b"", *folders_above(prefix)):
            walk = self._walks.get(root)
            alive = walk and not walk.done and trio.current_time() - walk.scan.advanced <= ABANDONED
            if walk and alive and walk.scan.started >= since:
                return root
        return None

    async def _walk_towards(self, listing: Listing, since: float) -> None:
        """Where a program is walking the tree, fetch one page of a recursive listing first."""
        now = trio.current_time()
        walk_root = self._walk_over(listing.prefix, since)
        if walk_root is None:
            parent = self.catalog.peek(split_folder(listing.prefix)[0]) if listing.prefix else None
            if parent is None or now - parent.browsed_at > ABANDONED:
                return
            parent.subfolder_misses += 1
            if parent.subfolder_misses < 2:
                return
            parent.subfolder_misses, parent.browsed_at = 0, NEVER
            self.expect_walk(walk_root := parent.prefix)
        walk = self._walks[walk_root]
        async with walk.lock:
            if not walk.done and listing.checked_at < since:
                asked = trio.current_time()
                page = await self._remote.list_page(
                    walk_root, recursive=True, cursor=walk.scan.cursor, limit=PAGE_SIZE
                )
                self._apply_walk(walk_root, walk, page, asked)

    def _apply_walk(self, root: bytes, walk: _Walk, page: Page, asked: float) -> None:
        def close_all_but(prefix: bytes | None) -> None:
            for passed in [p for p in walk.open if prefix is None or not prefix.startswith(p)]:
                self.catalog.finish(*walk.open.pop(passed))

        for prefix, objects in itertools.groupby(page.objects, lambda info: split(info.key)[0]):
            close_all_but(prefix)
            for folder in (root, *(p for p in folders_above(prefix) if len(p) > len(root))):
                if folder not in walk.open:
                    walk.open[folder] = (self.catalog.get(folder), Scan(walk.scan.started))
                    if folder != root:
                        above, slot = split_folder(folder)
                        self.catalog.apply(*walk.open[above], [(slot, None)], asked)
            self.catalog.apply(*walk.open[prefix], [(i.key[len(prefix) :], i) for i in objects], asked)
        walk.scan.cursor, walk.scan.advanced = page.cursor, trio.current_time()
        if page.cursor is None:
            close_all_but(None)
            walk.done = True
