"""Every pending change, as encrypted rows that can be found by place, by key and by age.

A commit survives the daemon's death; `durable` makes it survive power loss. Names and keys are indexed by
keyed hashes.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import trio

from storjfs.cache.listing import split, split_folder
from storjfs.cache.sealing import Damaged, StateKeys
from storjfs.writeback.state.database import Database
from storjfs.writeback.state.row import FIRST_FREE_ID, Claim, Kind, Row
from storjfs.writeback.state.tally import Alarm, Tally

_SCHEMA = (
    "CREATE TABLE nodes (id INTEGER PRIMARY KEY, kind, parent, name, ticket, unsettled, body)",
    "CREATE INDEX by_place ON nodes (parent, kind, name) WHERE parent IS NOT NULL",
    "CREATE INDEX by_ticket ON nodes (ticket) WHERE ticket IS NOT NULL",
    "CREATE INDEX unsettled ON nodes (kind) WHERE unsettled",
    "CREATE TABLE claims (path, claim, owner, PRIMARY KEY (path, claim, owner)) WITHOUT ROWID",
    "CREATE TABLE logs (name, owner, PRIMARY KEY (name, owner)) WITHOUT ROWID",
    "CREATE TABLE trash (name PRIMARY KEY) WITHOUT ROWID",
    "CREATE TABLE totals (commits, rows, claims, pending, unsent_bytes)",
    "INSERT INTO totals VALUES (0, 0, 0, 0, 0)",
)
_PAGE = 256
_PAST_ALL = b"\xff" * 32


class Totals(NamedTuple):
    commits: int = 0
    rows: int = 0  # of files and folders
    claims: int = 0
    pending: int = 0
    unsent_bytes: int = 0

    def replacing(self, old: Row | None, new: Row | None) -> "Totals":
        commits, rows, claims, pending, unsent_bytes = self
        for row, sign in ((old, -1), (new, 1)):
            if row:
                rows += sign * (row.kind <= Kind.FOLDER)
                claims += sign * len(row.claims)
                pending += sign * row.pending
                unsent_bytes += sign * row.unsent_bytes
        return Totals(commits, rows, claims, pending, unsent_bytes)


class Journal:
    def __init__(self, database: Database, keys: StateKeys, tally: Tally) -> None:
        self.database = database
        self.tally = tally
        self.totals = self._committed = Totals()
        self._keys = keys
        self._sealer = keys.sealer(b"journal")
        self._folder_path = functools.lru_cache(4096)(self._blind_prefix)
        self.path = functools.lru_cache(1024)(self._blind_key)
        self._name = functools.lru_cache(256)(self._blind_slot)
        self._flushed = -1  # what an earlier process committed may not be on disk yet
        self._flush_lock = trio.Lock()
        self._last_id = FIRST_FREE_ID - 1
        self.last_ticket = 0

    def create_tables(self) -> None:
        for statement in _SCHEMA:
            self.database.write(statement)

    def load_totals(self) -> None:
        found = self.database.read("SELECT commits, rows, claims, pending, unsent_bytes FROM totals")
        last_id = self._value("SELECT max(id) FROM nodes") or 0
        last_ticket = self._value("SELECT max(ticket) FROM nodes WHERE ticket IS NOT NULL") or 0
        if len(found) != 1 or not all(isinstance(value, int) for value in (*found[0], last_id, last_ticket)):
            raise Damaged("the journal in the state folder is damaged")
        self.totals = self._committed = Totals(*found[0])
        self._last_id, self.last_ticket = max(last_id, self._last_id), last_ticket

    @property
    def size(self) -> int:
        return self.database.size

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def new_ticket(self) -> int:
        """Changes are numbered, so that a sync knows which came before it."""
        self.last_ticket += 1
        return self.last_ticket

    # Writing

    def put(self, row_id: int, old: Row | None, new: Row | None) -> None:
        """Replace a row; None stands for none."""
        write = self.database.write
        if new is None:
            write("DELETE FROM nodes WHERE id = ?", row_id)
        elif old is None:
            body = self._seal(row_id, new)
            write("INSERT INTO nodes VALUES (?, ?, ?, ?, ?, ?, ?)", row_id, *self.columns(new), body)
        else:
            # Naming a column rewrites its index entry, and with it a page of the log.
            changes: dict[str, Any] = {"body": self._seal(row_id, new)}
            if (old.parent, old.slot) != (new.parent, new.slot):
                changes |= {"parent": new.parent, "name": self._name(new.parent, new.slot)}
            if old.ticket != new.ticket:
                changes["ticket"] = new.ticket
            if old.unsettled != new.unsettled:
                changes["unsettled"] = new.unsettled
            write(f"UPDATE nodes SET {' = ?, '.join(changes)} = ? WHERE id = ?", *changes.values(), row_id)
        gone, added = _difference(old.claims if old else (), new.claims if new else ())
        for claim, key in gone:
            path = self.path(claim, key)
            write("DELETE FROM claims WHERE path = ? AND claim = ? AND owner = ?", path, int(claim), row_id)
        for claim, key in added:
            write("INSERT INTO claims VALUES (?, ?, ?)", self.path(claim, key), int(claim), row_id)
        gone, added = _difference(old.logs if old else (), new.logs if new else ())
        for name in gone:
            write("DELETE FROM logs WHERE name = ? AND owner = ?", name, row_id)
        for name in added:
            write("INSERT INTO logs VALUES (?, ?)", name, row_id)
        self.totals = self.totals.replacing(old, new)

    def trash(self, name: str) -> None:
        """Let a spool file be deleted, unless some row still keeps it."""
        self.database.write(
            "INSERT OR IGNORE INTO trash SELECT ?1 WHERE NOT EXISTS (SELECT 1 FROM logs WHERE name = ?1)",
            name,
        )

    def untrash(self, name: str) -> None:
        self.database.write("DELETE FROM trash WHERE name = ?", name)

    def commit(self) -> None:
        if not self.database.in_transaction:
            return
        self.totals = Totals(self.totals.commits + 1, *self.totals[1:])
        self.database.write(
            "UPDATE totals SET commits = ?, rows = ?, claims = ?, pending = ?, unsent_bytes = ?", *self.totals
        )
        self.database.commit()
        self._committed = self.totals
        self.tally.commits = self.totals.commits
        self.tally.write()

    def roll_back(self) -> None:
        self.database.roll_back()
        self.totals = self._committed

    async def durable(self) -> None:
        """Callers that arrive together share one flush."""
        needed = self._committed.commits
        if self._flushed < needed:
            async with self._flush_lock:
                if self._flushed < needed:
                    covered = self._committed.commits
                    await self.database.flush_in_thread()
                    self._flushed = self.tally.flushed = covered
                    self.tally.write()

    # Finding

    def get(self, row_id: int) -> Row | None:
        body = self._value("SELECT body FROM nodes WHERE id = ?", row_id)
        return None if body is None else self.open(row_id, body)

    def child(self, parent: int, slot: bytes) -> int | None:
        if not self.totals.rows:
            return None
        kind = Kind.FOLDER if slot.endswith(b"/") else Kind.FILE
        query = "SELECT id FROM nodes WHERE parent = ? AND kind = ? AND name = ?"
        found: int | None = self._value(query, parent, int(kind), self._name(parent, slot))
        return found

    def children(self, parent: int, kind: Kind) -> Iterator[int]:
        """Page by page, so the journal may change meanwhile."""
        query = "SELECT name, id FROM nodes WHERE parent = ? AND kind = ? AND name > ? ORDER BY name LIMIT ?"
        after, limit = b"", 4  # most callers want only the first
        while self.totals.rows:
            page = self._read(query, parent, int(kind), after, limit)
            yield from (row_id for _, row_id in page)
            if len(page) < limit:
                return
            after, limit = page[-1][0], _PAGE

    def claimant(self, claim: Claim, key: bytes) -> int | None:
        if not self.totals.claims:
            return None
        query = "SELECT owner FROM claims WHERE path = ? AND claim = ?"
        found: int | None = self._value(query, self.path(claim, key), int(claim))
        return found

    def claimants(self, claim: Claim, key: bytes) -> list[int]:
        query = "SELECT owner FROM claims WHERE path = ? AND claim = ?"
        found = self._read(query, self.path(claim, key), int(claim)) if self.totals.claims else []
        return [owner for (owner,) in found]

    def is_claimed(self, key: bytes) -> bool:
        query = f"SELECT 1 FROM claims WHERE path = ? AND claim <= {Claim.CALLED:d}"
        return bool(self.totals.claims and self._value(query, self.path(Claim.STORED, key)))

    def has_claims_under(self, prefix: bytes) -> bool:
        path, query = self._folder_path(prefix), "SELECT 1 FROM claims WHERE path >= ? AND path < ? LIMIT 1"
        return bool(self.totals.claims and self._value(query, path, path + _PAST_ALL))

    def count_claims_under(self, prefix: bytes, most: int) -> int:
        query = "SELECT count(*) FROM (SELECT 1 FROM claims WHERE path >= ? AND path < ? LIMIT ?)"
        path = self._folder_path(prefix)
        return int(self._value(query, path, path + _PAST_ALL, most))

    def ids_after(self, row_id: int, limit: int = _PAGE) -> list[int]:
        """Of files and folders."""
        query = f"SELECT id FROM nodes WHERE id > ? AND kind <= {Kind.FOLDER:d} ORDER BY id LIMIT ?"
        return [found for (found,) in self._read(query, row_id, limit)]

    def unsettled(self, kind: Kind) -> list[int]:
        query = "SELECT id FROM nodes WHERE unsettled AND kind = ? ORDER BY id"
        return [found for (found,) in self._read(query, int(kind))]

    def has_ticket_up_to(self, ticket: int, *, after: int = 0) -> bool:
        return bool(
            self._value("SELECT 1 FROM nodes WHERE ticket > ? AND ticket <= ? LIMIT 1", after, ticket)
        )

    def with_ticket_up_to(self, ticket: int, limit: int) -> list[int]:
        return [
            found for (found,) in self._read("SELECT id FROM nodes WHERE ticket <= ? LIMIT ?", ticket, limit)
        ]

    def is_kept(self, name: str) -> bool:
        return bool(self._value("SELECT 1 FROM logs WHERE name = ?", name))

    def is_kept_by_file(self, name: str) -> bool:
        query = f"SELECT 1 FROM logs JOIN nodes ON id = owner WHERE logs.name = ? AND kind = {Kind.FILE:d}"
        return bool(self._value(query, name))

    def keeps_first_logs(self, prefix: str) -> bool:
        """Of the series that begin so."""
        query = "SELECT 1 FROM logs WHERE name > ?1 AND name < ?1 || '~' AND name LIKE '%.0.%' LIMIT 1"
        return bool(self._value(query, prefix))

    def is_trash(self, name: str) -> bool:
        return bool(self._value("SELECT 1 FROM trash WHERE name = ?", name))

    def trashed(self, limit: int) -> list[str]:
        query = "SELECT name FROM trash WHERE name NOT IN (SELECT name FROM logs) LIMIT ?"
        return [name for (name,) in self._read(query, limit)]

    def kept_logs(self, series: str) -> list[str]:
        query = "SELECT DISTINCT name FROM logs WHERE name > ?1 AND name < ?1 || '/'"
        return [name for (name,) in self._read(query, series)]

    def _read(self, query: str, *values: Any) -> list[Any]:
        try:
            return self.database.read(query, *values)
        except Damaged:
            self.suspect()
            raise

    def _value(self, query: str, *values: Any) -> Any:
        found = self._read(query, *values)
        return found[0][0] if found else None

    def suspect(self) -> None:
        if Alarm.SUSPECT not in self.tally.alarms:
            self.tally.set_alarms(self.tally.alarms | Alarm.SUSPECT)

    # Sealing and blinding

    def _seal(self, row_id: int, row: Row) -> bytes:
        return self._sealer.seal(row.encoded(), b"node %d" % row_id)

    def open(self, row_id: int, body: object) -> Row:
        try:
            if not isinstance(body, bytes):
                raise Damaged("the journal in the state folder is damaged")
            return Row.decoded(self._sealer.open(body, b"node %d" % row_id))
        except Damaged:
            self.suspect()
            raise

    def columns(self, row: Row) -> tuple[Any, ...]:
        return int(row.kind), row.parent, self._name(row.parent, row.slot), row.ticket, row.unsettled

    def _blind_slot(self, parent: int | None, slot: bytes) -> bytes | None:
        return None if parent is None else self._keys.derive(b"slot", b"%d:%s" % (parent, slot), 12)

    def _blind_key(self, claim: Claim, key: bytes) -> bytes:
        """A hash for each component, so that the keys under a prefix are a range."""
        if claim is Claim.SOURCE:
            return self._folder_path(key)
        return self._folder_path(split(key)[0]) + self._keys.derive(b"claim", key, 12)

    def _blind_prefix(self, prefix: bytes) -> bytes:
        parts = []
        while prefix:
            parts.append(self._keys.derive(b"prefix", prefix, 8))
            prefix = split_folder(prefix)[0]
        return b"".join(reversed(parts))


def _difference(old: tuple[Any, ...], new: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    if old == new:
        return [], []
    before, after = set(old), set(new)
    return [item for item in old if item not in after], [item for item in new if item not in before]
