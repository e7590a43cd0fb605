"""The calls that change a file's or a folder's attributes, and which of them are worth storing."""

import errno
import stat
import time

from storjfs.fs import acl, attributes
from storjfs.fs.attributes import Changes
from storjfs.fs.errors import refusal
from storjfs.fs.guards import Guards
from storjfs.fs.handles import Handles
from storjfs.fs.inodes import Entry, Inodes
from storjfs.fs.paths import Paths, prefix_of
from storjfs.remote.base import Metadata
from storjfs.writeback.files.files import Files
from storjfs.writeback.files.opening import Access
from storjfs.writeback.tree.identity import LARGEST_LINK, without_identity
from storjfs.writeback.tree.markers import FORMAT, FORMAT_KEY
from storjfs.writeback.tree.nodes import File, Folder, Node
from storjfs.writeback.tree.times import CTIME


class AttributeCalls:
    def __init__(self, files: Files, inodes: Inodes, paths: Paths, handles: Handles, guards: Guards) -> None:
        self._files = files
        self._tree = files.tree
        self._store = files.tree.store
        self._groups = files.links.groups
        self._inodes = inodes
        self._paths = paths
        self._handles = handles
        self._guards = guards

    async def _to_change(self, inode: int, *, only_times: bool = False) -> Node:
        node = self._inodes.node(inode)
        if isinstance(node, Folder):
            await self._paths.load_marker(node)
        elif isinstance(node, File) and node.opens.handles and only_times:
            self._tree.revalidate(node)  # the kernel's own times for an open file must not fail its close
        else:
            self._inodes.current(inode)
        return node

    async def setattr(self, inode: int, changes: Changes) -> Entry:
        if changes.size is not None and isinstance(file := self._inodes.node(inode), File):
            self._guards.size(changes.size)
            await self._files.editing.wait_for_turn(file)
            self._resize(file if file.opens.writers else self._inodes.current(inode), changes, changes.size)
        elif changes.size is not None:
            raise refusal(errno.EISDIR)
        else:
            node = await self._to_change(
                inode, only_times=(changes.mode, changes.uid, changes.gid) == (None,) * 3
            )
            with self._store.transaction():
                self._change(node, changes)
        return self._inodes.entry_as(inode, self._inodes.node(inode))

    def _resize(self, file: Node, changes: Changes, size: int) -> None:
        """With no writer it is a finished change. Otherwise it is published with the last close."""
        assert isinstance(file, File)
        self._handles.check(file, Access.WRITE)
        if is_resized := size != file.size:
            self._files.editing.prepare(file)
        with self._store.transaction(essential=size < file.size):
            if is_resized:
                self._files.editing.truncate(file, size)
                self._handles.note_modified(file)
            self._change(file, changes)
            if not file.opens.writers:
                self._files.settling.conclude(file)

    def _change(self, node: Node, changes: Changes) -> None:
        is_folder, old = isinstance(node, Folder), self._inodes.metadata(node)
        ctime_ns = changes.ctime_ns or time.time_ns()
        # The kernel sends a file's mtime along with each new ctime, changed or not.
        mtime_ns = changes.mtime_ns
        if mtime_ns is not None and not is_folder and mtime_ns == self._inodes.stat(node).mtime_ns:
            mtime_ns = None
        changes = Changes(changes.mode, changes.uid, changes.gid, None, changes.atime_ns, mtime_ns)
        new = attributes.applied(old, changes, self._inodes.defaults, folder=is_folder)
        self._set_metadata(node, old, new, ctime_ns)

    async def setxattr(
        self, inode: int, name: bytes, value: bytes | None, *, keep_setgid: bool = True
    ) -> None:
        node = await self._to_change(inode)
        old = self._inodes.metadata(node)
        if name in acl.KEYS:
            new, mode = acl.assigned(old, was := self._inodes.stat(node).mode, name, value)
            mode &= ~0 if keep_setgid else ~stat.S_ISGID
            if mode != was or new != old:
                new = attributes.applied(new, Changes(mode), self._inodes.defaults, folder=stat.S_ISDIR(mode))
        else:
            new = attributes.with_xattr(old, name, value)
        if value is not None:
            reserved = attributes.LARGEST | (LARGEST_LINK if isinstance(node, File) and node.link else {})
            self._guards.write(
                node.last_key, without_identity(new) | reserved, folder=isinstance(node, Folder)
            )
        with self._store.transaction():
            self._set_metadata(node, old, new, time.time_ns())

    def _set_metadata(self, node: Node, old: Metadata, new: dict[str, str], ctime_ns: int) -> None:
        if new != old:
            new[CTIME] = str(ctime_ns)
            if isinstance(node, File):
                if node.entry and not node.opens.writers:  # a writer was checked when it opened the file
                    self._guards.write(node.entry.key, without_identity(new))
                self._files.editing.set_metadata(node, new)
            elif isinstance(node, Folder):
                self._guards.write(prefix_of(node), without_identity(new), folder=True)
                self._files.folders.set_metadata(node, new)
        elif isinstance(node, Folder) and node.is_placed:
            self._files.folders.set_ctime(node, ctime_ns)
        elif isinstance(node, File) and node.entry and not node.link:
            self.set_ctime(node, ctime_ns)
        elif isinstance(node, File) and (unrecorded := node.link and self._groups.unrecorded_names(node)):
            for name in unrecorded:
                self.set_ctime(name, ctime_ns)
        else:
            self._store.on_commit(lambda: setattr(node, "changed_ns", ctime_ns))
            return
        self._store.on_commit(lambda: setattr(node, "changed_ns", 0))

    def set_ctime(self, file: File, ctime_ns: int) -> None:
        """Backup programs find a renamed file by this."""
        if file.link:
            self._files.links.set_ctime(file, ctime_ns)
        elif file.metadata.get(FORMAT_KEY, FORMAT) == FORMAT and file.metadata.get(CTIME) != str(ctime_ns):
            self._files.editing.set_ctime(file, ctime_ns)

    def note_name_lost(self, file: Node) -> None:
        """Storing that would cost a request for each name, where removing a tree costs one for a thousand."""
        now_ns = time.time_ns()
        if isinstance(file, File) and file.entry and not file.link:
            self.set_ctime(file, now_ns)
        else:
            self._store.on_commit(lambda: setattr(file, "changed_ns", now_ns))
