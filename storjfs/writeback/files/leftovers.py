"""Bytes that cannot go to the bucket, and losses that the user must hear of."""

import logging
from dataclasses import dataclass, field, replace

from storjfs.cache.blocks import BlockCache, Hold
from storjfs.cache.sealing import info_from_json, info_to_json, raw, text
from storjfs.remote.base import ObjectInfo
from storjfs.writeback.spool.logs import Span, Upload
from storjfs.writeback.spool.room import Room
from storjfs.writeback.spool.salvage import records_in
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.state.row import Data, Kind, Row
from storjfs.writeback.tree.rows import upload_from_json, upload_to_json
from storjfs.writeback.tree.store import Store

log = logging.getLogger(__name__)

_EARLIER = "this earlier save may not have been sent; the journal has lost track of it"


@dataclass(frozen=True)
class Leftover:
    key: bytes
    reason: str
    base: ObjectInfo | None = None  # what the records are played over, if any of it shows
    spans: tuple[Span, ...] = ()
    has_gaps: bool = False  # some of its writes are no longer in the spool
    size: int = 0  # at least
    uploads: tuple[Upload, ...] = ()  # hold those writes, until they expire
    urgent: bool = False  # a program was told that it is safe, and the user has not rescued it yet
    cuts: list[list[int]] = field(default_factory=list)  # see `Content`

    @property
    def log_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(span.name for span in self.spans))

    def to_row(self) -> Row:
        data = {
            **vars(self),
            "key": text(self.key),
            "base": self.base and info_to_json(self.base),
            "uploads": list(map(upload_to_json, self.uploads)),
        }
        return Row(Kind.LEFTOVER, data, unsettled=True, logs=self.log_names)

    @classmethod
    def from_data(cls, data: Data) -> "Leftover":
        uploads = data.pop("uploads", None) or filter(None, [data.pop("upload", None)])
        decoded = {
            "key": raw(data["key"]),
            "base": data["base"] and info_from_json(data["base"]),
            "spans": tuple(Span(*span) for span in data["spans"]),
            "uploads": tuple(map(upload_from_json, uploads)),
        }
        return cls(**{**data, **decoded})


class Leftovers:
    """Methods that change something need a transaction."""

    def __init__(self, store: Store, spool: Spool, room: Room, blocks: BlockCache) -> None:
        self._store = store
        self._spool = spool
        self._room = room
        self._blocks = blocks
        self.by_id: dict[int, Leftover] = {}
        self._holds: dict[int, Hold] = {}
        self._sizes: dict[int, int] = {}
        for row_id in store.journal.unsettled(Kind.LEFTOVER):
            self._remember(row_id, Leftover.from_data(store.note(row_id)))

    def add(self, leftover: Leftover) -> None:
        self.put(self._store.journal.new_id(), leftover)
        shown = leftover.key.decode(errors="replace")
        self._store.on_commit(lambda: log.warning("%r: %s; see `storjfs rescue`", shown, leftover.reason))

    def put(self, row_id: int, leftover: Leftover | None) -> None:
        journal = self._store.journal
        journal.put(row_id, journal.get(row_id), leftover.to_row() if leftover else None)
        self._store.on_commit(lambda: self._remember(row_id, leftover))

    def keep_earlier_saves(self) -> None:
        """After the journal has lost rows: a log may hold a file's saved state in front of its leftover."""
        for leftover in [each for each in self.by_id.values() if each.spans and each.spans[0].start]:
            name, start = leftover.spans[0][:2]
            head = Span(name, 0, start, 0)
            has_records = any(records_in(self._spool.log(name), head, 0))
            if has_records and not self._store.journal.is_kept_by_file(name):
                self.add(Leftover(leftover.key, _EARLIER, leftover.base, (head,), urgent=True))

    def follow(self, old: ObjectInfo, new: ObjectInfo) -> None:
        """An object has moved."""
        for row_id, leftover in self.by_id.items():
            if leftover.base and (leftover.base.key, leftover.base.version) == (old.key, old.version):
                self.put(row_id, replace(leftover, base=new))

    def _remember(self, row_id: int, leftover: Leftover | None) -> None:
        # The base may be replaced soon, and the upload that does so fetches what is needed.
        hold = self._blocks.hold(leftover.base) if leftover and leftover.base else None
        if earlier := self._holds.pop(row_id, None):
            self._blocks.release(earlier)
        if hold:
            self._holds[row_id] = hold
        self._room.leftover_bytes -= self._sizes.pop(row_id, 0)
        if leftover:
            self.by_id[row_id] = leftover
            self._sizes[row_id] = sum(map(self._spool.size_of, leftover.log_names))
            self._room.leftover_bytes += self._sizes[row_id]
        else:
            del self.by_id[row_id]
        self._room.wanted.fire()
