"""What is promised for renames, deletions and folders."""

from tests.simulation.host import clock
from tests.simulation.ledger import cells_in, folders_above, moved

EXCHANGE = 2


class Names:
    def __init__(self, ledger, turns, content, links, witness):
        # Folders are judged only where one client is alone: those that must be there, and those that may.
        self.folders, self.possible_folders = set(), set()
        self._ledger = ledger
        self._turns = turns
        self._books = turns.books
        self._content = content
        self._links = links
        self._witness = witness

    def _also_at(self, mount, path, inode, since):
        """The daemon goes by name, and may know of an object there that the kernel has not seen."""
        latest, found = {}, []
        for stored, (_, last) in self._witness.told[mount].items():
            if path in self._ledger.reachable([stored.info.key]):
                found += [stored] * (last >= since)
                if last >= latest.get(stored.info.key, (0, None))[0]:
                    latest[stored.info.key] = (last, stored)
        ours = inode and inode.copy and inode.copy.file
        for stored in dict.fromkeys(found + [stored for _, stored in latest.values()]):
            file = self._ledger.file_of(stored.info)
            if not file or (file.certain and file.last_turn == mount and file.fate["path"] != {path}):
                continue
            if file is not ours:
                file.doubt()
                if ours:
                    ours.doubt()
            yield file, stored

    def _perhaps_moved_to(self, mount, path):
        """By an earlier rename that found another object than the kernel knew."""
        daemon, files = self._books[mount].daemon(mount), self._ledger.files.values()
        return [f for f in files if not f.certain and path in f.names and daemon in f.renamed_by]

    def _may_move_namesake(self, mount, inode, new):
        """The kernel knew a file, and the daemon may find a folder of that name."""
        old = inode.path
        if below := [s for s in self._witness.told[mount] if s.info.key.startswith(old + b"/")]:
            self._ledger.folder_moves.append((clock.now, mount, old, new))
            inode.copy.file.doubt()
            for file in filter(None, (self._ledger.file_of(stored.info) for stored in below)):
                file.doubt()

    def _destroy(self, mount, path, inode, since, sure, source=None):
        """`source` takes its place."""
        by = source and source.copy
        cells = cells_in(stored.data for _, stored in self._also_at(mount, path, inode, since))
        is_held_back = by and by.unacknowledged
        if copy := inode and inode.copy:
            self._turns.touch(inode)
            cells |= cells_in(copy.contents) | copy.dropped
            # What takes its place may not last, and then it comes back.
            lasts = not (by and (is_held_back or by.edited or None in by.file.fate["content"]))
            waits = by and any(undo.until_fsync_of is by.file for undo in self._books[mount].undo)
            copy.file.removed_by.add(mount)
            for key in (stored.info.key for stored in self._turns.objects_of(copy.file)):
                for heir in self._ledger.files.values() if key != path else ():
                    if heir.turn == mount and key in heir.fate["path"]:
                        self._turns.take_freed_name(mount, heir, key)
            inode.outlives = self._links.outlives(inode, path)
            cells = set() if inode.outlives else cells
            self._ledger.released |= copy.dropped if inode.outlives and copy.file.replaced else set()
            if inode.outlives and not self._links.is_stored_as_linked(copy.file):  # it amounts to a rename
                copy.file.renamed_by.add(self._books[mount].daemon(mount))
            self._move(mount, copy.file, path, None, sure and lasts, by.file if waits else None)
            if by:
                by.file.replaced.append(copy.file)
                if not by.file.certain:
                    copy.file.doubt()
        if is_held_back:
            by.file.may_give_way = True
            if b"" in by.file.fate["content"]:
                by.file.fate["content"] = by.file.fate["content"] | {None}
        # A link replaces another at once.
        if is_held_back and source.writers and by.edited and not by.file.is_linked:
            by.dropped |= cells
            cells = cells - self._ledger.finished - self._ledger.published
            # A close or a sync is under way, or none is needed.
            if by.watchers or self._books[mount].syncs or self._content.is_growing_log(by):
                self._content.finish(by)
        self._ledger.released |= cells

    def _move(self, mount, file, old, new, sure, until_fsync_of=None):
        self._turns.take_freed_name(mount, file, new)
        if not file.is_linked:
            self._turns.become(mount, file, "path", {new}, sure, until_fsync_of)
            return
        # If it has the new name already, that one has become a conflict copy.
        if not all(old in names and new not in names for names in file.fate["names"]):
            file.doubt()
        self._links.change(mount, file, lambda names: names - {old} | ({new} - {None}), sure, until_fsync_of)

    def making_folder(self, mount, folder, name):
        self._ledger.folder_names.add(folder.path_of(name))

        def effect(sure):
            self._ledger.folder_names.add(path := folder.path_of(name))
            self.possible_folders.add(path)
            self.folders |= {path} if sure else set()

        return self._turns.naming(mount, effect)

    def removing(self, mount, inode, since):
        def effect(sure):
            if inode.is_folder:
                self.folders.discard(inode.path)
                self.possible_folders -= {inode.path} if sure else set()
            else:
                self._destroy(mount, inode.path, inode, since, sure)

        if inode.copy:
            self._turns.touch(inode)
        return self._turns.naming(mount, effect)

    def renaming(self, mount, source, target, folder, name, flags, since):
        def moves():
            back = [(target, source.path)] if flags == EXCHANGE else []
            return [(source, folder.path_of(name)), *back]

        def announce():
            if source.is_folder:
                self._renumber(mount, [inode.path for inode, _ in moves()])
            for inode, path in moves():
                if inode.is_folder:
                    self._ledger.folder_moves.append((clock.now, mount, inode.path, path))
                    self._witness.moving[mount] += [(clock.now, inode.path), (clock.now, path)]
                    continue
                self._turns.touch(inode)
                self._may_move_namesake(mount, inode, path)
                for file in (
                    inode.copy.file,
                    *(f for f, _ in self._also_at(mount, inode.path, inode, since)),
                    *self._perhaps_moved_to(mount, inode.path),
                ):
                    file.names.setdefault(path, clock.now)
                    file.renamed_by.add(self._books[mount].daemon(mount))

        def effect(sure):
            if not source.is_folder or before != [(inode.path, path) for inode, path in moves()]:
                announce()
            if source.is_folder:
                self._move_folders(mount, {inode.path: path for inode, path in moves()}, sure)
                return
            self._ledger.released |= source.copy.dropped if source.copy.file.replaced else set()
            old_paths = {inode: inode.path for inode, _ in moves()}
            if flags != EXCHANGE:
                self._destroy(mount, folder.path_of(name), target, since, sure, source)
                there = {file for file, _ in self._also_at(mount, source.path, source, since)}
                is_closed = not (source.writers or source.copy.failed)  # a failed close may keep the target
                if is_closed or there - {source.copy.file}:  # or the daemon moved another file
                    self._ledger.released |= source.copy.dropped
            for inode, path in moves():
                self._move(mount, inode.copy.file, old_paths[inode], path, sure)
            if sure and target and not flags and not source.copy.unacknowledged:
                self._ledger.heirs[target.copy.file, folder.path_of(name)] = source.copy.file

        before = [(inode.path, path) for inode, path in moves()]
        announce()
        return self._turns.naming(mount, effect)

    def _renumber(self, mount, folders):
        for file in self._ledger.files.values():
            if any(set(folders_above(path)) & set(folders) for path in self._ledger.reachable(file.names)):
                file.renamed_by.add(self._books[mount].daemon(mount))

    def _move_folders(self, mount, moves, sure):
        def after(path):
            return next((new for old in moves if (new := moved(path, old, moves[old])) != path), path)

        def names_after(names):
            return frozenset(map(after, names))

        edited = [file for file in self._ledger.files.values() if file.turn == mount]
        unsure = [
            f for f in self._ledger.files.values() if not f.certain and mount in (f.turn, *f.first_changed)
        ]
        ours = self._ledger.reachable(path for file in unsure for path in file.names)
        ours |= {path for file in edited for path in file.fate["path"] if path}
        for file in self._ledger.files.values():
            paths = file.fate["path"]
            if (new := set(map(after, paths))) == paths:
                if (
                    any(after(s.info.key) != s.info.key for s in self._turns.objects_of(file))
                    and file.turn != mount
                ):
                    file.doubt()
                continue
            if file not in edited and paths & ours:  # ours hides theirs, which stays
                file.doubt()
            known = file.last_turn == mount or all(
                s in self._witness.told[mount] for s in self._turns.objects_of(file)
            )
            if known or file.turn:
                self._turns.take_turn(mount, file, clock.now)
            file.turn, file.changed_at = mount, clock.now
            if file.is_linked:
                self._links.change(mount, file, names_after, sure and known and len(file.fate["names"]) == 1)
                if not (sure and known):  # its names move one by one
                    file.doubt()
            else:
                self._turns.become(mount, file, "path", new, sure and known and len(paths) == 1)
        for undo in self._books[mount].undo:
            if undo.aspect in ("path", "names") and undo.until_fsync_of:
                undo.values = undo.values | set(
                    map(after if undo.aspect == "path" else names_after, undo.values)
                )
        possible, folders = set(map(after, self.possible_folders)), set(map(after, self.folders))
        self.possible_folders = possible if sure else possible | self.possible_folders
        self.folders = folders if sure else folders & self.folders
