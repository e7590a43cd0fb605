"""The oracle's books.

Content is made of *cells*: two bytes each, and no two alike, so any object shows which writes it holds.
Each file gets a number when it is made, as its owner, and carries it through edits, renames and copies.
"""

import array
import collections
import contextvars
import math
import re
from dataclasses import dataclass, field

FIRST_FILE = 100_000
OWNER = "storjfs:uid"
EXPIRES = "storjfs:expires"
OUTSIDE = "out"
COPYING_TO = contextvars.ContextVar("copying to", default=None)  # the file that the running call copies to
_CONFLICT = re.compile(rb" \(conflict [^/)]*\)")


def cells_of(data):
    return set(memoryview(data)[: len(data) & ~1].cast("H")) - {0}


def cells_in(contents):
    return set().union(*(cells_of(content) for content in contents if content))


def show(cells):
    """Cells, or the content that they make, as ranges."""
    if cells is None:
        return "nothing"
    runs = []
    for cell in memoryview(cells)[: len(cells) & ~1].cast("H") if isinstance(cells, bytes) else sorted(cells):
        if runs and (cell == runs[-1][1] + 1 > 1 or cell == runs[-1][1] == 0):
            runs[-1][1] = cell
        else:
            runs.append([cell, cell])
    return "[" + " ".join("hole" if not a else f"{a}-{b}" if a < b else f"{a}" for a, b in runs) + "]"


def without_conflict(key):
    return _CONFLICT.sub(b"", key)


def moved(path, old, new):
    """Where a path is once the folder `old` has become `new`."""
    return new + path[len(old) :] if path and (path + b"/").startswith(old + b"/") else path


def folders_above(path):
    parts = path.split(b"/")
    return [b"/".join(parts[:end]) for end in range(1, len(parts))]


@dataclass(eq=False)
class State:
    """One content that a file has had."""

    known_to: set = field(default_factory=set)
    finished_at: float = math.inf  # from when it may be published
    left_at: float = math.inf  # when a program went on to another


@dataclass(eq=False)
class File:
    number: int
    names: dict  # every path that somebody gave it: when first
    # What it may be in the end: a set each for its path, its content and its attributes. None: it is gone.
    fate: dict
    states: dict = field(default_factory=dict)
    # Its fate is certain for as long as clients take turns with it, and a sync ends each turn.
    certain: bool = True
    turn: str | None = None
    last_turn: str | None = None
    changed_at: float = 0
    may_give_way: bool = False  # after a crash, to the file that it was renamed over
    replaced: list = field(default_factory=list)  # files that come back if this one does not arrive
    first_changed: dict = field(default_factory=dict)  # mount: when
    is_mistaken: bool = False  # for its copy, or the reverse
    fell_in_window: bool = False  # another mount changed it between a look and its call
    removed_by: set = field(default_factory=set)
    renamed_by: set = field(default_factory=set)

    @property
    def is_linked(self):
        """Or it has been."""
        return "names" in self.fate

    def __str__(self):
        return f"file {self.number - FIRST_FILE}"

    def state(self, content):
        return self.states.setdefault(content, State())

    def doubt(self):
        if self.certain:
            self.certain = False
            for other in self.replaced:
                other.doubt()


class Ledger:
    def __init__(self):
        self.files = {}
        self.accepted = {}  # cell: (mount, when)
        self.finished = set()  # cells in a state that may be published
        self.acknowledged = set()  # by a close or an fsync
        self.flushed = set()
        self.published = set()
        self.rescued = set()
        self.released = set()  # replaced or deleted by somebody who could see them, or not promised
        self.damaged = {}  # cell: (mount, when)
        self.destroyed = {}  # cell: the last call that took it from the bucket
        self.folder_names = {b""}
        self.folder_moves = []  # (when, mount, old, new)
        self.heirs = {}  # (file, path): the file that was renamed over it, for as long as that stays there
        self.calls = collections.Counter()  # of each mount: those under way that change names
        self.copied = {}  # version: the file that it was copied for, while it has its source's metadata
        self._cells = 0

    def new_cells(self, count):
        self._cells += count
        return array.array("H", range(self._cells - count + 1, self._cells + 1)).tobytes()

    def new_file(self, path, now):
        fate = {"path": {path}, "content": {None}, "mode": {0o644}, "note": {None}, "expiry": {None}}
        number = FIRST_FILE + len(self.files)
        self.files[number] = File(number, {path: now}, fate)
        self.folder_names.update(folders_above(path))
        return self.files[number]

    def file_of(self, info):
        return self.copied.get(info.version) or self.files.get(int(info.metadata.get(OWNER, 0)))

    def reachable(self, paths):
        """These, and wherever renames of folders may have taken them."""
        paths = set(paths)
        for _, _, old, new in self.folder_moves:
            paths |= {moved(path, old, new) for path in paths}
        return paths

    def carried_by(self, mount, paths):
        """The same, with the mount's renames last: each takes along what others have put there since."""
        paths = self.reachable(paths)
        for _, mover, old, new in self.folder_moves:
            paths |= {moved(path, old, new) for path in paths if mover == mount}
        return paths
