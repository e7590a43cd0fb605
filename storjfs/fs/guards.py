"""Refuses, at the call, changes that could never be sent."""

import errno
import logging
from collections.abc import Iterator

from storjfs.fs.errors import refusal
from storjfs.remote.base import Metadata, Remote
from storjfs.writeback.nodes import FORMAT, FORMAT_KEY, PLACEHOLDER, TOKEN_LENGTH, File, Folder, Node, stamped
from storjfs.writeback.tree import Tree

log = logging.getLogger(__name__)


def check_format(metadata: Metadata) -> None:
    if (found := metadata.get(FORMAT_KEY, FORMAT)) != FORMAT:
        log.error("an object has format %r, and this storjfs knows %s. Upgrade storjfs.", found[:20], FORMAT)
        raise refusal(errno.EPROTONOSUPPORT)


class Guards:
    def __init__(self, remote: Remote, tree: Tree) -> None:
        self._remote = remote
        self._tree = tree
        traits = remote.traits
        self._max_size = traits.segment_size * traits.max_segments
        self._max_move_size = traits.segment_size * traits.max_move_segments

    def size(self, size: int) -> None:
        if size > self._max_size:
            raise refusal(errno.EFBIG)

    def write(self, key: bytes, metadata: Metadata, *, folder: bool = False) -> None:
        check_format(metadata)
        self._remote.check_write(key + PLACEHOLDER * folder, stamped(metadata, "0" * TOKEN_LENGTH))

    def delete(self, node: Node) -> None:
        if isinstance(node, File) and node.stored:
            self._remote.check_delete(node.stored.key)
        elif isinstance(node, Folder) and node.source:
            self._remote.check_delete(node.source + PLACEHOLDER)

    def move(self, node: Node, key: bytes) -> None:
        """For a folder, by as much of its content as is known without asking."""
        self.delete(node)
        if isinstance(node, File):
            known = [(key, node.size if node.stored and not node.content else 0)]
        else:
            assert isinstance(node, Folder)
            known = [(key + PLACEHOLDER, 0), *self._known_under(node, node.source, key)]
        if max(size for _, size in known) > self._max_move_size:
            raise refusal(errno.EXDEV)  # `mv` then copies
        # Each component has a fixed cost, so the longest and the deepest key are the ones to fail.
        keys = [known_key for known_key, _ in known]
        for longest in {max(keys, key=len), max(keys, key=lambda k: len(k) + 32 * k.count(b"/"))}:
            self._remote.check_write(longest, {})

    def _known_under(
        self, folder: Folder | None, source: bytes | None, key: bytes
    ) -> Iterator[tuple[bytes, int]]:
        tracked = {node.slot: node for node in folder.tracked_children} if folder else {}
        for slot, node in tracked.items():
            if isinstance(node, Folder):
                yield key + slot + PLACEHOLDER, 0
                yield from self._known_under(node, node.source, key + slot)
            elif isinstance(node, File):
                yield key + slot, node.stored.size if node.stored and not node.content else 0
        if source and (listing := self._tree.listings.catalog.peek(source)):
            for slot, info in listing.files.items():
                if info.key not in self._tree.claims:
                    yield key + slot, info.size
            for slot in listing.folders - tracked.keys():
                if source + slot not in self._tree.vacated:
                    yield from self._known_under(None, source + slot, key + slot)
