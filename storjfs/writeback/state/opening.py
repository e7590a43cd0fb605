"""Opens the journal: makes a new one, upgrades an old one, or rebuilds a damaged one from its sound rows."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from storjfs.cache.sealing import Damaged
from storjfs.writeback.state import format1
from storjfs.writeback.state.database import Database
from storjfs.writeback.state.folder import State, sync_path
from storjfs.writeback.state.journal import Journal, Totals
from storjfs.writeback.state.reserve import Reserve
from storjfs.writeback.state.row import ROOT_ID, Kind, Row
from storjfs.writeback.state.tally import Alarm, Tally

log = logging.getLogger(__name__)

CHECKED_AT_START = 5000  # rows. A longer journal is checked as it is worked through.


@contextlib.contextmanager
def open_journal(state: State, reserve: Reserve) -> Iterator[Journal]:
    """If changes were lost, the journal's tally has `Alarm.LOSS`."""
    with contextlib.closing(Tally(state.tally_path)) as tally:
        try:
            journal = _open(state, reserve, tally)
        except Damaged:
            _rebuild(state, reserve, tally)
            journal = _open(state, reserve, tally)
        with contextlib.closing(journal.database):
            tally.commits = journal.totals.commits
            tally.flushed = min(tally.flushed, tally.commits)
            tally.alarms &= ~Alarm.SUSPECT
            tally.write()
            yield journal


def _open(state: State, reserve: Reserve, tally: Tally) -> Journal:
    # SQLite folds its log into the database when it closes, so without one nothing can have been dropped.
    was_closed = not _log_of(state.journal_path).exists()
    journal = Journal(Database(state.journal_path, reserve), state.keys, tally)
    try:
        journal.database.may_use_reserve = True
        tables = {name for (name,) in journal.database.read("SELECT name FROM sqlite_master")}
        if "nodes" in tables:
            journal.load_totals()
        if journal.totals.commits < tally.expected:
            tally.set_alarms(tally.alarms | Alarm.LOSS)
        if "nodes" in tables:
            if tally.alarms or journal.totals.rows <= CHECKED_AT_START:
                _verify(journal)
            return journal
        if tables and "rows" not in tables:
            raise Damaged("the journal in the state folder is damaged")
        journal.create_tables()
        if "rows" in tables:
            format1.convert(journal, state, was_closed=was_closed)
        journal.commit()
        journal.load_totals()
        return journal
    except BaseException:
        journal.roll_back()
        journal.database.close()
        raise


def _verify(journal: Journal) -> None:
    database, totals = journal.database, Totals(journal.totals.commits)
    claims, logs, parents, folders = set(), set(), set(), {None, ROOT_ID}
    sound = database.read("PRAGMA integrity_check(1)") == [("ok",)]
    query = "SELECT id, kind, parent, name, ticket, unsettled, body FROM nodes"
    for row_id, *columns, body in database.read(query):
        row = journal.open(row_id, body)
        sound &= tuple(columns) == journal.columns(row)
        totals = totals.replacing(None, row)
        claims |= {(journal.path(claim, key), claim, row_id) for claim, key in row.claims}
        logs |= {(name, row_id) for name in row.logs}
        parents.add(row.parent)
        folders.add(row_id if row.kind is Kind.FOLDER else None)
    sound &= claims == set(database.read("SELECT path, claim, owner FROM claims"))
    sound &= logs == set(database.read("SELECT name, owner FROM logs"))
    sound &= all(isinstance(name, str) for (name,) in database.read("SELECT name FROM trash"))
    if not (sound and totals == journal.totals and parents <= folders):
        raise Damaged("the journal in the state folder is damaged")


def _rebuild(state: State, reserve: Reserve, tally: Tally) -> None:
    log.error("the journal is damaged, and is rebuilt from what can be read of it")
    tally.set_alarms(tally.alarms | Alarm.LOSS)
    draft = state.journal_path.with_suffix(".new")
    for stale in (draft, _log_of(draft)):
        stale.unlink(missing_ok=True)
    with contextlib.closing(Database(draft, reserve)) as database:
        database.may_use_reserve = True
        journal = Journal(database, state.keys, tally)
        rows, trash = _sound_rows(state, reserve, journal)
        journal.create_tables()
        for row_id, row in _reachable(rows):
            journal.put(row_id, None, row)
        for name in trash:
            journal.trash(name)
        journal.commit()
        database.read("PRAGMA wal_checkpoint(TRUNCATE)")
    sync_path(draft)
    _log_of(state.journal_path).unlink(missing_ok=True)
    os.replace(draft, state.journal_path)
    sync_path(state.path)


def _sound_rows(state: State, reserve: Reserve, reader: Journal) -> tuple[dict[int, Row], list[str]]:
    rows: dict[int, Row] = {}
    trash: list[str] = []
    with contextlib.suppress(Damaged), contextlib.closing(Database(state.journal_path, reserve)) as old:
        for order in ("ASC", "DESC"):  # from both ends towards a broken page
            for row_id, body in old.read_until_damage(f"SELECT id, body FROM nodes ORDER BY id {order}"):
                with contextlib.suppress(Damaged):
                    rows[row_id] = reader.open(row_id, body)
        trash = [name for (name,) in old.read_until_damage("SELECT name FROM trash") if isinstance(name, str)]
    return rows, trash


def _reachable(rows: dict[int, Row]) -> Iterator[tuple[int, Row]]:
    """Without pending deletions: the file that was to take such an object's place may be among the lost."""
    below: dict[int | None, list[int]] = {}
    for row_id, row in rows.items():
        if row.parent is not None or row.kind is not Kind.FILE:
            below.setdefault(row.parent, []).append(row_id)
    order = below.get(None, []) + below.get(ROOT_ID, [])
    for row_id in order:  # grows
        yield row_id, rows[row_id]
        order += below.get(row_id, [])


def _log_of(path: Path) -> Path:
    return path.with_name(path.name + "-wal")
