"""What docs/semantics.md promises for each call, written into the ledger."""

import collections
import contextlib
import math
from dataclasses import dataclass, field

import trio

from tests.simulation.host import clock
from tests.simulation.ledger import OUTSIDE, File, cells_of, folders_above, moved, show, without_conflict

EXCHANGE = 2
SETTING_UP = 0.002  # what is put in the bucket by then was there before any mount looked


@dataclass(eq=False)
class Copy:
    """A file as one inode of one mount has it."""

    file: File
    mount: str
    contents: set  # it holds one of these
    born: float
    dropped: set = field(default_factory=set)  # cells that may go once the present state is finished
    watchers: list = field(default_factory=list)  # for each call that is finishing it, the states so far
    written: bool = False  # since the last close or fsync
    edited: bool = False
    appending: bool = False
    unacknowledged: bool = False  # it is open for writing, with no close after a write and no fsync so far
    warned: bool = False  # a close or an fsync has failed, so it may go back to an earlier one
    failed: bool = False  # a write was refused, so what it holds is half a file


@dataclass(eq=False)
class Undo:
    """What a power loss may bring back."""

    at: float
    file: File
    aspect: str
    values: set
    until_fsync_of: File | None  # None: of anything


@dataclass
class Books:
    """Of one mount."""

    undo: list = field(default_factory=list)
    editing: dict = field(default_factory=dict)  # the copies with a state that is not finished
    syncs: int = 0
    forgetful_since: float = -1  # it has lost power or state
    complained_at: float = -1


@contextlib.contextmanager
def _outcome(effect):
    """Calls `effect` with True after success, and with False if the daemon ended first."""
    try:
        yield
    except trio.Cancelled:
        effect(False)
        raise
    effect(True)


def _edited(content, offset, data):
    head = content[:offset].ljust(offset, b"\0")
    return head if data is None else head + data + content[offset + len(data) :]


def _cells_in(contents):
    return set().union(*(cells_of(content) for content in contents if content))


