"""Verifying a data folder: the database against itself, and every piece against its hash."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from storjfs.server import clock
from storjfs.server.collector import SPARE_STRAYS_UNTIL
from storjfs.server.database import Database
from storjfs.server.folder import DataFolder
from storjfs.server.labels import Labeller
from storjfs.server.pieces import PieceStore
from storjfs.server.project import Project
from storjfs.server.repair.copies import Copies, tell_of_newer
from storjfs.server.repair.rebuild import ON_MISSING_DISK, Lost, Rebuilder, inspect
from storjfs.server.segments import Segments

_INCONSISTENCIES = {
    "objects lie in a bucket that does not exist": "objects WHERE bucket NOT IN (SELECT name FROM buckets)",
    "objects do not match their segments": """
        objects WHERE status > 1 AND (segment_count, plain_size, total_size) != (
            SELECT count(*), coalesce(sum(plain_size), 0), coalesce(sum(encrypted_size), 0)
            FROM segments WHERE stream = objects.stream)""",
    "objects are wrongly marked as the latest version, or not": """
        objects AS this WHERE status > 1 AND latest != (version = (
            SELECT max(version) FROM objects
            WHERE bucket = this.bucket AND key = this.key AND status > 1))""",
    "segments belong to no object": """
        segments WHERE stream NOT IN (SELECT stream FROM objects)
            AND stream NOT IN (SELECT stream FROM deleted_streams)""",
    "usage tally differs from the segments": """
        usage WHERE (segments, bytes) != (SELECT count(*), coalesce(sum(encrypted_size), 0) FROM segments)""",
}


@dataclass(slots=True)
class Report:
    objects: int = 0
    segments: int = 0
    stored_bytes: int = 0
    pieces: int = 0
    stray_pieces: int = 0  # no fault: the server removes them
    spares_strays: bool = False
    problems: int = 0


def check(folder: DataFolder, complain: Callable[[str], None]) -> Report:
    """Changes nothing. Raises SetupError if the folder is in use or its database cannot be read."""
    report = Report()
    with folder.held(create=False), folder.open_database(create=False) as database, folder.explained():
        project, segments = Project(database), Segments(database)
        store = PieceStore(folder.disks(project))
        Labeller(store.disks, project, segments).accept_unlabelled()
        newer = []
        if scheme := project.scheme():
            with contextlib.closing(Copies(folder.database, store.disks, scheme)) as copies:
                newer = copies.newer()
        report.spares_strays = bool(newer) or clock.now() < (project.get(SPARE_STRAYS_UNTIL) or 0)
        for problem in itertools.chain(
            map(tell_of_newer, newer),
            _database_problems(database),
            _piece_problems(project, segments, store, report),
        ):
            report.problems += 1
            complain(problem)
        report.objects = database.value("SELECT count(*) FROM objects WHERE status IN (3, 4)")
        report.segments, report.stored_bytes = segments.usage()
        report.stray_pieces = sum(not segments.names(piece) for piece in store.walk())
    return report


def _database_problems(database: Database) -> Iterator[str]:
    for (verdict,) in database.execute("PRAGMA integrity_check"):
        if verdict != "ok":
            yield f"the database is damaged: {verdict}"
    for text, source in _INCONSISTENCIES.items():
        if count := database.value(f"SELECT count(*) FROM {source}"):
            yield f"{count} {text}"


def _piece_problems(project: Project, segments: Segments, store: PieceStore, report: Report) -> Iterator[str]:
    away = Counter[int]()
    for segment in segments.each_remote():
        found = inspect(store, segment)
        report.pieces += len(segment.pieces)
        for piece, fault in found.faults.items():
            if fault == ON_MISSING_DISK:
                away[piece.node] += 1
            else:
                yield f"{store.path(piece)} {fault}"
        if (good := len(found.sound)) < (needed := segment.redundancy.min_req):
            try:
                Rebuilder(store, found.segment, found.sound)
            except Lost:
                for name in map(project.name_of, segments.objects_with(segment)):
                    yield f"a segment of {name} is lost: it needs {needed} good pieces and has {good}"
    for disk in store.disks:
        if absence := disk.absence():
            yield f"node {disk.node} is missing, with {away[disk.node]} of the pieces: {absence.text}"
