"""Keeps hard links right where objects are copied past the filesystem.

Names that were one file are one file again. No other name is written to: where one has different content by
now, the restored names become a file of their own.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass

from storjfs.daemon.handlers.copying import objects_at
from storjfs.remote.base import BytesSource, ObjectInfo, Remote
from storjfs.remote.errors import ObjectNotFound
from storjfs.remote.history.folders import AT_ONCE, History
from storjfs.remote.history.timeline import Kept
from storjfs.remote.tasks import each
from storjfs.writeback.links import records
from storjfs.writeback.tree import identity
from storjfs.writeback.tree.markers import LINKS_SLOT


@dataclass(frozen=True, slots=True)
class LinkedFile:
    group: int
    token: str  # of its content
    names: frozenset[bytes]


async def linked_at(history: History, held: Mapping[bytes, ObjectInfo], at: int) -> list[LinkedFile]:
    """Which of these names were one file. A copy has a link's metadata too, but no record."""
    recorded: set[tuple[bytes, bytes]] = set()
    async with aclosing(history.walk(LINKS_SLOT)) as folders:
        async for folder in folders:
            then = (timeline.at(at) for timeline in folder.names.values())
            recorded |= {
                (folder.prefix, records.name_in(t.version.info)) for t in then if isinstance(t, Kept)
            }
    files: dict[tuple[int, str], set[bytes]] = defaultdict(set)
    for key, info in held.items():
        if (member := identity.membership_of(info)) and (records.folder_of(member.group), key) in recorded:
            files[member.group, member.token].add(key)
    return [LinkedFile(*file, frozenset(names)) for file, names in files.items()]


class Links:
    """The bucket's present records of links."""

    def __init__(self, remote: Remote, found: Iterable[ObjectInfo]) -> None:
        self._remote = remote
        self._by_folder: dict[bytes, list[records.Record]] = defaultdict(list)
        self._by_name: dict[bytes, list[ObjectInfo]] = defaultdict(list)
        for record in map(records.read, found):
            self._by_folder[record.info.key.rpartition(b"/")[0] + b"/"].append(record)
            self._by_name[record.name].append(record.info)

    @classmethod
    async def read(cls, remote: Remote) -> "Links":
        return cls(remote, (await objects_at(remote, LINKS_SLOT)).values())

    def _records(self, name: bytes, group: int) -> list[ObjectInfo]:
        return [info for info in self._by_name.get(name, ()) if info.key.startswith(records.folder_of(group))]

    def are_one_file(self, objects: Sequence[ObjectInfo]) -> bool:
        member = identity.membership_of(objects[0])
        return member is not None and all(
            identity.is_member(info, member.group) and self._records(info.key, member.group)
            for info in objects
        )

    async def mend(self, files: Sequence[LinkedFile], replaced: Iterable[bytes]) -> bool:
        """Join each file's names, and unlink the other names that were replaced. True if there were any."""
        joined = {name for file in files for name in file.names}
        spent = [info for name in replaced if name not in joined for info in self._by_name.get(name, ())]
        for left_over in await each(self._join, files, AT_ONCE):
            spent += left_over
        for error in (
            await self._remote.delete_many([(info.key, info.version) for info in spent]) if spent else ()
        ):
            if error:
                raise error
        return bool(files or spent)

    async def _join(self, file: LinkedFile) -> list[ObjectInfo]:
        """Gives the records that its names no longer need."""
        old = [info for name in file.names for info in self._by_name.get(name, ())]
        group, siblings = file.group, self._by_folder.get(records.folder_of(file.group), [])
        if await self._has_moved_on(file, {record.name for record in siblings} - file.names):
            if len(file.names) == 1:
                return old
            group, siblings = identity.fresh_number(), []
        first_rank = max((record.rank for record in siblings), default=-1) + 1
        for rank, name in enumerate(sorted(file.names), first_rank):
            if not self._records(name, group):
                metadata = records.metadata_for(name, rank, time.time_ns())
                await self._remote.put(records.new_key(group), BytesSource(b""), metadata, None)
            with suppress(ObjectNotFound):
                member = identity.membership_of(info := await self._remote.stat(name))
                if member and member.token == file.token and member.group != group:
                    link = {identity.LINK_KEY: identity.link_text(group, file.token, ())}
                    await self._remote.set_metadata(name, info.version, {**info.metadata, **link})
        return [info for info in old if not info.key.startswith(records.folder_of(group))]

    async def _has_moved_on(self, file: LinkedFile, other_names: Iterable[bytes]) -> bool:
        for name in filter(None, other_names):
            with suppress(ObjectNotFound):
                member = identity.membership_of(await self._remote.stat(name))
                if member and member.group == file.group:
                    return member.token != file.token
        return False
