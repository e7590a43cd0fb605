"""A bucket's history, read folder by folder, so that memory holds only a bounded part of it."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakValueDictionary

import trio
from cachetools import LRUCache

from storjfs.remote.base import Archive, Remote, UploadTimer, Version, VersionPage
from storjfs.remote.history import records
from storjfs.remote.history.records import Event, Pruning, covers, folder_of
from storjfs.remote.history.timeline import Move, MovedAway, Timeline
from storjfs.remote.tasks import each

AT_ONCE = 16
_VERSIONS_KEPT = 50_000
_LONGEST_UPLOAD_NS = 7 * 24 * 3600 * 10**9


@dataclass(frozen=True, slots=True)
class Record:
    version: Version
    events: Sequence[Event]


@dataclass(slots=True)
class FolderHistory:
    """Of the names directly in one folder."""

    prefix: bytes
    names: dict[bytes, Timeline] = field(default_factory=dict)  # by key
    subfolders: set[bytes] = field(default_factory=set)
    records: list[Record] = field(default_factory=list)  # newest first, with their delete markers
    damaged: set[bytes] = field(default_factory=set)  # keys with a version that does not decrypt

    @property
    def weight(self) -> int:
        versions = sum(len(name.kept) + len(name.moved_away) for name in self.names.values())
        return 1 + versions + len(self.subfolders) + len(self.records)

    def pruned_until(self, key: bytes) -> int:
        prunings = (event for record in self.records for event in record.events if isinstance(event, Pruning))
        touching = (event for event in prunings if covers(event.key, key) or covers(key, event.key))
        return max((event.until_ns for event in touching), default=0)


class History:
    """What it has read stays as it was read. Take a new one for a fresh look.

    The end of a long upload costs requests to find. With `around_ns`, it is found only for uploads that may
    have been running at that time.
    """

    def __init__(self, remote: Remote, around_ns: int | None = None) -> None:
        self._remote = remote
        self._around_ns = around_ns
        self._archive = remote if isinstance(remote, Archive) else None
        # A folder that is larger than the cache has it to itself.
        self._folders: LRUCache[bytes, FolderHistory] = LRUCache(
            _VERSIONS_KEPT, lambda folder: min(folder.weight, _VERSIONS_KEPT)
        )
        self._reading: WeakValueDictionary[bytes, trio.Lock] = WeakValueDictionary()

    async def folder(self, prefix: bytes, *, with_subfolders: bool = False) -> FolderHistory:
        """`with_subfolders` says that those will be asked for next. A small tree then takes one request."""
        async with self._reading.setdefault(prefix, trio.Lock()):
            if prefix in self._folders:
                return self._folders[prefix]
            folders = await self._assemble(prefix, await self._list(prefix, with_subfolders))
            self._folders.update(folders)
            return folders[prefix]

    async def walk(self, key: bytes) -> AsyncGenerator[FolderHistory, None]:
        """A folder and all beneath it. For a file, its folder with no other name."""
        if key != folder_of(key):
            whole = await self.folder(folder_of(key))
            names = {key: whole.names[key]} if key in whole.names else {}
            yield FolderHistory(whole.prefix, names, damaged=whole.damaged & {key})
            return
        ahead = [key]
        while ahead:
            ahead, batch = ahead[:-AT_ONCE], ahead[-AT_ONCE:]
            for folder in await each(partial(self.folder, with_subfolders=True), batch, AT_ONCE):
                ahead += sorted(folder.subfolders, reverse=True)
                yield folder

    async def follow(self, moved: MovedAway) -> Version | None:
        """Where that version is now. None if it was erased, or moved out of reach."""
        wanted, ahead, seen = moved.departure.version, [moved.departure.new_key], set()
        while ahead:
            if (key := ahead.pop()) is None or key in seen:
                continue
            seen.add(key)
            if timeline := (await self.folder(folder_of(key))).names.get(key):
                if found := timeline.find(wanted):
                    return found
                departures = (stay.departure for stay in timeline.moved_away)
                ahead += [departure.new_key for departure in departures if departure.version == wanted]
        return None

    async def pruned_until(self, key: bytes) -> int:
        """The time before which `storjfs prune` may have erased what was at or under this key, as far as the
        folders above it tell. Mounts of a longer prefix leave their word further down.
        """
        above = [b"", *(key[: at + 1] for at, byte in enumerate(key) if byte == ord("/"))]
        folders = await each(self.folder, above, AT_ONCE)
        return max((folder.pruned_until(key) for folder in folders), default=0)

    async def _list(self, prefix: bytes, with_subfolders: bool) -> list[VersionPage]:
        """Gives all beneath the folder, or its own names alone."""
        if self._archive is None:
            return await _all_pages(lambda cursor: self._remote.versions(prefix, cursor=cursor))
        if with_subfolders and (page := await self._archive.versions(prefix)).cursor is None:
            return [page]
        archive = self._archive
        return await _all_pages(lambda cursor: archive.versions_in(prefix, cursor=cursor))

    async def _assemble(self, top: bytes, pages: Sequence[VersionPage]) -> dict[bytes, FolderHistory]:
        folders = {top: FolderHistory(top)}

        def folder_for(key: bytes) -> FolderHistory:
            prefix, new = folder_of(key), []
            while prefix not in folders:
                new.append(prefix)
                prefix = folder_of(prefix[:-1])
            for below in reversed(new):
                folders[prefix].subfolders.add(below)
                folders[prefix := below] = FolderHistory(below)
            return folders[prefix]

        versions: dict[bytes, list[Version]] = defaultdict(list)
        for page in pages:
            folders[top].subfolders.update(page.prefixes)
            for key in page.damaged:
                folder_for(key).damaged.add(key)
            for version in page.versions:
                versions[version.info.key].append(version)
        own = [entry for key in filter(records.is_record_key, list(versions)) for entry in versions.pop(key)]
        moves: dict[bytes, list[Move]] = defaultdict(list)
        for record in await each(self._read_record, own, AT_ONCE):
            folder_for(record.version.info.key).records.append(record)
            for event in record.events:
                if not isinstance(event, Pruning):
                    moves[event.key].append((record.version.info.created_ns, event))
        finished = await self._upload_ends([entry for entries in versions.values() for entry in entries])
        for count, key in enumerate(versions.keys() | moves.keys(), 1):
            folder_for(key).names[key] = Timeline(versions.get(key, ()), moves.get(key, ()), finished)
            if count % 1000 == 0:
                await trio.lowlevel.checkpoint()
        return folders

    async def _upload_ends(self, versions: Sequence[Version]) -> dict[tuple[bytes, str], int]:
        remote, around_ns = self._remote, self._around_ns
        if not isinstance(remote, UploadTimer):
            return {}
        long = [
            version
            for version in versions
            if version.info.size > remote.traits.segment_size
            and (around_ns is None or 0 <= around_ns - version.info.created_ns < _LONGEST_UPLOAD_NS)
        ]
        names = [(version.info.key, version.info.version) for version in long]
        return dict(zip(names, await each(remote.finished_ns, long, AT_ONCE), strict=True))

    async def _read_record(self, version: Version) -> Record:
        is_ours = records.is_record(version.info)
        return Record(version, await records.read(self._remote, version.info) if is_ours else ())


async def _all_pages(page_at: Callable[[bytes | None], Awaitable[VersionPage]]) -> list[VersionPage]:
    pages = [await page_at(None)]
    while pages[-1].cursor is not None:
        pages.append(await page_at(pages[-1].cursor))
    return pages
