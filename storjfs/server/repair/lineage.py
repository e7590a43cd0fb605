"""Telling a database's own copies from those that hold changes which it lacks.

The database is stamped with the time of each copy, just before that is taken. It can be replaced by an older
one only while nobody serves it, so the first stamp of each process also records the gap since the last. A
copy whose stamp lies in a gap, or after the last stamp, was taken from a database that went further.
"""

import sqlite3

_STAMP, _GAPS = "copied", "gaps between copies"  # settings
_MOST_GAPS = 1000


def stamp_of(database: sqlite3.Connection) -> int:
    return int(_setting(database, _STAMP) or 0)


def stamp(database: sqlite3.Connection, moment: int, *, after_gap: bool) -> None:
    settings: list[tuple[str, object]] = [(_STAMP, moment)]
    if after_gap:
        gaps = [*_gaps(database), (stamp_of(database), moment)][-_MOST_GAPS:]
        settings.append((_GAPS, ",".join(f"{start} {end}" for start, end in gaps)))
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", settings)


def went_further(copy: sqlite3.Connection, database: sqlite3.Connection) -> bool:
    moment = stamp_of(copy)
    return moment > stamp_of(database) or any(start < moment < end for start, end in _gaps(database))


def _gaps(database: sqlite3.Connection) -> list[tuple[int, int]]:
    pairs = (gap.split() for gap in _setting(database, _GAPS).split(",") if gap)
    return [(int(start), int(end)) for start, end in pairs]


def _setting(database: sqlite3.Connection, name: str) -> str:
    rows = database.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchall()
    return str(rows[0][0]) if rows else ""
