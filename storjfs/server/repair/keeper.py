"""A running server's rounds: it looks at the disks, and copies the database when that is due."""

import logging
import math
import sqlite3

import trio

from storjfs.server.collector import Collector
from storjfs.server.disks import Disks
from storjfs.server.labels import Labeller
from storjfs.server.repair.copies import Copies

log = logging.getLogger(__name__)

_ROUND_SECONDS = 5
_RETRY_SECONDS = 60


async def watch_disks(disks: Disks, labeller: Labeller) -> None:
    while True:
        await trio.sleep(_ROUND_SECONDS)
        survey = await trio.to_thread.run_sync(disks.survey, abandon_on_cancel=True)
        disks.report(survey)
        try:
            for disk, trouble in zip(disks, survey, strict=True):
                if trouble:
                    labeller.recognise(disk)
        except sqlite3.Error as error:
            log.error("cannot read the database: %s", error)


class CopyKeeper:
    def __init__(self, copies: Copies, collector: Collector, disks: Disks) -> None:
        self._copies = copies
        self._collector = collector
        self._disks = disks
        self._last = -math.inf

    async def run(self, interval: float) -> None:
        while True:
            # A full disk must not wait for the space that deletions have made.
            frees_room = self._disks.any_full and self._collector.is_holding_pieces
            done = await self.copy(if_changed=frees_room or trio.current_time() >= self._last + interval)
            await trio.sleep(min(interval, _ROUND_SECONDS if done else _RETRY_SECONDS))

    async def copy(self, *, if_changed: bool = True) -> bool:
        """One that is urgent is taken in any case. False if it failed."""
        try:
            async with self._collector.removing:
                started = trio.current_time()
                if await trio.to_thread.run_sync(self._take, if_changed):
                    self._last = started
                    self._collector.reconsider_held()
        except (OSError, sqlite3.Error) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            log.error("cannot copy the database: %s; see `storjfs serve --repair`", reason)
            return False
        return True

    def _take(self, if_changed: bool) -> bool:
        if due := self._copies.is_urgent() or (if_changed and self._copies.is_stale()):
            self._copies.take()
        return due
