"""Refuses, at the call, changes that could never be sent."""

import errno
import itertools
import logging
from collections.abc import Iterator

from storjfs.fs.errors import refusal
from storjfs.remote.base import Metadata, Remote
from storjfs.writeback.locks.leases import Leases
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY, PLACEHOLDER, TOKEN_LENGTH, stamped
from storjfs.writeback.tree.nodes import File, Folder, Node
from storjfs.writeback.tree.tree import Tree

log = logging.getLogger(__name__)

MAX_CHECKED = 5000  # entries of a renamed folder. What is refused beyond those shows in `storjfs status`.


def check_format(metadata: Metadata) -> None:
    if (found := metadata.get(FORMAT_KEY, FORMAT)) != FORMAT:
        log.error("an object has format %r, and this storjfs knows %s. Upgrade storjfs.", found[:20], FORMAT)
        raise refusal(errno.EPROTONOSUPPORT)


class Guards:
    def __init__(self, remote: Remote, tree: Tree, leases: Leases) -> None:
        self._leases = leases
        self._remote = remote
        self._tree = tree
        traits = remote.traits
        self._max_size = traits.segment_size * traits.max_segments
        self._max_move_size = traits.segment_size * traits.max_move_segments

    def size(self, size: int) -> None:
        self._lock_holds()
        if size > self._max_size:
            raise refusal(errno.EFBIG)

    def _lock_holds(self) -> None:
        """Nothing tells which files a lock is meant to guard, so its holder may change none."""
        if self._leases.has_lost_one:
            raise refusal(errno.EIO, "a shared lock was lost, and its holder has not let go yet")

    def write(self, key: bytes, metadata: Metadata, *, folder: bool = False) -> None:
        self._lock_holds()
        check_format(metadata)
        self._remote.check_write(key + PLACEHOLDER * folder, stamped(metadata, "0" * TOKEN_LENGTH))

    def delete(self, node: Node) -> None:
        self._lock_holds()
        if isinstance(node, File) and node.stored:
            self._remote.check_delete(node.stored.key)
        elif isinstance(node, Folder) and (source := self._tree.shown_source(node)):
            self._remote.check_delete(source + PLACEHOLDER)

    def move(self, node: Node, key: bytes) -> None:
        """For a folder, by as much of its content as is known without asking."""
        self.delete(node)
        if isinstance(node, File):
            known = [(key, node.size if node.stored and not node.content else 0)]
        else:
            assert isinstance(node, Folder)
            below = self._known_under(node, self._tree.shown_source(node), key)
            known = [(key + PLACEHOLDER, 0), *itertools.islice(below, MAX_CHECKED)]
        if max(size for _, size in known) > self._max_move_size:
            raise refusal(errno.EXDEV)  # `mv` then copies
        # Each component has a fixed cost, so the longest and the deepest key are the ones to fail.
        keys = [known_key for known_key, _ in known]
        for longest in {max(keys, key=len), max(keys, key=lambda k: len(k) + 32 * k.count(b"/"))}:
            self._remote.check_write(longest, {})

    def _known_under(
        self, folder: Folder | None, source: bytes | None, key: bytes
    ) -> Iterator[tuple[bytes, int]]:
        store = self._tree.store
        for node in (
            itertools.chain(*(store.children(folder, kind) for kind in (Kind.FOLDER, Kind.FILE)))
            if folder
            else ()
        ):
            assert node.entry
            if isinstance(node, Folder):
                yield key + node.entry.slot + PLACEHOLDER, 0
                yield from self._known_under(node, self._tree.shown_source(node), key + node.entry.slot)
            elif isinstance(node, File):
                yield key + node.entry.slot, node.stored.size if node.stored and not node.content else 0
        if source and (listing := self._tree.listings.catalog.peek(source)):
            for slot in self._tree.listed_slots(listing):
                if info := listing.files.get(slot):
                    yield key + slot, info.size
                elif not (folder and self._tree.tracked_child(folder, slot)):
                    yield from self._known_under(None, source + slot, key + slot)
