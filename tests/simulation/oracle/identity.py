"""What is promised for inode numbers, link counts and times."""

import collections

from tests.simulation.ledger import without_conflict
from tests.simulation.witness import SPARE


class Identity:
    def __init__(self, ledger, books, fail):
        self._ledger = ledger
        self._books = books
        self._fail = fail
        self._owners = {}  # number: file
        self._numbers = {}  # (file, the daemon that showed it, or None for any): number
        self._first_view = None
        self.raced = set()  # files and folders that show what the manual allows after a race between mounts

    def shown(self, mount, path, file, number):
        if (other := self._owners.setdefault(number, file)) is not file and not file.is_mistaken:
            self._fail("shared number", f"{mount} shows {path}, {file}, with the number of {other}")
        if path != without_conflict(path) or file.may_give_way or path.startswith(SPARE):
            file.renamed_by.add("a conflict")
        daemon = self._books[mount].daemon(mount)
        # A rename keeps the number only for the daemon that made it.
        scopes = [daemon] * (file.renamed_by <= {daemon}) + [None] * (not file.renamed_by)
        is_leaving = file.is_linked and file.turn not in (None, mount)  # its record may go before its object
        if (
            file.certain
            and not is_leaving
            and any(self._numbers.setdefault((file, s), number) != number for s in scopes)
        ):
            self._fail("number changed", f"{mount} shows {path}, {file}, with another number than before")

    def viewed(self, mount, entries, moment):
        """A whole tree, with nothing pending. Views of one `moment` show the same bucket."""
        by_number, numbers_of = collections.defaultdict(list), collections.defaultdict(set)
        for path, entry in entries.items():
            by_number[entry.number].append(path)
        files = {path: entry for path, entry in entries.items() if entry.stat.mode >> 12 != 0o04}
        raced = {file.number for file in self._ledger.files.values() if file.fell_in_window}
        counted = {path: entry for path, entry in files.items() if entry.stat.uid not in raced}
        for path, entry in entries.items():
            names, file = by_number[entry.number], self._ledger.files.get(entry.stat.uid)
            is_wrong = len(names) != (entry.links if path in files else 1)
            if is_wrong and self._has_raced(file if path in files else None):
                self.raced.add(entry.number)
            elif path not in files and len(names) > 1:
                self._fail("shared number", f"{mount} shows the folder {path} with one number at {names}")
            elif path in counted and len(names) != entry.links:
                self._fail("link count", f"{mount} shows {entry.links} links at {path}, and finds {names}")
            if path in files and file and file.certain and file.turn in (None, mount):
                numbers_of[file].add(entry.number)
        if split := [file for file, numbers in numbers_of.items() if len(numbers) > 1]:
            self._fail("link broken", f"{mount} shows the names of {split[0]} as different files")
        view = {path: (entry.links, entry.stat.mode, entry.stat.mtime_ns) for path, entry in counted.items()}
        if not self._first_view or self._first_view[0] != moment:
            self._first_view = moment, mount, view
        _, other, theirs = self._first_view
        for path in [path for path in view if view[path] != theirs.get(path)]:
            file = self._ledger.files.get(entries[path].stat.uid)
            if file and file.is_linked and self._has_raced(file):
                self.raced.add(entries[path].number)
            else:
                self._fail("stat", f"{mount} shows {view[path]} at {path}, and {other} {theirs.get(path)}")

    def _has_raced(self, file):
        """Whether two mounts have changed the file out of turn, or one has moved folders beside another."""
        if file:
            return not file.certain and len(file.first_changed) > 1
        writers = {mount for file in self._ledger.files.values() for mount in file.first_changed}
        movers = {mover for _, mover, _, _ in self._ledger.folder_moves}
        return bool(movers) and len(movers | writers) > 1
