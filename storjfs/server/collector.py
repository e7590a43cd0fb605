"""Frees what nothing needs any more.

A piece is garbage when no segment names it. Names of objects play no part, so a move cannot confuse the
collector, and a copy keeps its original's pieces alive by naming them too. The verdict is reached without an
await, and from then on a commit cannot claim the piece. One that a copy of the database still names is held
until the next copy.
"""

import itertools
import logging
import sqlite3
from collections.abc import Iterable

import trio

from storjfs.server import clock, limits
from storjfs.server.database import Database
from storjfs.server.objects import PENDING, Objects
from storjfs.server.pieces import FIRST_REBUILT_ATTEMPT, Piece, PieceStore, pack_slots, unpack_slots
from storjfs.server.repair.copies import Copies, tell_of_newer
from storjfs.server.segments import Segments
from storjfs.wire.errors import RpcError

log = logging.getLogger(__name__)

# Lets downloads that have begun reach the nodes, and clients start the later phases of a deletion.
DELETION_GRACE = 10 * clock.SECOND
SPARE_STRAYS_UNTIL = "spare strays until"  # a setting

_ROUND_SECONDS = 5
_FIRST_SCAN_SECONDS, _SCAN_SECONDS = 60, 24 * 3600
_STEP = 200  # rows in one transaction, so that calls are served in between


class Collector:
    def __init__(
        self,
        database: Database,
        objects: Objects,
        segments: Segments,
        store: PieceStore,
        copies: Copies | None,
        sweep_delay: int = 0,
    ) -> None:
        self._copies = copies
        self._sweep_delay = sweep_delay
        self._database = database
        self._objects = objects
        self._segments = segments
        self._store = store
        self.removing = trio.Lock()

    @property
    def is_holding_pieces(self) -> bool:
        return bool(self._database.value("SELECT 1 FROM held_pieces"))

    def reconsider_held(self) -> None:
        if self.is_holding_pieces:
            with self._database.transaction():
                self._database.execute("INSERT INTO dropped_pieces SELECT * FROM held_pieces")
                self._database.execute("DELETE FROM held_pieces")

    async def run(self) -> None:
        next_scan = trio.current_time() + _FIRST_SCAN_SECONDS
        while True:
            await trio.sleep(_ROUND_SECONDS)
            if scan := trio.current_time() >= next_scan:
                next_scan = trio.current_time() + _SCAN_SECONDS
            await self.try_collect(DELETION_GRACE, scan=scan)
            self._database.reserve.refill()

    async def try_collect(self, grace: int, *, scan: bool = False) -> None:
        try:
            if scan:
                await self.scan()
            await self.collect(grace)
        except (OSError, sqlite3.Error, RpcError) as error:
            self._database.make_room()
            log.error("cleaning up failed, and will be tried again: %s", error)

    async def collect(self, grace: int) -> None:
        await self.expire_uploads(clock.now() - limits.IDLE_UPLOAD_LIFETIME)
        while self._expire_objects():
            await trio.lowlevel.checkpoint()
        deleted_before = clock.now() - grace
        while self._drop_deleted_segments(deleted_before):
            await self.free_dropped()
        await self.free_dropped()
        await self._free_loose()
        while self._database.shrink():
            await trio.lowlevel.checkpoint()

    async def expire_uploads(self, idle_since: int) -> None:
        while uploads := self._objects.uploads_idle_since(idle_since, _STEP):
            with self._database.transaction():
                for upload in uploads:
                    self._objects.remove(upload)
            await trio.lowlevel.checkpoint()

    async def free_dropped(self) -> None:
        """Remove the pieces of the segments that have been dropped so far, unless a copy has them too."""
        last = self._database.value("SELECT max(rowid) FROM dropped_pieces") or 0
        while True:
            async with self.removing:
                query = (
                    "SELECT rowid, root, slots FROM dropped_pieces WHERE rowid <= ? ORDER BY rowid LIMIT ?"
                )
                rows = self._database.execute(query, (last, _STEP)).fetchall()
                if not rows:
                    return
                garbage: set[Piece] = set()
                for _, root, slots in rows:
                    garbage |= set(unpack_slots(root, slots)) - self._segments.pieces_in_use(root)
                await self._remove(garbage)
                self._database.execute("DELETE FROM dropped_pieces WHERE rowid <= ?", (rows[-1][0],))

    async def scan(self) -> None:
        """Find the pieces that an earlier process stored and that no segment came to name."""
        spared = self._database.value("SELECT value FROM settings WHERE name = ?", (SPARE_STRAYS_UNTIL,))
        if clock.now() < (spared or 0):
            return
        if self._copies:
            async with self.removing:
                if newer := await trio.to_thread.run_sync(self._copies.newer):
                    log.warning("%s", tell_of_newer(newer[0]))
                    return
        files = self._store.walk()
        while found := await trio.to_thread.run_sync(lambda: list(itertools.islice(files, _STEP))):
            for piece in found:
                if piece not in self._store.loose and not self._segments.names(piece):
                    written = self._store.written_at(piece)
                    # A repair, in another process, may be about to name a piece that it has just written.
                    if piece.attempt < FIRST_REBUILT_ATTEMPT or written < clock.now() - clock.HOUR:
                        self._store.loose[piece] = written

    def _expire_objects(self) -> bool:
        with self._database.transaction():
            self._segments.drop_staged_before(clock.now() - limits.MOVE_LIFETIME)
            expired = self._objects.expired_by(clock.now() - self._sweep_delay, _STEP)
            for record in expired:
                self._objects.remove(record)
        return bool(expired)

    def _drop_deleted_segments(self, deleted_before: int) -> bool:
        budget = _STEP
        with self._database.transaction():
            streams = self._segments.streams_deleted_before(deleted_before, _STEP)
            for stream in streams:
                budget -= self._segments.free_deleted(stream, budget)
                if not budget:
                    break
        return bool(streams)

    async def _free_loose(self) -> None:
        """These are the slow nodes' pieces, and those of segments that were never committed."""
        by_root: dict[bytes, list[Piece]] = {}
        for piece in self._store.loose:
            by_root.setdefault(piece.root, []).append(piece)
        groups = list(by_root.values())
        for start in range(0, len(groups), _STEP):
            async with self.removing:
                await self._remove(
                    {piece for group in groups[start : start + _STEP] for piece in self._judge(group)}
                )

    def _judge(self, siblings: list[Piece]) -> Iterable[Piece]:
        in_use = self._segments.pieces_in_use(siblings[0].root)
        upload = self._objects.by_stream_even_if_expired(siblings[0].stream)
        may_be_committed = not in_use and upload is not None and upload.status == PENDING
        too_old = clock.now() - limits.SEGMENT_ID_LIFETIME
        for piece in siblings:
            finished = self._store.loose.get(piece)
            if finished is not None and (not may_be_committed or finished < too_old):
                del self._store.loose[piece]
                if piece not in in_use:
                    yield piece

    async def _remove(self, garbage: set[Piece]) -> None:
        if not garbage:
            return
        self._store.condemned = garbage
        try:
            await self._database.flush()  # or a power cut could bring back a segment without its pieces
            held = await trio.to_thread.run_sync(self._remove_unless_held, garbage)
            rows = [(piece.root, pack_slots([piece])) for piece in held]
            with self._database.transaction():
                self._database.executemany("INSERT INTO held_pieces VALUES (?, ?)", rows)
        finally:
            self._store.condemned = set()

    def _remove_unless_held(self, garbage: set[Piece]) -> set[Piece]:
        held = self._copies.named(garbage) if self._copies else set()
        self._store.remove(garbage - held)
        return held
