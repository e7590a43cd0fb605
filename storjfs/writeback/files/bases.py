"""Keeps the object that a file was edited over in the cache, in case somebody else replaces it."""

import contextlib
from collections.abc import Iterator

import trio

from storjfs.cache.blocks import Hold
from storjfs.cache.reader import Reader
from storjfs.remote.base import Appender, ObjectInfo, Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.spool.gather import copy_to_cache
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.tree.markers import SPARE_PREFIX
from storjfs.writeback.tree.nodes import File

SMALL_FILE = 256 << 10  # not worth a thread
MIN_APPEND_BASE = 4 << 20  # a smaller base is worth fetching, so that a conflict can keep both versions
LARGEST_PAGE = 64 << 10  # to append, the kernel writes the base's last page again


class Bases:
    def __init__(self, remote: Remote, reader: Reader, nursery: trio.Nursery) -> None:
        self.appender = remote if isinstance(remote, Appender) else None
        self._is_local = remote.traits.is_local
        self._reader = reader
        self._nursery = nursery
        self._holds: dict[File, Hold] = {}

    def keep_soon(self, file: File) -> None:
        is_ours = file.base and file.base.key.startswith(SPARE_PREFIX)  # nobody else replaces it
        if file.content and file.base and not is_ours and file not in self._holds:
            self._nursery.start_soon(self.keep, file)

    async def keep(self, file: File) -> bool:
        """Says whether the base is on disk now."""
        base = file.base
        is_used = file.content or (file.opens.handles and file.id and not file.entry)
        if not (base and file.needs_base and is_used) or self._only_grows(file):
            return False
        if hold := self._holds.get(file) or self._reader.blocks.hold(base):
            self._holds[file] = hold
            with contextlib.suppress(RemoteError):
                cached = await self._reader.fill(base)
                file.base_cached = cached and self._holds.get(file) is hold
        return file.base_cached

    def release(self, file: File) -> None:
        if hold := self._holds.pop(file, None):
            self._reader.blocks.release(hold)
        file.base_cached = False

    def moved(self, file: File, old: ObjectInfo, new: ObjectInfo) -> None:
        self._reader.blocks.move(old, new)
        if old.version != new.version:  # nothing is cached under the new one
            self.release(file)
            self.keep_soon(file)

    def may_append(self, base: ObjectInfo | None, layout: Layout) -> bool:
        """Whether the remote can build this layout on the base, should its last page be unchanged."""
        if not (self.appender and base and MIN_APPEND_BASE <= base.size < layout.size):
            return False
        return layout.untouched >= base.size - LARGEST_PAGE

    def _only_grows(self, file: File) -> bool:
        return bool(file.entry and file.content and self.may_append(file.base, file.content.layout))

    @contextlib.contextmanager
    def watching(self, file: File) -> Iterator[None]:
        """Around an edit, which may be the first to need the base."""
        was_growing = self._only_grows(file)
        yield
        if was_growing and not self._only_grows(file):
            self.keep_soon(file)

    async def cache_sent(
        self, file: File, layout: Layout, old_base: ObjectInfo | None, sent: ObjectInfo
    ) -> None:
        """Keep what was just uploaded, so that reading or editing it costs no download."""
        blocks = self._reader.blocks
        is_wanted = file.content or not self._is_local  # a local store has it on this disk already
        if is_wanted and 0 < sent.size <= SMALL_FILE:
            copy_to_cache(blocks, layout, old_base, sent)
        elif is_wanted and 0 < sent.size <= blocks.limit // 2:
            await trio.to_thread.run_sync(copy_to_cache, blocks, layout, old_base, sent)
        if old_base:
            blocks.drop(old_base)
        self.keep_soon(file)
