"""The POSIX calls that work on names and attributes. The kernel has checked permissions and types already."""

import errno
import stat
import time
from collections.abc import Callable

from storjfs.fs import acl, attributes, names
from storjfs.fs.attribute_calls import AttributeCalls
from storjfs.fs.attributes import Changes, Owner
from storjfs.fs.copies import Copies
from storjfs.fs.defaults import Defaults
from storjfs.fs.errors import refusal
from storjfs.fs.guards import Guards, check_format
from storjfs.fs.handles import Handles
from storjfs.fs.inodes import Entry, Inodes
from storjfs.fs.locks import SharedLocks
from storjfs.fs.paths import Paths, prefix_of
from storjfs.fs.streams import Streams
from storjfs.remote.base import Remote
from storjfs.remote.errors import MetadataTooLarge
from storjfs.writeback.engine import Engine, Settings
from storjfs.writeback.files.opening import Access
from storjfs.writeback.links import records
from storjfs.writeback.tree.identity import LARGEST_LINK, fresh_number, without_identity
from storjfs.writeback.tree.markers import MARKER_SLOTS, is_hidden
from storjfs.writeback.tree.nodes import File, Folder, Node, Unlinked
from storjfs.writeback.tree.times import times_in

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4
PATH_MAX = 4095


class Filesystem:
    """A call that changes something first does all its waiting, and then the change in one transaction."""

    def __init__(self, remote: Remote, engine: Engine, settings: Settings) -> None:
        self.tree = engine.tree
        defaults = Defaults.of(settings.uid, settings.gid, settings.file_mode, settings.folder_mode)
        self.inodes = Inodes(engine.files, defaults, trusts_kernel=not settings.shared_locks)
        self.paths = Paths(engine.files, self.inodes)
        self.streams = Streams(self.tree, self.inodes, self.paths)
        self._files = engine.files
        self._groups = engine.files.links.groups
        self._changes = engine.files.changes
        self._store = self.tree.store
        self._activity = engine.activity
        self._guards = Guards(remote, self.tree, engine.leases)
        self.handles = Handles(engine, self.inodes, self._guards, settings)
        self._attributes = AttributeCalls(engine.files, self.inodes, self.paths, self.handles, self._guards)
        self.setattr, self.setxattr = self._attributes.setattr, self._attributes.setxattr
        self.copies = Copies(remote, engine, self.handles)
        self.locks = SharedLocks(engine, self.handles) if settings.shared_locks else None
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
        elif isinstance(node, File) and node.link and not node.opens.handles:
            await self._groups.join(node)
        return self.inodes.entry_as(inode, node)

    async def readlink(self, inode: int) -> bytes:
        file = self.inodes.current(inode)
        assert isinstance(file, File)
        check_format(file.metadata)
        self.handles.siblings.notice(file)
        return bytes(await self._files.reading.read(file, 0, PATH_MAX))

    async def _xattrs(self, inode: int) -> dict[bytes, bytes]:
        node = self.inodes.node(inode)
        if isinstance(node, Folder):
            await self.paths.try_marker(node)
        metadata = self.inodes.metadata(node)
        return attributes.xattrs(metadata) | acl.xattrs(metadata, self.inodes.stat(node).mode)

    async def getxattr(self, inode: int, name: bytes) -> bytes:
        if (value := (await self._xattrs(inode)).get(name)) is None:
            raise refusal(errno.ENODATA)
        return value

    async def listxattr(self, inode: int) -> list[bytes]:
        return list(await self._xattrs(inode))

    # Creating

    async def _free_slot(self, folder: Folder, name: bytes, *, for_folder: bool) -> bytes:
        if existing := await self.paths.find(folder, name):
            self.tree.outdate(folder, _slot_of(existing))
            raise refusal(errno.EEXIST)
        return self._new_slot(folder, name, for_folder=for_folder)

    def _new_slot(self, folder: Folder, name: bytes, *, for_folder: bool) -> bytes:
        prefix = prefix_of(folder)
        component, file_only = names.parse(name) or (None, False)
        if (
            component is None
            or is_hidden(prefix, component + b"/")
            or (file_only if for_folder else component in MARKER_SLOTS)
        ):
            raise refusal(errno.EINVAL, "that name is reserved")
        return component + b"/" * for_folder

    def _new_metadata(self, folder: Folder, mode: int, owner: Owner) -> dict[str, str]:
        marker, now_ns = self.tree.find_marker(folder), time.time_ns()
        inherited = marker.metadata if marker else {}
        above = attributes.decode(inherited, self.inodes.defaults, 0, folder=True)
        acls, mode = acl.inherited(inherited, mode, owner.umask)
        if above.mode & stat.S_ISGID:
            owner = Owner(owner.uid, above.gid)
            mode |= stat.S_ISGID * stat.S_ISDIR(mode)
        changes = Changes(mode, owner.uid, owner.gid, None, now_ns, now_ns, now_ns)
        return attributes.applied(acls, changes, self.inodes.defaults, folder=stat.S_ISDIR(mode))

    def _new_file(self, folder: Folder, slot: bytes, mode: int, owner: Owner, rdev: int = 0) -> File:
        """It has no name yet."""
        key = prefix_of(folder) + slot
        metadata = self._new_metadata(folder, mode, owner) | attributes.of_type(mode, rdev)
        self._guards.write(key, metadata)
        number = fresh_number()
        return File(Unlinked(key), metadata=metadata, number=number, new_id=number)

    def _attach(self, node: Node, folder: Folder, slot: bytes) -> None:
        self._changes.attach(node, folder, slot)
        self._entry_changed(folder, slot)

    def _entry_changed(self, folder: Folder, slot: bytes) -> None:
        def note() -> None:
            folder.denied.pop(slot.removesuffix(b"/"), None)
            self._activity.notice_change(folder)

        self._files.folders.note_entries_changed(folder, time.time_ns())
        self._store.on_commit(note)

    async def create(
        self, parent: int, name: bytes, mode: int, owner: Owner, flags: int = 0
    ) -> tuple[int, Entry]:
        folder = self.inodes.folder(parent)
        try:
            slot = await self._free_slot(folder, name, for_folder=False)
        except FileExistsError:
            # It has appeared since the kernel looked. This makes the kernel look again, and then open it.
            raise refusal(errno.ESTALE) from None
        file = self._new_file(folder, slot, mode, owner)
        with self._store.transaction():
            self._attach(file, folder, slot)
            self._files.editing.prepare(file)
        return self.handles.register(file, flags, created=True), self._introduce(file)

    async def tmpfile(self, parent: int, mode: int, owner: Owner, flags: int) -> tuple[int, Entry]:
        file = self._new_file(self.inodes.folder(parent), b"unnamed", mode, owner)
        self._files.editing.prepare(file)
        file.opens.is_nameless = True
        return self.handles.register(file, flags, created=True), self._introduce(file)._replace(links=1)

    async def link(self, inode: int, new_parent: int, name: bytes) -> Entry:
        file, folder = self.inodes.node(inode), self.inodes.folder(new_parent)
        if not isinstance(file, File):
            raise refusal(errno.EPERM)
        slot = await self._free_slot(folder, name, for_folder=False)
        if file.opens.is_nameless and (content := file.content):
            self._guards.write(prefix_of(folder) + slot, file.metadata)
            with self._store.transaction():
                self._attach(file, folder, slot)
                if content.is_current(content.checkpoint):  # it was fsynced
                    self._files.settling.acknowledge(file, finished=True)
            file.opens.is_nameless = False
            return self._introduce(file)
        self.inodes.current(inode)
        if not file.entry:
            raise refusal(errno.ENOENT)
        if file.link and self._groups.count_and_ctime(file)[0] >= records.MAX_NAMES:
            raise refusal(errno.EMLINK)
        self._guards.move(file, key := prefix_of(folder) + slot)
        self._guards.write(key, without_identity(file.metadata) | attributes.LARGEST | LARGEST_LINK)
        self._check_recordable(key)
        self._check_recordable(file.last_key)
        with self._store.transaction():
            self._files.links.add_name(file, folder, slot, time.time_ns())
            self._entry_changed(folder, slot)
        self.tree.note_unheld(folder, slot)
        return self._introduce(file)

    def _check_recordable(self, key: bytes) -> None:
        try:
            self._guards.write(records.folder_of(2**63) + b"0" * 16, records.metadata_for(key, 2**63, 2**63))
        except MetadataTooLarge:
            raise refusal(errno.ENAMETOOLONG) from None

    async def mknod(self, parent: int, name: bytes, mode: int, owner: Owner, rdev: int) -> Entry:
        folder = self.inodes.folder(parent)
        slot = await self._free_slot(folder, name, for_folder=False)
        file = self._new_file(folder, slot, mode, owner, rdev)
        with self._store.transaction():
            self._enter_finished(file, folder, slot)
        return self._introduce(file)

    async def symlink(self, parent: int, name: bytes, target: bytes, owner: Owner) -> Entry:
        folder = self.inodes.folder(parent)
        slot = await self._free_slot(folder, name, for_folder=False)
        file = self._new_file(folder, slot, stat.S_IFLNK | 0o777, owner)
        self._files.opening.open(file, Access.READ)  # which keeps it while it has no name
        try:
            await self._files.editing.write(file, 0, target)
            await self._free_slot(folder, name, for_folder=False)
            with self._store.transaction():
                self._enter_finished(file, folder, slot)
        finally:
            self._files.opening.close(file, Access.READ)
        return self._introduce(file)

    def _enter_finished(self, file: File, folder: Folder, slot: bytes) -> None:
        self._attach(file, folder, slot)
        self._files.editing.begin(file)
        self._files.settling.conclude(file)

    async def mkdir(self, parent: int, name: bytes, mode: int, owner: Owner) -> Entry:
        above = self.inodes.folder(parent)
        slot = await self._free_slot(above, name, for_folder=True)
        metadata = self._new_metadata(above, mode | stat.S_IFDIR, owner)
        self._guards.write(prefix_of(above) + slot, metadata, folder=True)
        with self._store.transaction():
            folder = self._changes.new_folder(above, slot)
            self._entry_changed(above, slot)
            self._files.folders.give_identity(folder, metadata, optional=metadata == times_in(metadata))
        return self._introduce(folder)

    # Removing and renaming

    async def _existing(self, folder: Folder, name: bytes) -> Node:
        if not (node := await self.paths.find(folder, name)):
            raise refusal(errno.ENOENT)
        return node

    async def _check_removable(self, node: Node, *, as_folder: bool) -> None:
        if isinstance(node, Folder) != as_folder:
            raise refusal(errno.ENOTDIR if as_folder else errno.EISDIR)
        if isinstance(node, Folder) and not await self._files.folders.is_empty(node):
            raise refusal(errno.ENOTEMPTY)
        self._guards.delete(node)

    def _confirm(self, node: Node, folder: Folder, slot: bytes) -> None:
        """After a wait, in which a conflict or a newer listing may have moved it."""
        if not folder.is_placed or self.tree.child(folder, slot) is not node:
            raise refusal(errno.ESTALE)

    async def unlink(self, parent: int, name: bytes) -> None:
        await self._remove(self.inodes.folder(parent), name, as_folder=False)

    async def rmdir(self, parent: int, name: bytes) -> None:
        await self._remove(self.inodes.folder(parent), name, as_folder=True)

    async def _remove(self, folder: Folder, name: bytes, *, as_folder: bool) -> None:
        slot = _slot_of(node := await self._existing(folder, name))
        await self._check_removable(node, as_folder=as_folder)
        heir = await self._heir_of(node)
        self._confirm(node, folder, slot)
        with self._store.transaction(essential=True):
            survivor = node.identity
            self._files.naming.remove(node, heir)
            self._attributes.note_name_lost(survivor)
            self._entry_changed(folder, slot)

    async def _heir_of(self, node: Node | None) -> File | None:
        return await self._groups.heir_of(node) if isinstance(node, File) and node.link else None

    async def rename(self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int) -> None:
        leaves_whiteout, flags = bool(flags & RENAME_WHITEOUT), flags & ~RENAME_WHITEOUT
        if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE) or (
            leaves_whiteout and flags == RENAME_EXCHANGE
        ):
            raise refusal(errno.EINVAL)
        folder, new_folder = self.inodes.folder(parent), self.inodes.folder(new_parent)
        slot = _slot_of(node := await self._existing(folder, name))
        target = await self.paths.find(new_folder, new_name)
        if target and flags == RENAME_NOREPLACE:
            raise refusal(errno.EEXIST)
        if not target and flags == RENAME_EXCHANGE:
            raise refusal(errno.ENOENT)
        if target and target.identity is node.identity:
            return
        heir = None
        if target:
            target_slot = _slot_of(target)
            for moved in (node, target) if flags else (node,):
                await self._prepare_move(moved)
            if not flags:
                await self._prepare_replacement(node, target)
                heir = await self._heir_of(target)
            self._confirm(target, new_folder, target_slot)
            moves = [(node, new_folder, _slot_like(target_slot, node))]
        else:
            await self._prepare_move(node)
            moves = [
                (node, new_folder, self._new_slot(new_folder, new_name, for_folder=isinstance(node, Folder)))
            ]
        self._confirm(node, folder, slot)
        if target and flags == RENAME_EXCHANGE:
            moves.append((target, folder, _slot_like(slot, target)))
        with self._store.transaction():
            self._move(moves, None if flags else target, heir)
            self._entry_changed(folder, slot)
            if leaves_whiteout:
                left = slot.removesuffix(b"/")
                self._enter_finished(
                    self._new_file(folder, left, stat.S_IFCHR, Owner.of_process()), folder, left
                )

    async def _prepare_move(self, node: Node) -> None:
        if isinstance(node, Folder):
            await self.paths.try_marker(node)

    async def _prepare_replacement(self, node: Node, target: Node) -> None:
        if isinstance(node, File) and _was_fsynced(target):
            await self._files.settling.flush_spool(node, from_now_on=True)
        await self._check_removable(target, as_folder=isinstance(node, Folder))

    def _move(
        self, moves: list[tuple[Node, Folder, bytes]], replaced: Node | None, heir: File | None
    ) -> None:
        leaving = [replaced, *(node for node, _, _ in moves)]
        for node, folder, slot in moves:
            if self.tree.has(folder, slot) and self.tree.child(folder, slot) not in leaving:
                raise refusal(errno.EEXIST)  # a file that hides beside a folder of its name, or the reverse
            if isinstance(node, Folder) and prefix_of(folder).startswith(prefix_of(node)):
                raise refusal(errno.EINVAL)
            self._guards.move(node, prefix_of(folder) + slot)
            if isinstance(node, File) and node.link:
                self._check_recordable(prefix_of(folder) + slot)
        keys = {node.last_key: folder.last_key + slot for node, folder, slot in moves}
        if isinstance(first := moves[0][0], File) and _was_fsynced(replaced):
            self._files.settling.make_durable(first)  # it gives way only to one that survives power loss too
        takes_a_name = replaced or len(moves) > 1 or any(map(self.tree.holder_of, keys.values()))
        for node, _, _ in moves if takes_a_name else ():
            if isinstance(node, File) and not node.opens.failure:  # a log replaces another as it is now
                self._files.settling.keep_growth(node)
        now_ns, survivor = time.time_ns(), replaced and replaced.identity
        for node, _, _ in moves:
            if isinstance(node, Folder):
                self._files.folders.set_ctime(node, now_ns)  # before it moves, so that it keeps its number
        self._files.naming.rename(moves, replaced, heir)
        if survivor:
            self._attributes.note_name_lost(survivor)
        for node, folder, slot in moves:
            self._entry_changed(folder, slot)
            if isinstance(node, File):
                self._attributes.set_ctime(node, now_ns)
                if node.link:
                    self.tree.note_unheld(folder, slot)
        for watcher in self.rename_watchers:
            watcher(keys)

    async def fsyncdir(self) -> None:
        await self._store.journal.durable()


def _slot_of(node: Node) -> bytes:
    assert node.entry
    return node.entry.slot


def _slot_like(slot: bytes, node: Node) -> bytes:
    return slot.removesuffix(b"/") + b"/" * isinstance(node, Folder)


def _was_fsynced(node: Node | None) -> bool:
    return isinstance(node, File) and bool(node.content and node.content.durable)
