"""Reads every piece now and then, in the background, and mends in place what has rotted."""

import logging
import sqlite3

import trio

from storjfs.server import clock
from storjfs.server.pieces import PieceStore
from storjfs.server.project import Project
from storjfs.server.repair.rebuild import ON_MISSING_DISK, Inspection, Lost, Rebuilder, inspect
from storjfs.server.segments import Segment, Segments

log = logging.getLogger(__name__)

_POLL_SECONDS = 60
_REST_FACTOR = 9  # so the disks are the clients' for nine tenths of the time
_BEGAN, _CURSOR = "scrub began", "scrub cursor"


class Scrub:
    def __init__(self, store: PieceStore, segments: Segments, project: Project) -> None:
        self._store = store
        self._segments = segments
        self._project = project

    async def run(self, interval: float) -> None:
        """A pass begins every so many seconds, and goes on after a restart from where it was."""
        while True:
            await trio.sleep(min(interval, _POLL_SECONDS))
            try:
                since = abs(clock.now() - (self._project.get(_BEGAN) or 0))  # the clock may be set back
                if self._project.get(_CURSOR) is None and since >= interval * clock.SECOND:
                    self._project.set(_CURSOR, b"")
                    self._project.set(_BEGAN, clock.now())
                await self._finish_pass()
            except (OSError, sqlite3.Error) as error:
                log.error("the scrub failed, and will go on later: %s", error)

    async def _finish_pass(self) -> None:
        while (cursor := self._project.get(_CURSOR)) is not None:
            page = self._segments.remote_after(cursor)
            for segment in page:
                await self._scrub(segment)
            self._project.set(_CURSOR, page[-1].root if page else None)

    async def _scrub(self, segment: Segment) -> None:
        started = trio.current_time()
        found = await trio.to_thread.run_sync(inspect, self._store, segment)
        rest = _REST_FACTOR * (trio.current_time() - started)
        # A missing disk may come back, and has been told of. Replacing it is for a repair.
        if set(found.faults.values()) - {ON_MISSING_DISK} and self._segments.is_unchanged(segment):
            await trio.to_thread.run_sync(self._mend, found)
        await trio.sleep(rest)

    def _mend(self, found: Inspection) -> None:
        try:
            rebuilder = Rebuilder(self._store, found.segment, found.sound)
        except Lost:
            path = self._store.path(next(iter(found.faults)))
            log.error("too few pieces are left to mend %s: `storjfs serve --repair` names the object", path)
            return
        for piece, fault in found.faults.items():
            if fault != ON_MISSING_DISK:
                path = self._store.path(piece)
                try:
                    rebuilder.write(piece, "scrub.draft")
                    log.warning("the scrub mended %s, which %s", path, fault)
                except OSError as error:
                    log.error("%s %s, and cannot be written anew: %s", path, fault, error.strerror)
