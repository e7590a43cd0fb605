"""What a state folder that nobody holds has left to send. It needs no key, and changes nothing."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from storjfs.writeback.state.row import FIRST_FREE_ID, Kind


class Remains(NamedTuple):
    pending: int
    pending_bytes: int
    set_aside: int


def glance(state_dir: Path) -> Remains | None:
    """None if only opening it can tell: after a crash or damage, or when format 1 holds something."""
    journal = state_dir / "journal.db"
    try:
        if any(log.stat().st_size for log in state_dir.glob("journal.db-wal")):
            return None
        with closing(sqlite3.connect(f"{journal.absolute().as_uri()}?immutable=1", uri=True)) as database:
            return _read(database)
    except (OSError, sqlite3.Error, TypeError, ValueError):
        return None


def _read(database: sqlite3.Connection) -> Remains | None:
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'rows'").fetchone():
        has_changes = database.execute("SELECT 1 FROM rows WHERE id >= ?", [FIRST_FREE_ID]).fetchone()
        return None if has_changes else Remains(0, 0, 0)
    leftovers = "SELECT count(*) FROM nodes WHERE unsettled AND kind = ?"
    query = f"SELECT pending, unsent_bytes, ({leftovers}) FROM totals"
    return Remains(*map(int, database.execute(query, [int(Kind.LEFTOVER)]).fetchone()))
