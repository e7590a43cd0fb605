"""What docs/semantics.md promises for each call, written into the ledger."""

import contextlib
import math

from tests.simulation.host import clock
from tests.simulation.ledger import OUTSIDE, cells_in, cells_of, folders_above, without_conflict
from tests.simulation.oracle.content import Content
from tests.simulation.oracle.identity import Identity
from tests.simulation.oracle.links import Links, paths_from_names
from tests.simulation.oracle.names import Names
from tests.simulation.oracle.turns import Turns

SETTING_UP = 0.002  # what is put in the bucket by then was there before any mount looked


class Oracle:
    def __init__(self, ledger, witness, bucket, fail, *, write_through):
        self.ledger = ledger
        self._bucket = bucket
        turns = Turns(ledger, witness, bucket)
        self.books, self.clients, self.objects_of = turns.books, turns.clients, turns.objects_of
        self.content = Content(ledger, turns, fail, write_through=write_through)
        self.links = Links(turns)
        self.names = Names(ledger, turns, self.content, self.links, witness)
        self.identity = Identity(ledger, turns.books, fail)

    # The foreign client

    def changed_outside(self, stored, path, replaced):
        """It has given an object this path, or with None deleted it."""
        ledger = self.ledger
        self.clients |= {OUTSIDE} if clock.now > SETTING_UP or stored.info.key != path else set()
        self.names.folders.difference_update(folders_above(stored.info.key))  # it may have been their last
        if path:
            ledger.folder_names.update(folders_above(path))
            self.names.folders.update(folders_above(path))
            self.names.possible_folders.update(folders_above(path))
        for each, new_path in ((stored, path), (replaced, None)):
            if not (file := each and ledger.file_of(each.info)):
                continue
            if file.turn or file.is_linked:
                file.doubt()
            if file.is_linked:
                file.fate["names"] = {names - {each.info.key} for names in file.fate["names"]}
            file.renamed_by.add(OUTSIDE)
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
            self.content.finish(copy)
        books.syncs += 1
        try:
            yield
        finally:
            books.syncs -= 1

    def ended(self, mount):
        """Files go back to their last close, which thereby is their present state again."""
        for copy in self.books[mount].editing:  # a sync that failed has promised nothing
            self.ledger.released |= copy.dropped - self.ledger.acknowledged - self.ledger.published
        self.books[mount].editing.clear()
        self.books[mount].lives += 1
        for file in self.ledger.files.values():
            for state in file.states.values() if mount in file.first_changed else ():
                state.left_at = math.inf

    def lost_power(self, mount):
        ledger, books = self.ledger, self.books[mount]
        for undo in books.undo:
            undo.file.fate[undo.aspect] = undo.file.fate[undo.aspect] | undo.values
            if undo.file.is_linked:
                paths_from_names(undo.file)
        books.undo, books.forgetful_since = [], clock.now
        at_risk = [f for f in ledger.files.values() if f.turn == mount and None in f.fate["content"]]
        for path in {path for file in at_risk for path in file.fate["path"]}:
            stored = self._bucket.objects.get(path)  # stays if what was to take its place is lost
            if stored and (file := ledger.file_of(stored.info)) and file not in at_risk:
                file.doubt()
        self.clients.add("power")
        ledger.heirs.clear()
        ours = {cell for cell, (writer, _) in ledger.accepted.items() if writer == mount}
        ledger.released |= ours - ledger.flushed - ledger.published

    def may_leave_spool(self, mount, segment):
        """What was sent and never acknowledged may be lost with its upload, if the user is told."""
        for cell in cells_of(segment) - self.ledger.acknowledged:
            self.ledger.damaged.setdefault(cell, (mount, clock.now))

    def may_have_left_spool(self, segments):
        """The same, for an upload that is lost after a disk has been full."""
        ledger = self.ledger
        for cell in (cells_in(segments) & ledger.accepted.keys()) - ledger.acknowledged:
            ledger.damaged.setdefault(cell, (ledger.accepted[cell][0], clock.now))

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
