"""Folders exist in a bucket only through the keys under them. This keeps that true to the tree."""

import trio

from storjfs.cache.listing import Listing
from storjfs.remote.base import Metadata
from storjfs.writeback.files import Files
from storjfs.writeback.nodes import MARKER_SLOTS, PLACEHOLDER, TOKEN_KEY, File, Folder, is_bare, is_marker
from storjfs.writeback.tree import Tree


async def is_empty(tree: Tree, folder: Folder, since: float | None = None) -> bool:
    """Lists only as far as the first entry."""

    def has_entry(listing: Listing | None) -> bool:
        return any(tree.is_entry(folder, slot) for slot in tree.slots(folder, listing))

    while not has_entry(None) and (listing := tree.listing_of(folder)):
        fresh = tree.listings.fresh_since(listing, since)
        since = fresh
        if listing.checked_at >= fresh:
            break
        if listing.scan and not listing.whole and has_entry(listing):
            return False
        if not await tree.listings.advance(listing, fresh):
            break
    return not has_entry(tree.listing_of(folder))


def set_folder_metadata(files: Files, folder: Folder, metadata: Metadata, since: float | None = None) -> None:
    """The folder's marker must be known."""
    found = files.tree.marker_of(folder)
    if found and isinstance(marker := files.tree.child(folder, found[0]), File):
        files.set_metadata(marker, metadata)
        return
    marker = files.tree.add_marker(folder)
    marker.metadata = metadata
    files.begin(marker)
    files.mark(marker, finished=True, since=since)


async def review(files: Files, folder: Folder, since: float) -> None:
    """Give an empty folder a marker, and drop a marker of ours that says nothing and is no longer needed."""
    tree = files.tree
    empty = await is_empty(tree, folder)
    if not folder.parent or tree.moving:
        return
    folder.review = False
    found = tree.marker_of(folder)
    if not found:
        if empty:
            set_folder_metadata(files, folder, {}, folder.pending_since)
        return
    if empty or not is_bare(found[1]):
        return
    marker = tree.child(folder, found[0])
    assert isinstance(marker, File)
    unsent = not (marker.stored or marker.intent)
    if unsent or (TOKEN_KEY in marker.metadata and not marker.size and _has_stored_entry(tree, folder)):
        files.remove(marker)
        tree.touch(marker, folder.pending_since)
    tree.prune(marker)


def _has_stored_entry(tree: Tree, folder: Folder) -> bool:
    prefix = folder.key
    listing = tree.listings.catalog.get(prefix)
    return any(
        slot not in MARKER_SLOTS and tree.has(folder, slot)
        for known in (listing.folders, listing.files)
        for slot in known
    )


async def adopt(files: Files, folder: Folder, since: float) -> None:
    """Turn a renamed folder into renamed entries: its files become moves, and its subfolders come next."""
    tree, source = files.tree, folder.source
    assert source
    listing = tree.listings.catalog.get(source)
    if listing.checked_at < since and (listing.folders or not listing.whole):
        tree.listings.expect_walk(source, since)
    await tree.listings.complete(source, since, strict=True)
    if folder not in tree.moving:
        return
    renamed_at = folder.pending_since or trio.current_time()
    for slot in {*folder.children, *tree.slots(folder, listing)}:
        if node := tree.child(folder, slot):
            if isinstance(node, Folder) and node.source is not None:
                tree.start_moving(node)
            tree.touch(node, min(renamed_at, node.pending_since or renamed_at))
    tree.stop_moving(folder)
    # `rclone copy` fails on a key that ends in a slash, so none is written.
    if isinstance(old := folder.children.get(b""), File) and is_marker(old.slot, old.size):
        if PLACEHOLDER in folder.children:
            files.remove(old)
        else:
            tree.lift(old)
            tree.attach(old, folder, PLACEHOLDER)
    tree.ask_review(folder, renamed_at)