class Oracle:
    def __init__(self, ledger, witness, bucket, fail):
        self.ledger = ledger
        self.books = collections.defaultdict(Books)
        self.write_through = False
        # Folders are judged only where one client is alone: those that must be there, and those that may.
        self.clients = set()
        self.folders, self.possible_folders = set(), set()
        self._witness = witness
        self._bucket = bucket
        self._fail = fail

    def objects_of(self, file):
        return [s for s in self._bucket.objects.values() if self.ledger.file_of(s.info) is file]

    # Turns

    def _take_turn(self, mount, file, since):
        """The mount changes a file, going by what it knew at `since`."""
        told, forgot = self._witness.told[mount], self.books[mount].forgetful_since
        if file.turn not in (None, mount):
            file.doubt()
        elif file.certain and (file.last_turn != mount or forgot >= 0):
            for stored in self.objects_of(file):
                first, last = told.get(stored, (math.inf, 0))
                if last < forgot or (file.last_turn != mount and first > since):
                    file.doubt()
        file.turn = file.last_turn = mount
        file.changed_at = clock.now
        file.first_changed.setdefault(mount, clock.now)
        self.clients.add(mount)

    def _touch(self, inode):
        copy = inode.copy
        if not inode.removed:
            file = copy.file
            if file.last_turn != copy.mount and without_conflict(inode.path) not in file.fate["path"]:
                file.doubt()
            self._take_turn(copy.mount, file, copy.born)

    def _become(self, mount, file, aspect, values, sure, until_fsync_of=None):
        if sure:
            self.books[mount].undo.append(Undo(clock.now, file, aspect, file.fate[aspect], until_fsync_of))
        if aspect == "path":
            self.ledger.heirs = {place: heir for place, heir in self.ledger.heirs.items() if heir is not file}
        file.fate[aspect] = set(values) if sure else file.fate[aspect] | set(values)
        file.changed_at = clock.now

    # Content

    def new_file(self, mount, path):
        copy = Copy(self.ledger.new_file(path, clock.now), mount, {b""}, clock.now, edited=True)
        copy.file.state(b"").known_to.add(mount)
        self._take_turn(mount, copy.file, clock.now)
        self._went_on(copy)
        return copy

    def created(self, copy, path):
        copy.file.names.setdefault(path, clock.now)
        copy.file.fate["path"] = {path}

    @contextlib.contextmanager
    def making_whole(self, copy, folder, name, content):
        file = copy.file
        del self.books[copy.mount].editing[copy]
        file.state(content).known_to.add(copy.mount)
        file.state(content).finished_at, copy.contents, copy.edited = clock.now, {content}, False
        file.fate["mode"] = {0o777 if content else 0o644}

        def effect(sure):
            self.created(copy, folder.path_of(name))
            self._become(copy.mount, file, "content", {content}, sure, file)
            if sure:
                self.ledger.accepted |= dict.fromkeys(cells_of(content), (copy.mount, clock.now))
                self.ledger.acknowledged |= cells_of(content)

        with self._naming(copy.mount, effect):
            yield

    def shown(self, mount, inode, entry):
        if inode.copy:
            if entry.size not in map(len, inode.copy.contents) and not inode.copy.failed:
                self._fail("wrong read", f"{mount}: {inode.path} has changed its size under one inode")
            return
        if not (file := self.ledger.files.get(entry.stat.uid)):
            self._fail("attributes", f"{mount} shows {inode.path} without its owner")
            file = self.ledger.new_file(inode.path, clock.now)
        contents = {c for c, state in file.states.items() if len(c) == entry.size and mount in state.known_to}
        if not contents:
            self._fail(
                "wrong read", f"{mount} shows {inode.path} with {entry.size} bytes, which {file} never had"
            )
        inode.copy = Copy(file, mount, contents, clock.now)

    def was_read(self, inode, data):
        copy = inode.copy
        if data in copy.contents:
            copy.contents = {data}
        elif not copy.failed:
            expected = " or ".join(map(show, sorted(copy.contents)))
            self._fail("wrong read", f"{copy.mount} read {show(data)} from {inode.path}, not {expected}")

    def opened_to_write(self, inode, *, appending):
        inode.copy.appending |= appending
        inode.copy.unacknowledged |= len(inode.writers) == 1
        if appending and inode.copy.edited:
            self._went_on(inode.copy)

    @contextlib.contextmanager
    def edit(self, inode, offset, data, *, alone=False):
        """A write, or with no data a truncation. `alone`: it needs no open file, and so may finish one."""
        ledger, copy = self.ledger, inode.copy
        before, was_dropped, was_edited = copy.contents, set(copy.dropped), copy.edited
        pairs = [(content, _edited(content, offset, data)) for content in before]
        after = {new for _, new in pairs}
        self._touch(inode)
        for old, new in pairs:
            state = copy.file.state(new)
            state.known_to.add(copy.mount)
            state.left_at = math.inf
            dropped = cells_of(old) - cells_of(new)
            ledger.released |= dropped - ledger.finished - ledger.published
            copy.dropped |= dropped
        copy.contents, copy.edited = before | after, True
        self._went_on(copy)
        if alone and not inode.writers:
            self._finish(copy)
        try:
            yield
        except OSError:
            copy.failed |= data is not None
            if data is None:
                copy.contents, copy.edited = before, was_edited
                copy.dropped &= was_dropped
                if not (was_edited or copy.watchers or self.books[copy.mount].syncs):
                    copy.file.fate["content"] -= after - before
            raise
        copy.contents = after
        for content in before - after:
            copy.file.state(content).left_at = clock.now
        self._touch(inode)
        if data:
            copy.written = True
            ledger.accepted |= dict.fromkeys(cells_of(data), (copy.mount, clock.now))
            if inode.removed:
                ledger.released |= cells_of(data)
        if alone and not inode.writers:
            self._finish(copy)
            self._acknowledge(copy, after)

    def _went_on(self, copy):
        self.books[copy.mount].editing[copy] = None
        for watcher in copy.watchers:
            watcher |= copy.contents
        if copy.watchers or self.books[copy.mount].syncs or (copy.appending and self._only_grew(copy)):
            self._finish(copy)

    def _only_grew(self, copy):
        file = copy.file
        earlier = [c or b"" for c in file.fate["content"]]
        if not file.certain:
            earlier += [c for c, state in file.states.items() if state.finished_at < math.inf]
        return any(content.startswith(old) for content in copy.contents for old in earlier)

    def _finish(self, copy):
        """From now on, its present state may be published."""
        if copy.failed:
            return
        for content in copy.contents:
            state = copy.file.state(content)
            state.finished_at = min(state.finished_at, clock.now)
        self.ledger.finished |= _cells_in(copy.contents)
        self.ledger.released |= copy.dropped
        copy.dropped = set()
        if copy.edited:
            self._become(copy.mount, copy.file, "content", copy.contents, False)

    def _acknowledge(self, copy, contents):
        if copy.edited and not copy.failed:
            self._become(copy.mount, copy.file, "content", contents, True, copy.file)
            if contents == copy.contents:
                copy.written = copy.edited = False
                self.books[copy.mount].editing.pop(copy, None)

    @contextlib.contextmanager
    def settling(self, inode, call):
        """A close, an fsync, or the release that follows the last close."""
        copy, began = inode.copy, clock.now
        contents, written = set(copy.contents), copy.written
        covered = {cell for cell in _cells_in(contents) if cell in self.ledger.accepted}
        copy.watchers.append(contents)
        if written or call != "close" or None in copy.file.fate["content"]:
            self._finish(copy)
        try:
            yield
        except OSError:
            copy.warned = True
            raise
        finally:
            copy.watchers[:] = [watcher for watcher in copy.watchers if watcher is not contents]
        if call == "fsync" or (written if call == "close" else not (inode.writers or copy.warned)):
            self._acknowledge(copy, contents)
            copy.unacknowledged &= copy.failed
        if call != "release" and not copy.failed:
            self._promise(copy, covered if call == "fsync" or written else set(), inode)
        if call == "release" and not inode.writers:
            copy.appending = copy.warned = False
        if call == "fsync" and not copy.failed:
            self.ledger.flushed |= covered
            self._make_durable(copy.mount, began, copy.file)

    def _promise(self, copy, cells, inode):
        ledger = self.ledger
        ledger.acknowledged |= cells
        unsent = cells - ledger.published - ledger.released - ledger.damaged.keys()
        if self.write_through and unsent and not (inode.removed or ledger.calls[copy.mount]):
            self._fail("sync lied", f"{copy.mount} writes through, and has not sent {show(unsent)}")

    def _make_durable(self, mount, before, file=None):
        books = self.books[mount]
        books.undo = [
            undo
            for undo in books.undo
            if not (undo.until_fsync_of is None and undo.at < before)
            if not (file and undo.until_fsync_of is file)
        ]

    def flushing_names(self, mount):
        began = clock.now
        return _outcome(lambda sure: sure and self._make_durable(mount, began))

    @contextlib.contextmanager
    def attribute(self, inode, aspect, value):
        if not (copy := inode.copy):
            yield
            return

        def effect(sure):
            self._touch(inode)
            self._become(copy.mount, copy.file, aspect, {value}, sure and not copy.edited, copy.file)

        self._touch(inode)
        with self._naming(copy.mount, effect):
            yield

    # Names

    @contextlib.contextmanager
    def _naming(self, mount, effect):
        self.clients.add(mount)
        self.ledger.calls[mount] += 1
        try:
            with _outcome(effect):
                yield
        finally:
            self.ledger.calls[mount] -= 1

    def _also_at(self, mount, path, inode, since):
        """The daemon goes by name, and may know of an object there that the kernel has not seen."""
        latest, found = {}, []
        for stored, (_, last) in self._witness.told[mount].items():
            if path in self.ledger.reachable([stored.info.key]):
                found += [stored] * (last >= since)
                if last >= latest.get(stored.info.key, (0, None))[0]:
                    latest[stored.info.key] = (last, stored)
        ours = inode and inode.copy and inode.copy.file
        for stored in dict.fromkeys(found + [stored for _, stored in latest.values()]):
            file = self.ledger.file_of(stored.info)
            if not file or (file.certain and file.last_turn == mount and file.fate["path"] != {path}):
                continue
            if file is not ours:
                file.doubt()
                if ours:
                    ours.doubt()
            yield file, stored

    def _destroy(self, mount, path, inode, since, sure, by=None):
        """`by` is the copy that takes its place."""
        cells = _cells_in(stored.data for _, stored in self._also_at(mount, path, inode, since))
        is_held_back = by and by.unacknowledged
        if copy := inode and inode.copy:
            self._touch(inode)
            cells |= _cells_in(copy.contents) | copy.dropped
            # What takes its place may not last, and then it comes back.
            lasts = not (by and (is_held_back or by.edited or None in by.file.fate["content"]))
            waits = by and any(undo.until_fsync_of is by.file for undo in self.books[mount].undo)
            self._become(mount, copy.file, "path", {None}, sure and lasts, by.file if waits else None)
            if by:
                by.file.replaced.append(copy.file)
                if not by.file.certain:
                    copy.file.doubt()
        if is_held_back:
            by.file.may_give_way = True
            if b"" in by.file.fate["content"]:
                by.file.fate["content"] = by.file.fate["content"] | {None}
        if is_held_back and by.edited:
            by.dropped |= cells
            cells = cells - self.ledger.finished - self.ledger.published
            if by.appending and self._only_grew(by):  # a log's lines are finished as they come
                self._finish(by)
        self.ledger.released |= cells

    def making_folder(self, mount, folder, name):
        self.ledger.folder_names.add(folder.path_of(name))

        def effect(sure):
            self.ledger.folder_names.add(path := folder.path_of(name))
            self.possible_folders.add(path)
            self.folders |= {path} if sure else set()

        return self._naming(mount, effect)

    def removing(self, mount, inode, since):
        def effect(sure):
            if inode.is_folder:
                self.folders.discard(inode.path)
                self.possible_folders -= {inode.path} if sure else set()
            else:
                self._destroy(mount, inode.path, inode, since, sure)

        if inode.copy:
            self._touch(inode)
        return self._naming(mount, effect)

    def renaming(self, mount, source, target, folder, name, flags, since):
        def moves():
            back = [(target, source.path)] if flags == EXCHANGE else []
            return [(source, folder.path_of(name)), *back]

        def announce():
            for inode, path in moves():
                if inode.is_folder:
                    self.ledger.folder_moves.append((clock.now, mount, inode.path, path))
                    self._witness.moving[mount] += [(clock.now, inode.path), (clock.now, path)]
                    continue
                self._touch(inode)
                for file in (
                    inode.copy.file,
                    *(f for f, _ in self._also_at(mount, inode.path, inode, since)),
                ):
                    file.names.setdefault(path, clock.now)

        def effect(sure):
            if not source.is_folder or before != [(inode.path, path) for inode, path in moves()]:
                announce()
            if source.is_folder:
                self._move_folders(mount, {inode.path: path for inode, path in moves()}, sure)
                return
            self.ledger.released |= source.copy.dropped if source.copy.file.replaced else set()
            if flags != EXCHANGE:
                self._destroy(mount, folder.path_of(name), target, since, sure, source.copy)
            for inode, path in moves():
                self._become(mount, inode.copy.file, "path", {path}, sure)
            if sure and target and not flags and not source.copy.unacknowledged:
                self.ledger.heirs[target.copy.file, folder.path_of(name)] = source.copy.file

        before = [(inode.path, path) for inode, path in moves()]
        announce()
        return self._naming(mount, effect)

    def _move_folders(self, mount, moves, sure):
        def after(path):
            return next((new for old in moves if (new := moved(path, old, moves[old])) != path), path)

        for file in self.ledger.files.values():
            paths = file.fate["path"]
            if (new := set(map(after, paths))) == paths:
                if any(after(s.info.key) != s.info.key for s in self.objects_of(file)) and file.turn != mount:
                    file.doubt()
                continue
            known = file.last_turn == mount or all(
                s in self._witness.told[mount] for s in self.objects_of(file)
            )
            if known or file.turn:
                self._take_turn(mount, file, clock.now)
            file.turn, file.changed_at = mount, clock.now
            self._become(mount, file, "path", new, sure and known and len(paths) == 1)
        for undo in self.books[mount].undo:
            if undo.aspect == "path" and undo.until_fsync_of:
                undo.values = undo.values | set(map(after, undo.values))
        possible, folders = set(map(after, self.possible_folders)), set(map(after, self.folders))
        self.possible_folders = possible if sure else possible | self.possible_folders
        self.folders = folders if sure else folders & self.folders

    # The foreign client

    def changed_outside(self, stored, path, replaced):
        """It has given an object this path, or with None deleted it."""
        ledger = self.ledger
        self.clients |= {OUTSIDE} if clock.now > SETTING_UP or stored.info.key != path else set()
        if path:
            ledger.folder_names.update(folders_above(path))
            self.folders.update(folders_above(path))
            self.possible_folders.update(folders_above(path))
        for each, new_path in ((stored, path), (replaced, None)):
            if not (file := each and ledger.file_of(each.info)):
                continue
            if file.turn:
                file.doubt()
            file.last_turn, file.fate["path"] = OUTSIDE, {new_path and without_conflict(new_path)}
            if new_path:
                file.names.setdefault(without_conflict(new_path), clock.now)
            else:
                ledger.released |= cells_of(each.data)

    def made_outside(self, path, count):
        file, content = self.ledger.new_file(path, clock.now), self.ledger.new_cells(count)
        file.state(content).finished_at, file.fate["content"] = clock.now, {content}
        self.ledger.accepted |= dict.fromkeys(cells_of(content), (OUTSIDE, clock.now))
        return file, content

    # A mount's life

    @contextlib.contextmanager
    def syncing(self, mount):
        books = self.books[mount]
        for copy in books.editing:
            self._finish(copy)
        books.syncs += 1
        try:
            yield
        finally:
            books.syncs -= 1

    def ended(self, mount):
        """Files go back to their last close, which thereby is their present state again."""
        self.books[mount].editing.clear()
        for file in self.ledger.files.values():
            for state in file.states.values() if mount in file.first_changed else ():
                state.left_at = math.inf

    def lost_power(self, mount):
        ledger, books = self.ledger, self.books[mount]
        for undo in books.undo:
            undo.file.fate[undo.aspect] = undo.file.fate[undo.aspect] | undo.values
        books.undo, books.forgetful_since = [], clock.now
        self.clients.add("power")
        ledger.heirs.clear()
        ours = {cell for cell, (writer, _) in ledger.accepted.items() if writer == mount}
        ledger.released |= ours - ledger.flushed - ledger.published

    def may_leave_spool(self, mount, segment):
        """What was sent and never acknowledged may be lost with its upload, if the user is told."""
        for cell in cells_of(segment) - self.ledger.acknowledged:
            self.ledger.damaged.setdefault(cell, (mount, clock.now))

    def damaged(self, mount, cells):
        """`cells` were in the file that was hit. None among them stands for any."""
        ledger = self.ledger
        self.books[mount].forgetful_since = clock.now
        self.clients.add("damage")
        for file in ledger.files.values():
            if file.turn == mount:
                file.doubt()
        for cell, (writer, _) in ledger.accepted.items():
            if writer == mount and cell not in ledger.published and (None in cells or cell in cells):
                ledger.damaged.setdefault(cell, (mount, clock.now))
                if cell not in ledger.acknowledged:  # nothing says that it was ever there
                    ledger.released.add(cell)
