"""Copies that the server makes: `cp`, and `restore`, which copies an old version over its own key.

A folder's key is empty or ends in "/".
"""

from collections.abc import Iterable
from dataclasses import dataclass

import trio

from storjfs.daemon.control.protocol import Message, path_text
from storjfs.messages.failure import Failure
from storjfs.messages.wording import size
from storjfs.remote.base import ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, RemoteError

PARALLEL_COPIES = 16
BOTH_KINDS = "would be both a file and a folder; move it away first"


@dataclass(frozen=True, slots=True)
class Copy:
    source: ObjectInfo
    new_key: bytes
    replaces: str | None


def is_folder(key: bytes) -> bool:
    return not key or key.endswith(b"/")


async def objects_at(remote: Remote, key: bytes) -> dict[bytes, ObjectInfo]:
    """The file with this key, or everything under this folder."""
    if not is_folder(key):
        try:
            return {key: await remote.stat(key)}
        except ObjectNotFound:
            return {}
    found, cursor = {}, None
    while True:
        page = await remote.list_page(key, recursive=True, cursor=cursor)
        found.update({info.key: info for info in page.objects})
        if (cursor := page.cursor) is None:
            return found


async def plan_copies(
    remote: Remote, sources: Iterable[ObjectInfo], key: bytes, new_key: bytes
) -> list[Copy]:
    """Put `sources`, which lie at or under `key`, at `new_key`."""
    present = await objects_at(remote, new_key)
    copies = []
    for source in sources:
        target = new_key + source.key[len(key) :]
        copies.append(Copy(source, target, present[target].version if target in present else None))
    targets = {copy.new_key for copy in copies}
    if clashes := (targets & folders_of(present)) | (present.keys() & folders_of(targets)):
        raise Failure(f"{path_text(min(clashes))} {BOTH_KINDS}")
    return copies


def folders_of(keys: Iterable[bytes]) -> set[bytes]:
    folders = set()
    for key in keys:
        while (key := key.rpartition(b"/")[0]) and key not in folders:
            folders.add(key)
    return folders


class Copier:
    def __init__(self, remote: Remote, copies: list[Copy]) -> None:
        self._remote = remote
        self._waiting = iter(copies)
        self._total = len(copies)
        self._done = 0
        self._bytes = 0
        self._problem: str | None = None

    def progress(self) -> Message:
        text = f"{self._done:,} of {self._total:,} objects, {size(self._bytes)}"
        return {"done": self._done, "total": self._total, "bytes": self._bytes, "text": text}

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for _ in range(PARALLEL_COPIES):
                nursery.start_soon(self._work)
        if self._problem:
            raise Failure(f"{self._problem} ({self._done:,} of {self._total:,} objects were copied)")

    async def _work(self) -> None:
        while not self._problem and (copy := next(self._waiting, None)):
            try:
                await self._remote.copy(copy.source.key, copy.source.version, copy.new_key, copy.replaces)
            except (DestinationChanged, ObjectNotFound):
                self._problem = f"{path_text(copy.new_key)} or its source changed meanwhile; try again"
            except RemoteError as error:
                self._problem = f"{path_text(copy.new_key)}: {error}"
            else:
                self._done += 1
                self._bytes += copy.source.size
