"""Whose turn it is with a file, what may become of it, and what a power loss may undo."""

import collections
import contextlib
import math
from dataclasses import dataclass, field

import trio

from tests.simulation.host import clock
from tests.simulation.ledger import File, without_conflict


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
    failed_copies: int = 0  # each may leave a spool file with no bytes, until the next start
    lives: int = 0  # that have ended

    def daemon(self, mount):
        return mount, self.lives


@contextlib.contextmanager
def outcome(effect):
    """Calls `effect` with True after success, and with False if the daemon ended first."""
    try:
        yield
    except trio.Cancelled:
        effect(False)
        raise
    effect(True)


class Turns:
    def __init__(self, ledger, witness, bucket):
        self.books = collections.defaultdict(Books)
        self.clients = set()
        self._ledger = ledger
        self._witness = witness
        self._bucket = bucket

    def objects_of(self, file):
        return [s for s in self._bucket.objects.values() if self._ledger.file_of(s.info) is file]

    def take_turn(self, mount, file, since):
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

    def touch(self, inode):
        copy = inode.copy
        if not inode.removed:
            file = copy.file
            if file.last_turn != copy.mount and without_conflict(inode.path) not in file.fate["path"]:
                file.doubt()
            self.take_turn(copy.mount, file, copy.born)

    def _removed_at(self, mount, path):
        stored = self._bucket.objects.get(path)
        old = stored and self._ledger.file_of(stored.info)
        return old if old and mount in old.removed_by else None

    def spare_earlier(self, mount, file, path):
        """An object that still stands under the name of a new file may stay, if that is lost."""
        old = self._removed_at(mount, path)
        if old and old not in (file, *file.replaced) and None in file.fate["content"]:
            old.doubt()

    def take_freed_name(self, mount, file, path):
        """A file that was deleted there stays, if another client takes this one away before it arrives."""
        if (old := self._removed_at(mount, path)) and old is not file:
            file.replaced.append(old)
            if not file.certain:
                old.doubt()

    def become(self, mount, file, aspect, values, sure, until_fsync_of=None):
        if sure:
            self.books[mount].undo.append(Undo(clock.now, file, aspect, file.fate[aspect], until_fsync_of))
        if aspect in ("path", "names"):
            self._ledger.heirs = {
                place: heir for place, heir in self._ledger.heirs.items() if heir is not file
            }
        file.fate[aspect] = set(values) if sure else file.fate[aspect] | set(values)
        file.changed_at = clock.now

    @contextlib.contextmanager
    def naming(self, mount, effect):
        self.clients.add(mount)
        self._ledger.calls[mount] += 1
        try:
            with outcome(effect):
                yield
        finally:
            self._ledger.calls[mount] -= 1
