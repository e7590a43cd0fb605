"""Accounts for every file in the spool, and deletes those in the journal's trash."""

import contextlib
import itertools
import logging
from collections import defaultdict

import trio

from storjfs.cache.sealing import Damaged, info_from_json, raw
from storjfs.writeback.files.custody import Custody, Reason
from storjfs.writeback.files.leftovers import Leftover
from storjfs.writeback.files.recovery import JOURNAL_LOSS
from storjfs.writeback.spool.logs import Edit, Span
from storjfs.writeback.spool.room import Room
from storjfs.writeback.spool.salvage import label_of, records_in
from storjfs.writeback.spool.shared import is_shared_file
from storjfs.writeback.spool.spool import Spool, series_and_number
from storjfs.writeback.state.reserve import Reserve
from storjfs.writeback.tree.store import Store

log = logging.getLogger(__name__)

BATCH = 2000
UNKNOWN = "its bytes are in the state folder, but the journal has lost track of them"


class Cleaner:
    def __init__(self, store: Store, custody: Custody, spool: Spool, room: Room, reserve: Reserve) -> None:
        self._store = store
        self._journal = store.journal
        self._custody = custody
        self._spool = spool
        self._room = room
        self._reserve = reserve
        self._survey = spool.survey()
        self._unknown: defaultdict[str, list[str]] = defaultdict(list)  # by series
        self._unkept: set[str] = set()  # shared files, which go unless an unknown log is kept in them
        self.surveyed = trio.Event()

    def survey_some(self) -> None:
        """A file that no row keeps and nobody has freed becomes a leftover."""
        try:
            for name in itertools.islice(self._survey, BATCH):
                parsed = series_and_number(name)
                if parsed and not (self._journal.is_kept(name) or self._journal.is_trash(name)):
                    self._unknown[parsed[0]].append(name)
                elif is_shared_file(name) and not self._journal.keeps_first_logs(name):
                    self._unkept.add(name)
        except (OSError, Damaged):
            self._survey = self._spool.survey()
            self._unknown.clear()
            raise
        if self._spool.is_surveyed:
            with self._store.transaction(essential=True):
                kept = [self._keep_unknown(series, names) for series, names in sorted(self._unknown.items())]
                self._custody.free(sorted(self._unkept), Reason.EMPTY)
                if any(kept) and not self._journal.tally.is_sound:  # so it could not tell of the loss
                    self._custody.leftovers.add(JOURNAL_LOSS)
            self.surveyed.set()

    def _keep_unknown(self, series: str, unknown: list[str]) -> bool:
        if not any(map(self._holds_bytes, unknown)):
            self._custody.free(sorted(unknown), Reason.EMPTY)
            return False
        numbered = sorted(
            (series_and_number(name) or ("", 0), name) for name in unknown + self._journal.kept_logs(series)
        )
        names = [name for _, name in numbered]
        label = next(filter(None, (label_of(self._spool.log(name)) for name in reversed(names))), {})
        key = raw(label.get("key") or f"unnamed-{series[:8]}")
        base = info_from_json(label["base"]) if label.get("base") else None
        has_gaps = [number for (_, number), _ in numbered] != list(range(len(names)))
        spans = tuple(Span(name, 0, None, 0) for name in names)
        self._custody.leftovers.add(Leftover(key, UNKNOWN, base, spans, has_gaps, urgent=True))
        return True

    def _holds_bytes(self, name: str) -> bool:
        found = records_in(self._spool.log(name), Span(name, 0, None, 0), 0)
        return any(record is None or record.edit is Edit.WRITE for record, _ in found)

    async def run(self) -> None:
        while True:
            wanted = self._room.wanted.next()
            try:
                while not self.surveyed.is_set():
                    self.survey_some()
                    await trio.sleep(0.001)
                await self._empty_trash()
            except (OSError, Damaged) as error:
                log.warning("the state folder: %s", getattr(error, "strerror", None) or error)
                self._room.is_freeing = False
                await trio.sleep(1)
            with contextlib.suppress(OSError):
                self._room.measure()  # a full disk makes the cache give way
            self._reserve.refill()
            self._room.measured.fire()
            with trio.move_on_after(0 if self._room.is_freeing else 2):
                await wanted.wait()
            await trio.sleep(0.001 if self._room.waiters else 0.05)

    async def wait_until_emptied(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            while self._deletable():
                await self._room.measured.next().wait()

    def _deletable(self) -> list[str]:
        return [name for name in self._journal.trashed(BATCH) if not self._spool.is_being_read(name)]

    async def _empty_trash(self) -> None:
        if names := self._deletable():
            self._room.is_freeing = True
            spent = self._spool.close_spent(names, self._journal.keeps_first_logs)
            await self._journal.durable()  # or a power cut could bring back a row that needs them
            await self._spool.delete(names, spent)
            with self._store.transaction(essential=True):
                for name in names:
                    self._journal.untrash(name)
        self._room.is_freeing = bool(names and self._deletable())
