"""The POSIX calls that work on names and attributes. The kernel has checked permissions and types already."""

import errno
import os
import stat
import time
from collections.abc import Callable
from dataclasses import replace

from storjfs.fs import attributes, names
from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.errors import refusal
from storjfs.fs.guards import Guards, check_format
from storjfs.fs.handles import Handles
from storjfs.fs.inodes import Entry, Inodes
from storjfs.fs.paths import Paths
from storjfs.fs.streams import Streams
from storjfs.remote.base import Metadata, Remote
from storjfs.writeback.files import Files
from storjfs.writeback.folders import is_empty, set_folder_metadata
from storjfs.writeback.nodes import MARKER_SLOTS, File, Folder, Node
from storjfs.writeback.reconciler import Reconciler

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
PATH_MAX = 4095


class Filesystem:
    def __init__(self, remote: Remote, files: Files, reconciler: Reconciler, *, write_through: bool) -> None:
        self.tree = files.tree
        self.inodes = Inodes(self.tree)
        self.paths = Paths(self.tree, self.inodes)
        self.streams = Streams(self.tree, self.inodes)
        self._files = files
        self._reconciler = reconciler
        self._guards = Guards(remote, self.tree)
        self.handles = Handles(files, reconciler, self.inodes, self._guards, write_through=write_through)
        self.rename_watchers: list[Callable[[dict[bytes, bytes]], None]] = []  # get old and new keys

    # Looking

    async def lookup(self, parent: int, name: bytes) -> Entry:
        folder = self.inodes.folder(parent)
        node = await self.paths.find(folder, name)
        return self._introduce(node) if node else self.inodes.absence(folder, name)

    def _introduce(self, node: Node) -> Entry:
        entry = self.inodes.entry(node)
        self.inodes.remember(node)
        return entry

    async def getattr(self, inode: int) -> Entry:
        node = self.inodes.node(inode)
        if isinstance(node, Folder):
            await self.paths.try_marker(node)
        return self.inodes.entry(node)._replace(inode=inode)

    async def readlink(self, inode: int) -> bytes:
        file = self.inodes.current(inode)
        assert isinstance(file, File)
        check_format(file.metadata)
        self.handles.siblings.notice(file)
        return bytes(await self._files.read(file, 0, PATH_MAX))

    async def _xattrs(self, inode: int) -> dict[bytes, bytes]:
        node = self.inodes.node(inode)
        if isinstance(node, Folder):
            await self.paths.try_marker(node)
        return attributes.xattrs(self.inodes.metadata(node))

    async def getxattr(self, inode: int, name: bytes) -> bytes:
        if (value := (await self._xattrs(inode)).get(name)) is None:
            raise refusal(errno.ENODATA)
        return value

    async def listxattr(self, inode: int) -> list[bytes]:
        return list(await self._xattrs(inode))

    # Attributes

    async def _to_change(self, inode: int) -> Node:
        node = self.inodes.node(inode)
        if isinstance(node, Folder):
            await self.paths.load_marker(node)
        elif not (isinstance(node, File) and node.handles and node.stale):
            self.inodes.current(inode)
        return node

    async def setattr(self, inode: int, changes: Changes) -> Entry:
        node = await self._to_change(inode)
        if changes.size is None:
            self._change(node, changes)
        else:
            self._guards.size(changes.size)
            # As a writer of its own, so that the new size is published with the last close.
            handle = await self.handles.open(inode, os.O_WRONLY)
            try:
                assert isinstance(node, File)
                await self._files.truncate(node, changes.size)
                self._change(node, changes)
            finally:
                await self.handles.release(handle)
        if not (isinstance(node, File) and node.content and node.writers and node.content.worth_keeping):
            self.tree.journal.commit()  # otherwise the flush that must follow does that
        return self.inodes.entry(node)._replace(inode=inode)

    def _change(self, node: Node, changes: Changes) -> None:
        is_folder, old = isinstance(node, Folder), self.inodes.metadata(node)
        ctime_ns = changes.ctime_ns or time.time_ns()
        # The kernel sends a file's mtime along with each new ctime, changed or not.
        keeps_mtime = not is_folder and changes.mtime_ns == self.inodes.stat(node).mtime_ns
        changes = replace(changes, ctime_ns=None, mtime_ns=None if keeps_mtime else changes.mtime_ns)
        self._store(
            node, old, attributes.applied(old, changes, self.inodes.mounter, folder=is_folder), ctime_ns
        )
        if isinstance(node, Folder) and changes.mtime_ns is not None:
            node.modified_ns = 0

    async def setxattr(self, inode: int, name: bytes, value: bytes | None) -> None:
        node = await self._to_change(inode)
        old = self.inodes.metadata(node)
        new = attributes.with_xattr(old, name, value)
        if value is not None:
            self._guards.write(node.key, new | attributes.LARGEST, folder=isinstance(node, Folder))
        self._store(node, old, new, time.time_ns())
        self.tree.journal.commit()

    def _store(self, node: Node, old: Metadata, new: dict[str, str], ctime_ns: int) -> None:
        if new != old:
            new[attributes.CTIME] = str(ctime_ns)
            if isinstance(node, File):
                if node.parent and not node.writers:  # a writer was checked when it opened the file
                    self._guards.write(node.key, new)
                self._files.set_metadata(node, new)
            elif isinstance(node, Folder) and not node.stale:
                self._guards.write(node.key, new, folder=True)
                set_folder_metadata(self._files, node, new)
        node.changed_ns = ctime_ns

    # Creating

    async def _free_slot(self, folder: Folder, name: bytes, *, for_folder: bool) -> bytes:
        if existing := await self.paths.find(folder, name):
            self.tree.prune(existing)
            self.tree.outdate(folder, existing.slot)
            raise refusal(errno.EEXIST)
        return self._new_slot(folder, name, for_folder=for_folder)

    def _new_slot(self, folder: Folder, name: bytes, *, for_folder: bool) -> bytes:
        if folder.stale:
            raise refusal(errno.ENOENT)
        component, file_only = names.parse(name) or (None, False)
        if component is None or (file_only if for_folder else component in MARKER_SLOTS):
            raise refusal(errno.EINVAL, "that name is reserved")
        return component + b"/" * for_folder

    def _new_metadata(self, folder: Folder, mode: int, owner: Owner, now_ns: int | None) -> dict[str, str]:
        above = self.inodes.stat(folder)
        if above.mode & stat.S_ISGID:
            owner = Owner(owner.uid, above.gid)
            mode |= stat.S_ISGID * stat.S_ISDIR(mode)
        changes = Changes(mode, owner.uid, owner.gid, None, now_ns, now_ns, now_ns)
        return attributes.applied({}, changes, self.inodes.mounter, folder=stat.S_ISDIR(mode))

    async def _new_file(self, parent: int, name: bytes, mode: int, owner: Owner, rdev: int = 0) -> File:
        folder = self.inodes.folder(parent)
        slot = await self._free_slot(folder, name, for_folder=False)
        metadata = self._new_metadata(folder, mode, owner, time.time_ns()) | attributes.of_type(mode, rdev)
        self._guards.write(folder.key + slot, metadata)
        file = File(None, slot, metadata=metadata)
        self._enter(file, folder, slot)
        self._files.begin(file)
        return file

    def _enter(self, node: Node, folder: Folder, slot: bytes) -> None:
        self.tree.attach(node, folder, slot)
        folder.denied.pop(slot.removesuffix(b"/"), None)
        self._entries_changed(folder)

    def _entries_changed(self, folder: Folder) -> None:
        folder.modified_ns = folder.changed_ns = time.time_ns()
        self._reconciler.activity.notice_change()

    async def create(self, parent: int, name: bytes, mode: int, owner: Owner) -> tuple[int, Entry]:
        try:
            file = await self._new_file(parent, name, mode, owner)
        except FileExistsError:
            # It has appeared since the kernel looked. This makes the kernel look again, and then open it.
            raise refusal(errno.ESTALE) from None
        return self.handles.register(file, writable=True), self._introduce(file)

    async def mknod(self, parent: int, name: bytes, mode: int, owner: Owner, rdev: int) -> Entry:
        return await self._fill(await self._new_file(parent, name, mode, owner, rdev), b"")

    async def symlink(self, parent: int, name: bytes, target: bytes, owner: Owner) -> Entry:
        return await self._fill(await self._new_file(parent, name, stat.S_IFLNK | 0o777, owner), target)

    async def _fill(self, file: File, content: bytes) -> Entry:
        handle = self.handles.register(file, writable=True)
        try:
            await self.handles.write(handle, 0, content)
        finally:
            await self.handles.release(handle)
        return self._introduce(file)

    async def mkdir(self, parent: int, name: bytes, mode: int, owner: Owner) -> Entry:
        above = self.inodes.folder(parent)
        slot = await self._free_slot(above, name, for_folder=True)
        metadata = self._new_metadata(above, mode | stat.S_IFDIR, owner, None)
        self._guards.write(above.key + slot, metadata, folder=True)
        folder = Folder(None, slot, born_ns=time.time_ns())
        self._enter(folder, above, slot)
        self.tree.ask_review(folder)
        if metadata:
            set_folder_metadata(self._files, folder, metadata)
        self.tree.journal.commit()
        return self._introduce(folder)

    # Removing and renaming

    async def _existing(self, folder: Folder, name: bytes) -> Node:
        if not (node := await self.paths.find(folder, name)):
            raise refusal(errno.ENOENT)
        return node

    async def _check_removable(self, node: Node, *, as_folder: bool) -> None:
        if isinstance(node, Folder) != as_folder:
            raise refusal(errno.ENOTDIR if as_folder else errno.EISDIR)
        if isinstance(node, Folder) and not await is_empty(self.tree, node):
            raise refusal(errno.ENOTEMPTY)
        self._guards.delete(node)

    async def unlink(self, parent: int, name: bytes) -> None:
        await self._remove(self.inodes.folder(parent), name, as_folder=False)

    async def rmdir(self, parent: int, name: bytes) -> None:
        await self._remove(self.inodes.folder(parent), name, as_folder=True)

    async def _remove(self, folder: Folder, name: bytes, *, as_folder: bool) -> None:
        node = await self._existing(folder, name)
        with self.paths.held(node):
            await self._check_removable(node, as_folder=as_folder)
            if node.parent is not folder:
                raise refusal(errno.ESTALE)
            self._files.remove(node)
        self._entries_changed(folder)
        self.tree.journal.commit()

    async def rename(self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int) -> None:
        if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
            raise refusal(errno.EINVAL)
        folder, new_folder = self.inodes.folder(parent), self.inodes.folder(new_parent)
        node = await self._existing(folder, name)
        slot = node.slot
        with self.paths.held(node):
            target = await self.paths.find(new_folder, new_name)
            with self.paths.held(target):
                if target and flags == RENAME_NOREPLACE:
                    raise refusal(errno.EEXIST)
                if not target and flags == RENAME_EXCHANGE:
                    raise refusal(errno.ENOENT)
                if target is node:
                    return
                if target and not flags:
                    await self._prepare_replacement(node, target)
                if (node.parent, node.slot) != (folder, slot) or (target and target.parent is not new_folder):
                    raise refusal(errno.ESTALE)
                if target:
                    new_slot = _slot_like(target.slot, node)
                else:
                    new_slot = self._new_slot(new_folder, new_name, for_folder=isinstance(node, Folder))
                moves = [(node, new_folder, new_slot)]
                if target and flags == RENAME_EXCHANGE:
                    moves.append((target, folder, _slot_like(slot, target)))
                self._move(moves, None if flags else target)
        self._entries_changed(folder)
        self.tree.journal.commit()

    async def _prepare_replacement(self, node: Node, target: Node) -> None:
        await self._check_removable(target, as_folder=isinstance(node, Folder))
        # An fsynced file gives way only to one that survives power loss too.
        if isinstance(node, File) and isinstance(target, File) and target.content and target.content.durable:
            await self._files.flush_spool(node, from_now_on=True)

    def _move(self, moves: list[tuple[Node, Folder, bytes]], replaced: Node | None) -> None:
        leaving = [replaced, *(node for node, _, _ in moves)]
        for node, folder, slot in moves:
            if self.tree.has(folder, slot) and folder.children.get(slot) not in leaving:
                raise refusal(errno.EEXIST)  # a file that hides beside a folder of its name, or the reverse
            self._guards.move(node, folder.key + slot)
        keys = {node.key: folder.key + slot for node, folder, slot in moves}
        for node, _, _ in moves:
            if isinstance(node, File):
                self.tree.set_displaced(node, None)
        if replaced:
            self._files.remove(replaced, moves[0][0])
        for node, _, _ in moves:
            self.tree.lift(node)
        for node, folder, slot in moves:
            self._enter(node, folder, slot)
            node.changed_ns = folder.changed_ns
        for watcher in self.rename_watchers:
            watcher(keys)

    async def fsyncdir(self) -> None:
        await self.tree.journal.durable()


def _slot_like(slot: bytes, node: Node) -> bytes:
    return slot.removesuffix(b"/") + b"/" * isinstance(node, Folder)
