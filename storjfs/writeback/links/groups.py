"""Finds out which names are one file, and has one node stand for them all.

That node, the *first*, has the content, the attributes and the open descriptors. A name belongs to it while
it has a record, and its object holds the first's content or an earlier one that is yet to be replaced.
"""

import contextlib
import itertools
from collections.abc import AsyncGenerator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakValueDictionary

import trio

from storjfs.cache.listing import NEVER, Listing, folders_above, split
from storjfs.remote.base import ObjectInfo
from storjfs.remote.errors import RemoteError
from storjfs.writeback.links import records
from storjfs.writeback.links.records import MAX_NAMES, Record
from storjfs.writeback.state.row import Claim
from storjfs.writeback.tree.absorbing import notice_link
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.identity import follows, has_same_content, is_member, supersedes
from storjfs.writeback.tree.markers import LINKS_SLOT
from storjfs.writeback.tree.nodes import File, Folder, Link, Node, group_claim
from storjfs.writeback.tree.times import CTIME, nanoseconds

CHECKED_NAMES = 8  # of a file with more, a lookup takes the records' word: each name can cost a listing


@dataclass
class _View:
    """What a first knows of its other names."""

    listing: Listing  # held, so that it stays in memory
    left: set[bytes] = field(default_factory=set)  # recorded names that were seen not to be its own
    checked_at: float = NEVER


