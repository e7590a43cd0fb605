"""Lets open files take on what other mounts stored, where that cannot mix two unrelated versions.

A file that is followed has vanished like any that was replaced, so a new open gets an inode of its own.
Only its base moves on.
"""

import contextlib
import logging
from collections.abc import Awaitable, Callable
from weakref import WeakKeyDictionary, WeakSet

import trio

from storjfs.cache.reader import Stream
from storjfs.cache.sealing import Damaged
from storjfs.remote.errors import ObjectNotFound, RemoteError
from storjfs.writeback.files.reading import Reading
from storjfs.writeback.sending.growth import extends
from storjfs.writeback.signal import Signal
from storjfs.writeback.tree.nodes import Entry, File, Vanished
from storjfs.writeback.tree.tree import Tree

log = logging.getLogger(__name__)

PAUSE = 0.2  # between two looks for one file
MAX_TRIES = 10  # of a read whose object is replaced again and again

Grow = Callable[[int, int, int, bytes], Awaitable[None]]  # inode, the old size, the new one, the last byte


def _place_to_follow(file: File) -> Entry | Vanished | None:
    is_only_read = file.base and file.opens.handles and not (file.opens.writers or file.id or file.content)
    return file.place if is_only_read and isinstance(file.place, Entry | Vanished) else None


class Followers:
    def __init__(self, tree: Tree, reading: Reading) -> None:
        self._tree = tree
        self._listings = tree.listings
        self._reading = reading
        self._asked_for: dict[File, int] = {}  # with their inodes
        self._looking: set[File] = set()
        self._wanted = Signal()
        self._kernel_sizes: WeakKeyDictionary[File, int] = WeakKeyDictionary()  # of files that have grown
        self.unread: WeakSet[File] = WeakSet()  # the kernel has no page of these, and takes our sizes

    def notice(self, file: File, inode: int) -> bool:
        """A program asks for its size, which must not wait for the network. Says whether it is followed."""
        if not ((place := _place_to_follow(file)) and (listing := self._tree.listing_of(place.folder))):
            return False
        self._move_on(file)
        is_behind = self._kernel_sizes.get(file, file.size) < file.size
        if (is_behind or not self._listings.seconds_left(listing, place.slot)) and file not in self._looking:
            self._asked_for[file] = inode
            self._wanted.fire()
        return file in self._kernel_sizes

    def _move_on(self, file: File) -> bool:
        """To the listed version, if that only extends the file."""
        place = _place_to_follow(file)
        listing = place and self._tree.listing_of(place.folder)
        listed = place and listing and listing.files.get(place.slot)
        if not (listed and file.base and extends(listed, file.base)):
            return False
        self._tree.revalidate(file)
        if isinstance(file.place, Vanished):
            self._kernel_sizes.setdefault(file, file.size)
            file.base, file.metadata = listed, listed.metadata
        return True

    async def run(self, grow: Grow) -> None:
        """For as long as there is a mount."""
        async with trio.open_nursery() as nursery:
            while True:
                wanted = self._wanted.next()
                while self._asked_for:
                    nursery.start_soon(self._look, *self._asked_for.popitem(), grow)
                await wanted.wait()

    async def _look(self, file: File, inode: int, grow: Grow) -> None:
        if file in self._looking:
            return
        self._looking.add(file)
        try:
            with contextlib.suppress(RemoteError, Damaged, OSError):  # the next stat asks again
                await self._catch_up(file, inode, grow)
            await trio.sleep(PAUSE)
        except Exception:  # nobody can be told, and it must not end the mount
            log.exception("internal error")
        finally:
            self._looking.remove(file)

    async def _catch_up(self, file: File, inode: int, grow: Grow) -> None:
        if (place := _place_to_follow(file)) and (listing := self._tree.listing_of(place.folder)):
            await self._listings.knowing(listing.prefix, place.slot, file_only=True)
            self._move_on(file)
        if (known := self._kernel_sizes.get(file, size := file.size)) < size:
            last_byte = bytes(await self.read(file, size - 1, 1))
            if _place_to_follow(file) and last_byte:
                await grow(inode, known, size, last_byte)
                self._kernel_sizes[file] = size

    async def read(
        self, file: File, offset: int, length: int, stream: Stream | None = None
    ) -> bytes | memoryview:
        """If the object is gone, from one that may stand in for it."""
        tries = 0
        while True:
            base, was_unread = file.base, file in self.unread
            try:
                data = await self._reading.read(file, offset, length, stream)
            except ObjectNotFound:
                if (tries := tries + 1) == MAX_TRIES or not await self._replace_base(file):
                    raise
                continue
            if file.base is base or not was_unread:
                self.unread.discard(file)
                return data

    async def _replace_base(self, file: File) -> bool:
        base = file.base
        if file in self.unread and not file.id:
            await self._listings.ask(file.last_key)
            if file in self.unread:
                self._adopt_listed(file)
        elif _place_to_follow(file):
            await self._listings.ask(file.last_key)
            self._move_on(file)
        return file.base is not base

    async def take_latest(self, file: File) -> bool:
        """Whatever that is. False: another open file stands for it already."""
        if not file.id:
            await self._listings.ask(file.last_key)
            self._adopt_listed(file)
        return not (isinstance(place := file.place, Vanished) and self._tree.has(place.folder, place.slot))

    def _adopt_listed(self, file: File) -> None:
        self._tree.revalidate(file)
        if isinstance(file.place, Vanished):
            self._tree.reinstate(file)
        self._kernel_sizes.pop(file, None)
