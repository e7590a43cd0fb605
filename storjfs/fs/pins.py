"""Files and folders that are kept cached and fresh."""

import errno
import logging
from dataclasses import dataclass

import trio

from storjfs.cache.blocks import Hold
from storjfs.cache.reader import Reader
from storjfs.cache.sealing import Damaged, raw, text
from storjfs.fs import names
from storjfs.fs.errors import refusal
from storjfs.fs.filesystem import Filesystem
from storjfs.remote.base import ObjectInfo
from storjfs.remote.errors import RemoteError
from storjfs.writeback.signal import Signal
from storjfs.writeback.state.row import PINS_ID
from storjfs.writeback.tree.nodes import File, Folder, Node

log = logging.getLogger(__name__)

PARALLEL_FILES = 24
MIN_INTERVAL = 2
NO_ROOM = "the pinned files do not fit; raise --cache-size, free disk space, or unpin some"


@dataclass(frozen=True)
class PinStatus:
    paths: list[bytes]
    total_bytes: int
    cached_bytes: int
    problem: str | None


class Pins:
    def __init__(self, filesystem: Filesystem, reader: Reader, interval: float) -> None:
        self._tree = filesystem.tree
        self._paths = filesystem.paths
        self._reader = reader
        self._store = filesystem.tree.store
        self._interval = max(interval, MIN_INTERVAL)
        self._keys = [raw(key) for key in self._store.note(PINS_ID).get("keys", [])]
        self._holds: list[Hold] = []
        self._total = self._cached = 0
        self._problem: Exception | None = None
        self._lock = trio.Lock()
        self._woken = Signal()
        filesystem.rename_watchers.append(self._follow)

    def status(self) -> PinStatus:
        problem = self._problem and (getattr(self._problem, "strerror", None) or str(self._problem))
        return PinStatus(
            [names.path_of(key) for key in self._keys], self._total, self._cached, problem or None
        )

    def wake(self) -> None:
        self._woken.fire()

    async def add(self, path: bytes) -> None:
        key = (await self._paths.resolve(path)).last_key
        is_new = key not in self._keys
        if is_new:
            self._set([*self._keys, key])
        await self._refresh()
        if problem := self._problem:
            if is_new and isinstance(problem, OSError) and problem.errno == errno.ENOSPC:
                self.remove(path)
            raise problem

    def remove(self, path: bytes) -> bool:
        kept = [key for key in self._keys if names.path_of(key) != path]
        if found := kept != self._keys:
            self._set(kept)
        return found

    def _set(self, keys: list[bytes]) -> None:
        with self._store.transaction():
            self._store.preserve(self)
            self._keys = keys
            self._store.save_note(PINS_ID, {"keys": [text(key) for key in keys]})
        self.wake()

    def _follow(self, renamed: dict[bytes, bytes]) -> None:
        def moved(key: bytes) -> bytes:
            for old, new in renamed.items():
                if key == old or (old.endswith(b"/") and key.startswith(old)):
                    return new + key[len(old) :]
            return key

        if (keys := list(dict.fromkeys(map(moved, self._keys)))) != self._keys:
            self._set(keys)

    async def run(self) -> None:
        while True:
            woken = self._woken.next()
            await self._refresh()
            with trio.move_on_after(self._interval if self._keys else float("inf")):
                await woken.wait()

    async def _refresh(self) -> None:
        async with self._lock:
            wanted: dict[bytes, ObjectInfo] = {}
            try:
                for key in self._keys:
                    await self._collect_path(names.path_of(key), wanted)
            except (RemoteError, OSError, Damaged) as error:
                self._problem = error
                return
            self._problem = None
            for hold in self._holds:
                self._reader.blocks.release(hold)
            held = [(info, self._reader.blocks.hold(info)) for info in wanted.values()]
            self._holds = [hold for _, hold in held if hold]
            self._total = sum(info.size for info in wanted.values())
            if len(self._holds) < len(held):
                self._problem = refusal(errno.ENOSPC, NO_ROOM)
            await self._fill([info for info, hold in held if hold])

    async def _collect_path(self, path: bytes, wanted: dict[bytes, ObjectInfo]) -> None:
        try:
            await self._collect(await self._paths.resolve(path), wanted)
        except (FileNotFoundError, NotADirectoryError):
            log.debug("a pinned path does not exist at present")

    async def _collect(self, node: Node, wanted: dict[bytes, ObjectInfo]) -> None:
        if isinstance(node, File) and node.base and node.needs_base:
            wanted[node.base.key] = node.base
        if not isinstance(node, Folder):
            return
        if (source := self._tree.shown_source(node)) is not None:
            listing = await self._tree.listings.complete(source)
            listing.browsed_at = trio.current_time()
        for slot in sorted(set(self._tree.slots(node, self._tree.listing_of(node)))):
            if child := self._tree.child(node, slot):
                await self._collect(child, wanted)
        await trio.lowlevel.checkpoint()

    async def _fill(self, infos: list[ObjectInfo]) -> None:
        missing = [info for info in infos if not self._reader.is_cached(info)]
        self._cached = sum(info.size for info in infos) - sum(info.size for info in missing)

        def advance(count: int) -> None:
            self._cached += count

        async def work() -> None:
            while missing:
                try:
                    if not await self._reader.fill(missing.pop(), advance):
                        self._problem = refusal(errno.ENOSPC, NO_ROOM)
                except RemoteError as error:
                    self._problem = error
                    return

        async with trio.open_nursery() as nursery:
            for _ in range(min(len(missing), PARALLEL_FILES)):
                nursery.start_soon(work)
