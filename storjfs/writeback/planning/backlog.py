"""Brings the journal's rows onto the agenda, lap by lap, whenever the agenda has room and may lack some."""

import contextlib
import math
from collections.abc import Callable

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged
from storjfs.writeback.planning.agenda import Agenda, Lane
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.store import Store
from storjfs.writeback.tree.tree import Tree

AT_ONCE = 500
TURN_SECONDS = 0.05
FRUITLESS_SECONDS = 60  # after a lap in which no step was completed


class Backlog:
    def __init__(self, store: Store, agenda: Agenda, on_file: Callable[[File], None]) -> None:
        self._store = store
        self._agenda = agenda
        self._on_file = on_file
        self._after: int | None = 0  # the last row of this lap so far; None between laps
        self._completed_before_lap = -1
        self._turn_at = NEVER
        self.released: list[bytes] = []  # keys that lost a claim, which may be all that kept a folder tracked

    def next_turn(self, completed: int) -> float:
        """`completed` counts the steps that got somewhere."""
        if self._after is None and not self._agenda.has_overflowed:
            return math.inf
        is_fruitless = self._after is None and completed == self._completed_before_lap
        return self._turn_at + (FRUITLESS_SECONDS if is_fruitless else TURN_SECONDS)

    def has_more(self, completed: int) -> bool:
        """Whether it is about to bring rows that have not had their chance."""
        return self.next_turn(completed) <= self._turn_at + TURN_SECONDS

    def hurry(self) -> None:
        self._completed_before_lap = -1

    def feed(self, tree: Tree, now: float, completed: int) -> None:
        released, self.released = self.released, []
        try:
            for prefix in dict.fromkeys(key[: key.rfind(b"/") + 1] for key in released):
                self._agenda.wake(tree.nearest(prefix)[0], now)
            if now >= self.next_turn(completed):
                self._turn_at = now
                self._take_turn(now, completed)
        except (OSError, Damaged):
            self._agenda.has_overflowed, self._after = True, None

    def _take_turn(self, now: float, completed: int) -> None:
        if self._after is None:
            self._after, self._completed_before_lap, self._agenda.has_overflowed = 0, completed, False
        if not (room := min(self._agenda.room_for_backlog, AT_ONCE)):
            return
        page = self._store.journal.ids_after(self._after, room)
        for row_id in page:
            with contextlib.suppress(Damaged):  # the journal has noted it
                if node := self._store.get(row_id):
                    self._agenda.admit(node, now, Lane.BACKLOG)
                    if isinstance(node, File):
                        self._on_file(node)
        self._after = page[-1] if len(page) == room else None
