"""Verifying a data folder: the database against itself, and every piece against its hash."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from storjfs.server.database import Database
from storjfs.server.folder import DataFolder
from storjfs.server.pieces import TRAILER_SIZE, Piece, PieceStore, new_hasher
from storjfs.server.scheme import piece_size
from storjfs.server.segments import Segment, Segments

_READ_SIZE = 1024 * 1024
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
    problems: int = 0


def check(folder: DataFolder, complain: Callable[[str], None]) -> Report:
    """Changes nothing. Raises SetupError if the folder is in use or its database cannot be read."""
    report = Report()
    with folder.held(create=False), folder.open_database(create=False) as database, folder.explained():
        store = PieceStore(folder.pieces, database.value("SELECT count(*) FROM nodes"))
        for problems in (_database_problems(database), _piece_problems(database, store, report)):
            for problem in problems:
                report.problems += 1
                complain(problem)
        segments = Segments(database)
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


def _piece_problems(database: Database, store: PieceStore, report: Report) -> Iterator[str]:
    rows = database.execute(
        "SELECT * FROM segments WHERE root IS NOT NULL AND stream IN (SELECT stream FROM objects)"
        " GROUP BY root"
    )
    for segment in map(Segment._make, rows):
        size, pieces = piece_size(segment.redundancy, segment.encrypted_size), segment.pieces
        faults = {piece: fault for piece in pieces if (fault := _fault(store, piece, size))}
        report.pieces += len(pieces)
        for piece, fault in faults.items():
            yield f"{store.path(piece)} {fault}"
        good, needed = len(pieces) - len(faults), segment.redundancy.min_req
        if good < needed:
            bucket = database.value("SELECT bucket FROM objects WHERE stream = ?", (segment.stream,)).decode()
            yield f"a segment in bucket {bucket} is lost: it needs {needed} good pieces and has {good}"


def _fault(store: PieceStore, piece: Piece, size: int) -> str | None:
    try:
        with open(store.path(piece), "rb") as file:
            if os.fstat(file.fileno()).st_size != size + TRAILER_SIZE:
                return "has the wrong size"
            trailer = os.pread(file.fileno(), TRAILER_SIZE, size)
            hasher = new_hasher(trailer[0])
            for offset in range(0, size, _READ_SIZE):
                hasher.update(file.read(min(_READ_SIZE, size - offset)))
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    return None if hasher.digest() == trailer[1:] else "does not match its hash"