class Groups:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._tree = changes.tree
        self._store = changes.store
        self._listings = changes.tree.listings
        self._firsts: WeakValueDictionary[int, File] = WeakValueDictionary()
        self._views: WeakKeyDictionary[File, _View] = WeakKeyDictionary()

    # From what is known

    def first_of(self, group: int) -> File | None:
        if first := self._firsts.get(group):
            self._tree.revalidate(first)
            if first.entry and first.link and first.link.group == group:
                return first
        changed = (file for file in self._tracked(group) if file.entry and file.holds_changes)
        if first := next(changed, None):
            self.appoint(first)
        return first

    def appoint(self, first: File) -> None:
        assert first.link
        self._firsts[first.link.group], first.shares = first, None
        self._views[first] = _View(self._listing(first.link.group))

    def _listing(self, group: int) -> Listing:
        return self._listings.catalog.get(records.folder_of(group))

    def _tracked(self, group: int) -> list[File]:
        found = map(self._store.get, self._store.index.claimants(Claim.GROUP, group_claim(group)))
        return [node for node in found if isinstance(node, File)]

    def _records(self, group: int) -> list[Record]:
        """By rank, without those that are being deleted."""
        listing, index = self._listing(group), self._store.index
        has_claims = index.has_claims_under(listing.prefix)
        infos = itertools.islice(listing.files.values(), 2 * MAX_NAMES)
        found = (records.read(info) for info in infos if not (has_claims and index.is_claimed(info.key)))
        return sorted((record for record in found if record.name), key=lambda record: record[:2])

    def _has_many_names(self, group: int) -> bool:
        """After a crash, a name may have several records."""
        infos = itertools.islice(self._listing(group).files.values(), 4 * CHECKED_NAMES)
        return len(set(map(records.name_in, infos))) > CHECKED_NAMES

    def _untracked_names(self, group: int, known: list[File]) -> list[bytes]:
        # In a folder that is being renamed, a key is still the old name's though a new one waits for it.
        wanted = {file.last_key for file in known if not self._tree.mover_from(file.last_key)}
        taken = wanted | {file.stored.key for file in known if file.stored}
        return list(
            dict.fromkeys(each.name for each in self._unowned(group, known) if each.name not in taken)
        )

    def _unowned(self, group: int, known: list[File]) -> list[Record]:
        """Without the records of those names, also one whose reply has not come."""
        links = [(file, file.link) for file in known if file.link and file.link.records is not None]
        keys = {info.key for _, link in links for info in link.records or ()}
        written = {(file.last_key, link.rank) for file, link in links}
        return [
            record
            for record in self._records(group)
            if record.info.key not in keys and (record.name, record.rank) not in written
        ]

    def count_and_ctime(self, first: File) -> tuple[int, int]:
        """How many names it has, and when the latest was given."""
        assert first.link
        group = first.link.group
        known = list(dict.fromkeys([first, *self._tracked(group)]))
        others = self._other_names(first, group, known)
        times = [file.link.changed_ns for file in known if file.link]
        times += [record.changed_ns for record in self._records(group)]
        return sum(file.is_placed for file in known) + len(others), max(times)

    def _other_names(self, first: File, group: int, known: list[File]) -> list[bytes]:
        view = self._views.get(first)
        return [key for key in self._untracked_names(group, known) if not (view and key in view.left)]

    def lagging_names(self, file: File) -> list[bytes]:
        """Those that lack an unsent change of the file, and have no row to say so yet."""
        if not (file.link and file.entry and (file.holds_changes or file.opens.writers)):
            return []
        return self._other_names(file, file.link.group, [file, *self._tracked(file.link.group)])

    def records_left_over(self, first: File) -> list[ObjectInfo]:
        """Of names that have left, once the file's last name goes."""
        if not (first.link and (view := self._views.get(first))) or self.count_and_ctime(first)[0]:
            return []
        return [record.info for record in self._records(first.link.group) if record.name in view.left]

    def hidden_names(self, group: int) -> dict[bytes, File]:
        """Recorded names under which another file was put here, without knowing of them."""
        tree, keys = self._tree, self._untracked_names(group, self._tracked(group))
        unclaimed = (key for key in keys if not (tree.holder_of(key) or tree.mover_from(key)))
        return {key: file for key in unclaimed if (file := tree.file_wanting(key))}

    def unrecorded_names(self, first: File) -> list[File]:
        assert first.link
        return [file for file in self._tracked(first.link.group) if file.needs_record]

    # Asking

    async def join(self, name: File) -> None:
        """Make `name.identity` true. Offline, it goes by what is known."""
        with contextlib.suppress(RemoteError):
            await self.resolve(name)
        if not (name.link and name.entry):
            return
        group = name.link.group
        if first := name.copy_of:
            if self._firsts.get(group) is not first and first.link:
                self.appoint(first)
        elif first := self.first_of(group):
            await self._compare(name, first)
        if not (first := name.copy_of or self.first_of(group)):
            first = await self._elect(name, group)
        if first is not name and not name.copy_of:
            self._attach(name, first)
        if first.link and name.link:
            await self._check_names(first)

    async def resolve(self, name: File) -> None:
        """Find the name's record. Without one it is a file of its own."""
        if not (link := name.link) or not name.stored or (name.id and link.records is not None):
            if link and is_member(name.stored, link.group):
                await self._list(link.group)
            return
        key = name.stored.key
        await self._list(link.group)
        if not any(record.name == key for record in self._records(link.group)):
            # The record is written first, so a listing as new as the object's has it.
            await self._list(link.group, self._known_at(key))
        if name.link is link:
            others = [file for file in self._tracked(link.group) if file is not name]
            own = [record for record in self._unowned(link.group, others) if record.name == key]
            infos = tuple(record.info for record in own)
            if own:
                self._set_link(name, Link(link.group, own[0].rank, own[0].changed_ns, infos))
            else:  # one that has just been given another name needs a record anew
                self._set_link(name, link._replace(records=()) if name.copies else None)

    def _set_link(self, name: File, link: Link | None) -> None:
        if link == name.link:
            return
        with self._store.transaction(essential=True):
            self._store.edit(name)
            name.link = link
            if not link:
                name.number, name.shares = 0, None
                name.number = self._changes.numbers.of_file(name)

    def _known_at(self, key: bytes) -> float:
        listing = self._listings.catalog.get(split(key)[0])
        return max(listing.checked_at, listing.scan.started if listing.scan else NEVER)

    async def _list(self, group: int, since: float | None = None) -> None:
        """All files' records are listed together, a thousand at a time."""
        listing, above = self._listing(group), self._listings.catalog.get(LINKS_SLOT)
        since = self._listings.fresh_since(listing, since)
        if listing.checked_at >= since:
            return
        if above.checked_at >= max(since, above.distrusted_at) and above.lacks(
            listing.prefix[len(LINKS_SLOT) :]
        ):
            if not listing.files:
                return
        elif above.checked_at < since:
            self._listings.expect_walk(LINKS_SLOT, since)
        await self._listings.complete(listing.prefix, since)

    async def _compare(self, name: File, first: File) -> None:
        """Where two names differ, the one that was listed earlier may just be out of date."""
        if first is not name and not first.id and first.stored:  # no program may have looked there for long
            prefix, slot = split(first.stored.key)
            with contextlib.suppress(RemoteError):
                await self._listings.knowing(prefix, slot, file_only=True)
            self._tree.revalidate(first)
        ours, theirs = name.stored, first.stored
        if not (ours and theirs):
            return
        if has_same_content(ours, theirs):  # attributes may have reached only some names
            if _changed_ns(ours) > _changed_ns(theirs) and not first.opens.handles:
                self._depose(first)
            return
        with contextlib.suppress(RemoteError), trio.move_on_after(self._listings.patience):
            await self._listings.check(theirs.key, self._known_at(ours.key))
        self._tree.revalidate(first)
        if follows(theirs, ours):
            self._depose(first)

    def _depose(self, first: File) -> None:
        if first.entry and not first.id:
            self._tree.outdate(first.entry.folder, first.entry.slot)
            self._tree.vanish(first)

    async def _elect(self, name: File, group: int) -> File:
        is_large = self._has_many_names(group)
        found = []
        async with contextlib.aclosing(self._members(group, [])) as members:
            async for member in members:
                found.append(member)
                if is_large:
                    break
        if first := self.first_of(group):  # another lookup was quicker
            return first
        objects = {file: file.stored for file in [*found, name] if file.stored and file.entry and file.link}
        latest = [f for f, info in objects.items() if not any(supersedes(o, info) for o in objects.values())]
        alike = (file for file in latest if has_same_content(objects[file], objects[latest[0]]))
        first = max(alike, key=lambda file: _changed_ns(objects[file]), default=name)
        if first.link:
            self.appoint(first)
        return first

    def _attach(self, name: File, first: File) -> None:
        ours, theirs = name.stored, first.stored or first.base
        if not (ours and theirs) or follows(ours, theirs) or (first.id and supersedes(ours, theirs)):
            name.shares = first
        elif not name.id:
            self._set_link(name, None)

    async def _check_names(self, first: File) -> None:
        """Another tool may have replaced or deleted some."""
        assert first.link
        group, view, now = first.link.group, self._views.get(first), trio.current_time()
        if (
            not view
            or view.checked_at >= self._listings.fresh_since(view.listing)
            or self._has_many_names(group)
        ):
            return
        left, since = set(), now - self._listings.cache_time
        for key in self._untracked_names(group, [first, *self._tracked(group)]):
            with contextlib.suppress(RemoteError):
                if not _belongs(await self._find(key, group, since), first):
                    left.add(key)
        view.left, view.checked_at = left, now

    async def heir_of(self, first: File) -> File | None:
        """The name under which the file lives on when it loses its present one. Raises if that is unknown."""
        if not first.link or first.identity is not first:
            return None
        failures: list[RemoteError] = []
        async with contextlib.aclosing(self._members(first.link.group, failures)) as members:
            async for member in members:
                if member is not first and _belongs(member, first):
                    return member
        if failures and (first.holds_changes or first.opens.writers):
            raise failures[0]
        return None

    async def _members(self, group: int, failures: list[RemoteError]) -> AsyncGenerator[File, None]:
        """By rank."""
        tracked, since = self._tracked(group), trio.current_time() - self._listings.cache_time
        ranks = {record.name: record.rank for record in reversed(self._records(group))}
        wanted: list[tuple[int, bytes, File | None]] = [
            *((file.link.rank, file.last_key, file) for file in tracked if file.link and file.entry),
            *((ranks[key], key, None) for key in self._untracked_names(group, tracked)),
        ]
        for _, key, known in sorted(wanted, key=lambda each: each[:2]):
            try:
                if member := known or await self._find(key, group, since):
                    yield member
            except RemoteError as error:
                failures.append(error)

    async def all_members(self, group: int, since: float) -> list[File]:
        """By rank, as the bucket had them at `since` or later."""
        listing = self._listing(group)
        await self._listings.complete(listing.prefix, since, strict=True)
        for key in self._untracked_names(group, self._tracked(group)):
            await self._listings.check(key, since)
        failures: list[RemoteError] = []
        found = [member async for member in self._members(group, failures)]
        if failures:
            raise failures[0]
        return found

    def is_recorded(self, group: int, record_key: bytes) -> bool:
        return split(record_key)[1] in self._listing(group).files

    async def _find(self, key: bytes, group: int, since: float) -> File | None:
        """A listing that is older than the name's record cannot say that the name is missing."""
        found, recorded_at = await self._walk_to(key, group, since), self._listing(group).checked_at
        return await self._walk_to(key, group, recorded_at) if not found and recorded_at > since else found

    async def _walk_to(self, key: bytes, group: int, since: float) -> File | None:
        """The name whose object is at that key, wherever a folder that is being moved has taken it.

        One `since` serves all names, or on a slow network their folders would be listed for each.
        """
        tree, node, done = self._tree, self._tree.root, 0
        for prefix in folders_above(key) if tree.moving_folders else ():
            if isinstance(mover := self._store.claimant(Claim.SOURCE, prefix), Folder):
                node, done = mover, len(prefix)
        found: Node | None = node
        for end in [*(len(prefix) for prefix in folders_above(key) if len(prefix) > done), len(key)]:
            if not isinstance(found, Folder):
                return None
            slot, done = key[done:end], end
            # Only the last folder's listing need be fresh: it says whether the name is there.
            is_known = tree.tracked_child(found, slot) or (end < len(key) and tree.has(found, slot))
            if not is_known and (listing := tree.listing_of(found)):
                await self._listings.knowing(
                    listing.prefix, slot.removesuffix(b"/"), file_only=end == len(key), since=since
                )
            found = tree.child(found, slot) if found.is_placed else None
        if not (isinstance(found, File) and found.stored and found.stored.key == key):
            return None
        # No listing updates a file that has unsent changes, and the link may be newer than they are.
        if found.id and not found.link and (current := await self._listings.check(key, since)):
            notice_link(self._changes, found, current)
        if found.link and found.link.records is None:
            await self.resolve(found)
        return found if found.link and found.link.group == group else None


def _changed_ns(info: ObjectInfo) -> int:
    return nanoseconds(info.metadata, CTIME)


def _belongs(name: File | None, first: File) -> bool:
    if not name or name.copy_of:
        return bool(name and name.copy_of is first)
    ours, theirs = name.stored, first.stored or first.base
    return bool(ours and theirs and (follows(ours, theirs) or supersedes(ours, theirs)))
