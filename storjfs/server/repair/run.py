"""`serve --repair`: a process of its own, beside the server or without one.

It needs no word with the server. A piece appears whole or not at all, and is on the disk before a row names
it, so a kill at any point loses nothing and the next run finds what is left to do.
"""

import contextlib
import fcntl
import functools
import logging
import os
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from storjfs.server.database import Database
from storjfs.server.disks import Trouble
from storjfs.server.errors import SetupError
from storjfs.server.flush import sync_path
from storjfs.server.folder import DataFolder, FolderInUse
from storjfs.server.labels import Labeller
from storjfs.server.pieces import FIRST_REBUILT_ATTEMPT, Piece, PieceStore
from storjfs.server.project import Project
from storjfs.server.repair.copies import Copies
from storjfs.server.repair.rebuild import ON_MISSING_DISK, Inspection, Lost, Rebuilder, inspect
from storjfs.server.segments import Segment, Segments

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Tally:
    total: int
    done: int = 0
    rebuilt: int = 0
    rebuilt_bytes: int = 0
    weak: int = 0  # segments that can be read, with fewer pieces than they should have
    lost: int = 0
    troubles: dict[int, Trouble] = field(default_factory=dict)  # by node


@dataclass(frozen=True, slots=True)
class Strays:
    """Uploads of which only pieces are left. Times are those at which they began."""

    uploads: int
    first: int
    last: int


@contextlib.contextmanager
def alone(folder: DataFolder) -> Iterator[None]:
    with folder.explained():
        descriptor = os.open(folder.path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"another repair of {folder.path} is running: wait for it") from None
        yield
    finally:
        os.close(descriptor)


def copy_unless_served(folder: DataFolder, database: Database) -> None:
    """Bring the database's copies up to date, as a running server does by itself."""
    project = Project(database)
    disks, scheme = folder.disks(project), project.scheme()
    if len(disks) > 1 and scheme and not folder.other_owner():
        try:
            with (
                folder.held(create=False),
                contextlib.closing(Copies(folder.database, disks, scheme)) as copies,
            ):
                copies.take()
        except FolderInUse:
            pass
        except OSError as error:
            log.warning("cannot copy the database: %s", error.strerror)


class Repair:
    def __init__(self, folder: DataFolder, database: Database) -> None:
        self._database = database
        with database.transaction():
            self._project = Project(database)
        self._segments = Segments(database)
        self._scheme = self._project.scheme()
        self.disks = folder.disks(self._project)
        self._store = PieceStore(self.disks)

    def take_disks(self, say: Callable[[str], None]) -> None:
        labeller = Labeller(self.disks, self._project, self._segments)
        for disk in self.disks:
            labeller.recognise(disk)
            absence, advice = disk.absence(), labeller.take_replacement(disk)
            if trouble := disk.trouble():
                say(f"Node {disk.node} is {trouble.condition.value}: {trouble.text}. {advice or ''}".strip())
            elif absence:
                say(f"Node {disk.node} has a new disk: {os.path.realpath(disk.path)}")

    def mend(self, show: Callable[[Tally], None], name_lost: Callable[[str], None]) -> Tally:
        tally, lost_streams = Tally(self._segments.count_remote()), set()
        for segment in self._segments.each_remote():
            try:
                self._mend(inspect(self._store, segment), tally)
            except Lost:
                if self._segments.is_unchanged(segment):
                    tally.lost += 1
                    for record in self._segments.objects_with(segment):
                        if record.stream not in lost_streams:
                            lost_streams.add(record.stream)
                            name_lost(self._project.name_of(record))
            tally.done += 1
            tally.total = max(tally.total, tally.done)
            show(tally)
        return tally

    def strays_since(self, moment: int) -> Strays | None:
        began = {
            int.from_bytes(piece.stream[:8])
            for piece in self._store.walk()
            if not self._segments.pieces_in_use(piece.root) and self._store.written_at(piece) >= moment
        }
        return Strays(len(began), min(began), max(began)) if began else None

    def _mend(self, found: Inspection, tally: Tally) -> None:
        segment, wanted = found.segment, self._wanted(found.segment)
        if (not found.faults and len(found.sound) >= wanted) or not self._segments.is_unchanged(segment):
            return
        write = functools.partial(
            self._write, Rebuilder(self._store, found.segment, found.sound), found.size, tally
        )
        sound = found.sound + list(filter(write, found.faults))
        # What cannot go back where it was goes to a node that has no piece of this segment.
        stranded = [piece for piece in found.faults if piece not in sound]
        numbers = sorted(set(range(segment.redundancy.total)) - {piece.number for piece in segment.pieces})
        numbers += [piece.number for piece in stranded]
        spare = list(set(range(len(self.disks))) - {piece.node for piece in segment.pieces})
        for node in random.sample(spare, len(spare)):
            if len(sound) < wanted:
                attempt = random.randrange(FIRST_REBUILT_ATTEMPT, 1 << 16)
                if write(piece := Piece(segment.pieces[0].root, node, numbers[0], attempt)):
                    sound.append(piece)
                    del numbers[0]
        is_weak = len(sound) < wanted
        tally.weak += is_weak
        # A missing disk may come back or be replaced, so its pieces keep their places where they can.
        pieces = sound + [
            piece
            for piece in stranded
            if piece.number in numbers and (is_weak or found.faults[piece] == ON_MISSING_DISK)
        ]
        if set(pieces) != set(segment.pieces):
            with self._database.transaction():
                self._segments.set_pieces(segment, pieces)
            self._database.flush_now()

    def _write(self, rebuilder: Rebuilder, size: int, tally: Tally, piece: Piece) -> bool:
        disk = self.disks[piece.node]
        # A damaged piece gives its room back, so it may dip into the disk's reserve.
        is_there = os.path.exists(self._store.path(piece))
        if not (trouble := disk.trouble(size) if is_there else self.disks.trouble(piece.node, size)):
            try:
                rebuilder.write(piece, "repair.draft")
                sync_path(disk.path)
            except OSError as error:
                disk.failed(error)
                trouble = disk.explain(error)
        if trouble:
            tally.troubles.setdefault(piece.node, trouble)
        else:
            tally.rebuilt += 1
            tally.rebuilt_bytes += size
        return not trouble

    def _wanted(self, segment: Segment) -> int:
        """What was stored under a lower SUCCESS, while a disk was away, is brought up to today's."""
        scheme = segment.redundancy
        if self._scheme is None or self._scheme.min_req != scheme.min_req:
            return scheme.success_threshold
        return max(scheme.success_threshold, min(self._scheme.success_threshold, scheme.total))
