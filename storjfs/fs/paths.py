"""Finds nodes by name and by path, and brings what the kernel remembers of them up to date."""

import contextlib
import errno

import trio

from storjfs.fs import names
from storjfs.fs.errors import refusal
from storjfs.fs.inodes import Inodes, Outdated
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files.files import Files
from storjfs.writeback.tree.markers import LINKS_SLOT, PLACEHOLDER
from storjfs.writeback.tree.nodes import File, Folder, Node


class Paths:
    def __init__(self, files: Files, inodes: Inodes) -> None:
        self._tree = tree = files.tree
        self._groups = files.links.groups
        self._listings = tree.listings
        self._inodes = inodes

    async def find(self, folder: Folder, name: bytes) -> Node | None:
        """Of a folder and a file with one name, the folder has it."""
        if len(name) > names.NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        if not folder.is_placed or not (parsed := names.parse(name)):
            return None
        component, file_only = parsed
        if component is None and (component := await self._search(folder, name, file_only)) is None:
            return None
        slots = (component,) if file_only else (component + b"/", component)
        if not any(self._tree.tracked_child(folder, slot) for slot in slots):
            if self._tree.shown_source(folder) is None:
                return None
            asked = None
            while (listing := self._tree.listing_of(folder)) and listing.prefix != asked:
                await self._listings.knowing(asked := listing.prefix, component, file_only=file_only)
        for slot in slots:
            if self._tree.is_entry(folder, slot) and (node := await self.child(folder, slot)):
                return node
        return None

    async def child(self, folder: Folder, slot: bytes) -> Node | None:
        """With the file that it is a name of."""
        joined = None
        while isinstance(node := self._tree.child(folder, slot), File) and node.link and node is not joined:
            await self._groups.join(joined := node)
            self._tree.note_unheld(folder, slot)
        return node

    async def _search(self, folder: Folder, name: bytes, file_only: bool) -> bytes | None:
        if listing := self._tree.listing_of(folder):
            await self._listings.complete(listing.prefix)
        components = (
            slot.removesuffix(b"/") for slot in self._tree.slots(folder, self._tree.listing_of(folder))
        )
        return next((c for c in components if names.name_of(c, beside_folder=file_only) == name), None)

    async def load_marker(self, folder: Folder) -> None:
        is_tracked = self._tree.tracked_child(folder, self._tree.marker_slot(folder))
        if not is_tracked and (listing := self._tree.listing_of(folder)):
            await self._listings.knowing(listing.prefix, PLACEHOLDER, file_only=True)

    async def try_marker(self, folder: Folder) -> None:
        """Offline, a folder that was never listed shows default attributes rather than failing `ls -l`."""
        listing = self._tree.listing_of(folder)
        if listing is None or listing.known_at(PLACEHOLDER) >= self._listings.fresh_since(listing):
            return
        with contextlib.suppress(RemoteError), trio.move_on_after(self._listings.patience):
            await self._listings.knowing(listing.prefix, PLACEHOLDER, file_only=True)
            return
        self._listings.catalog.stand_in(listing)

    async def resolve(self, path: bytes) -> Node:
        """Symlinks are not followed."""
        node: Node = self._tree.root
        for name in filter(None, path.split(b"/")):
            if not isinstance(node, Folder):
                raise refusal(errno.ENOTDIR)
            if not (found := await self.find(node, name)):
                raise refusal(errno.ENOENT)
            node = found
        return node

    async def refresh(self, path: bytes) -> None:
        parts = [name for name in path.split(b"/") if name]
        since = trio.current_time()
        self._listings.catalog.distrust(b"".join(names.component_for(name) + b"/" for name in parts))
        self._listings.catalog.distrust(LINKS_SLOT)
        folder: Node | None = self._tree.root
        outdated: list[Outdated] = []
        try:
            for name in parts:
                if isinstance(folder, Folder):
                    await self._recheck(folder, since, outdated)
                    folder = folder.children.get(names.component_for(name) + b"/")
            below = [folder] if isinstance(folder, Folder) else []
            for known in below:  # grows
                await self._recheck(known, since, outdated)
                below += [node for node in known.children.values() if isinstance(node, Folder)]
        finally:
            await self._inodes.invalidate(outdated)

    async def _recheck(self, folder: Folder, since: float, outdated: list[Outdated]) -> None:
        """Find what the kernel has wrong about one folder."""
        self._tree.start_listing(folder)
        if not (listing := self._tree.listing_of(folder)):
            return
        inode = folder.inode
        listing.distrusted_at = max(listing.distrusted_at, since)
        # A folder that was only seen in its parent's listing can wait until somebody looks into it.
        if folder.children or folder.denied or folder.replaced or not folder.entry:
            listing.browsed_at = trio.current_time()
            await self._listings.complete(listing.prefix, since, strict=True)
        if not inode:
            return
        outdated += [Outdated(inode, None), *(Outdated(inode, name) for name in folder.denied)]
        folder.denied = {}
        for slot, node in list(folder.children.items()):
            if self._tree.child(folder, slot) is not node or self._tree.has(folder, slot + b"/"):
                outdated.append(Outdated(inode, names.name_of(slot.removesuffix(b"/"))))
            if node.inode and not isinstance(node, Folder):
                outdated.append(Outdated(node.inode, None))
        outdated += [
            Outdated(inode, names.name_of(slot.removesuffix(b"/"))) for slot in sorted(folder.replaced)
        ]
        folder.replaced = set()


def prefix_of(folder: Folder) -> bytes:
    """Nothing can be made in a folder that was removed, here or elsewhere."""
    if (prefix := folder.prefix) is None:
        raise refusal(errno.ENOENT)
    return prefix
