"""What is promised for making, writing, closing and reading a file."""

import contextlib
import errno
import math
from dataclasses import dataclass, field

from tests.simulation.host import clock
from tests.simulation.ledger import File, cells_in, cells_of, show
from tests.simulation.oracle.turns import outcome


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
    shortened: bool = False  # since then, and not emptied
    edited: bool = False
    appending: bool = False
    unacknowledged: bool = False  # it is open for writing, with no close after a write and no fsync so far
    warned: bool = False  # a close or an fsync has failed, so it may go back to an earlier one
    failed: bool = False  # a write was refused, so what it holds is half a file


def _edited(content, offset, data):
    head = content[:offset].ljust(offset, b"\0")
    return head if data is None else head + data + content[offset + len(data) :]


class Content:
    def __init__(self, ledger, turns, fail, *, write_through):
        self._ledger = ledger
        self._turns = turns
        self._books = turns.books
        self._fail = fail
        self._write_through = write_through

    def new_file(self, mount, path):
        copy = Copy(self._ledger.new_file(path, clock.now), mount, {b""}, clock.now, edited=True)
        copy.file.state(b"").known_to.add(mount)
        self._turns.take_turn(mount, copy.file, clock.now)
        self._went_on(copy)
        return copy

    def created(self, copy, path):
        copy.file.names.setdefault(path, clock.now)
        copy.file.fate["path"] = {path}

    @contextlib.contextmanager
    def making_whole(self, copy, folder, name, content):
        file = copy.file
        del self._books[copy.mount].editing[copy]
        file.state(content).known_to.add(copy.mount)
        file.state(content).finished_at, copy.contents, copy.edited = clock.now, {content}, False
        file.fate["mode"] = {0o777 if content else 0o644}

        def effect(sure):
            self.created(copy, folder.path_of(name))
            self._turns.become(copy.mount, file, "content", {content}, sure, file)
            if sure:
                self._ledger.accepted |= dict.fromkeys(cells_of(content), (copy.mount, clock.now))
                self._ledger.acknowledged |= cells_of(content)

        with self._turns.naming(copy.mount, effect):
            yield

    def shown(self, mount, inode, entry):
        if inode.copy:
            if entry.size not in map(len, inode.copy.contents) and not inode.copy.failed:
                self._fail("wrong read", f"{mount}: {inode.path} has changed its size under one inode")
            return
        if not (file := self._ledger.files.get(entry.stat.uid)):
            self._fail("attributes", f"{mount} shows {inode.path} without its owner")
            file = self._ledger.new_file(inode.path, clock.now)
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
    def edit(self, inode, offset, data, *, alone=False, copied=False):
        """A write, or with no data a truncation. `alone`: it needs no open file, and so may finish one.

        `copied`: the data is another file's, and a failure leaves none of it.
        """
        ledger, copy = self._ledger, inode.copy
        before, was_dropped, was_edited = copy.contents, set(copy.dropped), copy.edited
        pairs = [(content, _edited(content, offset, data)) for content in before]
        after = {new for _, new in pairs}
        self._turns.touch(inode)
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
            self.finish(copy)
        try:
            yield
        except OSError as error:
            self._books[copy.mount].failed_copies += copied and error.errno != errno.EOPNOTSUPP
            copy.failed |= data is not None and not copied
            if data is None or copied:
                copy.contents, copy.edited = before, was_edited
                copy.dropped &= was_dropped
                if not (was_edited or copy.watchers or self._books[copy.mount].syncs):
                    copy.file.fate["content"] -= after - before
            raise
        copy.contents = after
        for content in before - after:
            copy.file.state(content).left_at = clock.now
        self._turns.touch(inode)
        copy.shortened = offset > 0 and (copy.shortened or any(len(old) > len(new) for old, new in pairs))
        copy.written = bool(data) or (copy.written and offset > 0)  # an emptying waits for the last close
        if data and not copied:
            ledger.accepted |= dict.fromkeys(cells_of(data), (copy.mount, clock.now))
            if inode.removed:
                ledger.released |= cells_of(data)
        if alone and not inode.writers:
            self.finish(copy)
            self._acknowledge(copy, after)

    def may_be_kept(self, copy, content):
        """As a whole copy on the server is, after a crash."""
        state = copy.file.state(content)
        state.finished_at = min(state.finished_at, clock.now)
        self._turns.become(copy.mount, copy.file, "content", {content}, False)

    def _went_on(self, copy):
        self._books[copy.mount].editing[copy] = None
        for watcher in copy.watchers:
            watcher |= copy.contents
        if copy.watchers or self._books[copy.mount].syncs or self.is_growing_log(copy):
            self.finish(copy)

    def is_growing_log(self, copy):
        if not copy.appending:
            return False
        file = copy.file
        earlier = [c or b"" for c in file.fate["content"]]
        if not file.certain:
            earlier += [c for c, state in file.states.items() if state.finished_at < math.inf]
        return any(content.startswith(old) for content in copy.contents for old in earlier)

    def finish(self, copy):
        """From now on, its present state may be published."""
        if copy.failed:
            return
        for content in copy.contents:
            state = copy.file.state(content)
            state.finished_at = min(state.finished_at, clock.now)
        self._ledger.finished |= cells_in(copy.contents)
        self._ledger.released |= copy.dropped
        copy.dropped = set()
        if copy.edited:
            self._turns.become(copy.mount, copy.file, "content", copy.contents, False)

    def _acknowledge(self, copy, contents):
        if copy.edited and not copy.failed:
            self._turns.become(copy.mount, copy.file, "content", contents, True, copy.file)
            if contents == copy.contents:
                copy.written = copy.shortened = copy.edited = False
                self._books[copy.mount].editing.pop(copy, None)

    @contextlib.contextmanager
    def settling(self, inode, call):
        """A close, an fsync, or the release that follows the last close."""
        copy, began = inode.copy, clock.now
        contents, written = set(copy.contents), copy.written
        covered = set.intersection(*map(cells_of, contents or [b""])) & self._ledger.accepted.keys()
        copy.watchers.append(contents)
        if written or copy.shortened or call != "close" or None in copy.file.fate["content"]:
            self.finish(copy)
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
            if copy.failed:  # a close that failed has promised nothing
                self._ledger.released |= copy.dropped - self._ledger.acknowledged - self._ledger.published
                self._turns.spare_earlier(copy.mount, copy.file, inode.path)
            for content in copy.file.fate["content"] - {None} if copy.failed else ():
                copy.file.state(content).left_at = math.inf  # it returns to its last acknowledged state
        if call == "fsync" and not copy.failed:
            self._ledger.flushed |= covered
            self._make_durable(copy.mount, began, copy.file)

    def _promise(self, copy, cells, inode):
        ledger = self._ledger
        ledger.acknowledged |= cells
        unsent = cells - ledger.published - ledger.released - ledger.damaged.keys()
        if self._write_through and unsent and not (inode.removed or ledger.calls[copy.mount]):
            self._fail("sync lied", f"{copy.mount} writes through, and has not sent {show(unsent)}")

    def _make_durable(self, mount, before, file=None):
        books = self._books[mount]
        books.undo = [
            undo
            for undo in books.undo
            if not (undo.until_fsync_of is None and undo.at < before)
            if not (file and undo.until_fsync_of is file)
        ]

    def flushing_names(self, mount):
        began = clock.now
        return outcome(lambda sure: sure and self._make_durable(mount, began))

    @contextlib.contextmanager
    def attribute(self, inode, aspect, value):
        if not (copy := inode.copy):
            yield
            return

        def effect(sure):
            self._turns.touch(inode)
            self._turns.become(copy.mount, copy.file, aspect, {value}, sure and not copy.edited, copy.file)

        self._turns.touch(inode)
        with self._turns.naming(copy.mount, effect):
            yield
