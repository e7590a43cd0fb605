"""The table of segments, and the keys staged for them by a chunked move. Call it inside a transaction."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from storjfs.server.database import Database
from storjfs.server.objects import Object
from storjfs.server.pieces import Piece, has_slot, pack_slots, unpack_slots
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme

_REMOTE = "segments WHERE root > ? AND EXISTS (SELECT 1 FROM objects WHERE stream = segments.stream)"
_REMOTE_PAGE = 100


class Segment(NamedTuple):
    stream: bytes
    position: int  # part << 32 | index
    created: int
    nonce: bytes
    wrapped_key: bytes
    etag: bytes
    plain_size: int
    encrypted_size: int
    plain_offset: int = 0  # set when the object is committed
    root: bytes | None = None  # None for an inline segment; a copy has its original's
    scheme: bytes = b""
    slots: bytes = b""
    inline_data: bytes = b""

    @property
    def redundancy(self) -> RedundancyScheme:
        return RedundancyScheme.FromString(self.scheme)

    @property
    def pieces(self) -> list[Piece]:
        return [] if self.root is None else unpack_slots(self.root, self.slots)


_INSERT = f"INSERT INTO segments VALUES ({', '.join('?' * len(Segment._fields))}) ON CONFLICT DO NOTHING"


class SegmentKey(NamedTuple):
    position: int
    nonce: bytes
    wrapped_key: bytes


class Extent(NamedTuple):
    position: int
    plain_size: int
    encrypted_size: int


class Usage(NamedTuple):
    segments: int
    stored_bytes: int


class Segments:
    def __init__(self, database: Database) -> None:
        self._database = database

    def usage(self) -> Usage:
        return Usage._make(self._database.execute("SELECT segments, bytes FROM usage").fetchone())

    def get(self, stream: bytes, position: int) -> Segment | None:
        found = self.page(stream, position, 1)
        return found[0] if found and found[0].position == position else None

    def page(self, stream: bytes, first: int, size: int) -> list[Segment]:
        rows = self._database.execute(
            "SELECT * FROM segments WHERE stream = ? AND position >= ? ORDER BY position LIMIT ?",
            (stream, first, size),
        )
        return list(map(Segment._make, rows))

    def overlapping(self, stream: bytes, start: int, end: int, size: int) -> list[Segment]:
        first = start and self._database.value(
            "SELECT position FROM segments WHERE stream = ? AND plain_offset > 0 AND plain_offset <= ?"
            " ORDER BY plain_offset DESC, rowid LIMIT 1",
            (stream, start),
        )
        rows = self._database.execute(
            "SELECT * FROM segments WHERE stream = ? AND position >= ? AND plain_offset + plain_size > ?"
            " ORDER BY position LIMIT ?",
            (stream, first or 0, start, size),
        )
        found = list(
            itertools.takewhile(lambda segment: segment.plain_offset < end, map(Segment._make, rows))
        )
        rows.close()
        return found

    def pieces_in_use(self, root: bytes) -> set[Piece]:
        return set(unpack_slots(root, self._slots(root)))

    def with_root(self, root: bytes) -> Segment | None:
        row = self._database.execute("SELECT * FROM segments WHERE root = ? LIMIT 1", (root,)).fetchone()
        return Segment._make(row) if row else None

    def names(self, piece: Piece) -> bool:
        return has_slot(self._slots(piece.root), piece)

    def _slots(self, root: bytes) -> bytes:
        # One row is enough: a root is committed at one position, and copies repeat that row.
        return self._database.value("SELECT slots FROM segments WHERE root = ? LIMIT 1", (root,)) or b""

    def remote_after(self, root: bytes) -> list[Segment]:
        """The next few segments that have pieces and an object, with one for all that share a root."""
        query = f"SELECT * FROM {_REMOTE} GROUP BY root ORDER BY root LIMIT {_REMOTE_PAGE}"
        return list(map(Segment._make, self._database.execute(query, (root,))))

    def each_remote(self) -> Iterator[Segment]:
        root = b""
        while page := self.remote_after(root):
            yield from page
            root = page[-1].root or b""

    def count_remote(self) -> int:
        return int(self._database.value(f"SELECT count(DISTINCT root) FROM {_REMOTE}", (b"",)))

    def nodes_with_pieces(self, among: Collection[int]) -> set[int]:
        found: set[int] = set()
        for segment in self.each_remote():
            if len(found) == len(among):
                break
            found.update(piece.node for piece in segment.pieces if piece.node in among)
        return found

    def objects_with(self, segment: Segment) -> list[Object]:
        query = "SELECT * FROM objects WHERE stream IN (SELECT stream FROM segments WHERE root = ?)"
        return list(map(Object._make, self._database.execute(query, (segment.root,))))

    def is_unchanged(self, segment: Segment) -> bool:
        """Whether some object still needs these very pieces."""
        return self._slots(segment.root or b"") == segment.slots and bool(self.objects_with(segment))

    def set_pieces(self, segment: Segment, pieces: Iterable[Piece]) -> None:
        """For its copies too. The pieces that it had are freed, unless they are still named."""
        slots = pack_slots(sorted(pieces, key=lambda piece: piece.number))
        self._database.execute(
            "UPDATE segments SET slots = ? WHERE root = ? AND slots = ?", (slots, segment.root, segment.slots)
        )
        self._database.execute("INSERT INTO dropped_pieces VALUES (?, ?)", (segment.root, segment.slots))

    def put(self, segment: Segment) -> None:
        if not self._database.execute(_INSERT, segment).rowcount:
            self.remove(segment.stream, segment.position)
            self._database.execute(_INSERT, segment)

    def remove(self, stream: bytes, position: int) -> None:
        self._database.execute("DELETE FROM segments WHERE stream = ? AND position = ?", (stream, position))

    def extents(self, stream: bytes) -> list[Extent]:
        rows = self._database.execute(
            "SELECT position, plain_size, encrypted_size FROM segments WHERE stream = ? ORDER BY position",
            (stream,),
        )
        return list(map(Extent._make, rows))

    def set_offsets(self, stream: bytes, extents: Sequence[Extent]) -> None:
        if len(extents) < 2:
            return
        ends = itertools.accumulate(extent.plain_size for extent in extents)
        self._database.executemany(
            "UPDATE segments SET plain_offset = ? WHERE stream = ? AND position = ?",
            ((offset, stream, extent.position) for offset, extent in zip(ends, extents[1:], strict=False)),
        )

    def keys(self, stream: bytes, first: int, size: int) -> list[SegmentKey]:
        rows = self._database.execute(
            "SELECT position, nonce, wrapped_key FROM segments WHERE stream = ? AND position >= ?"
            " ORDER BY position LIMIT ?",
            (stream, first, size),
        )
        return list(map(SegmentKey._make, rows))

    def rekey(self, stream: bytes, keys: Iterable[SegmentKey]) -> int:
        """Gives how many of the keys found their segment."""
        return self._database.executemany(
            "UPDATE segments SET nonce = ?, wrapped_key = ? WHERE stream = ? AND position = ?",
            ((key.nonce, key.wrapped_key, stream, key.position) for key in keys),
        ).rowcount

    def copy(self, stream: bytes, new_stream: bytes) -> None:
        columns = ", ".join(Segment._fields[1:])
        self._database.execute(
            f"INSERT INTO segments SELECT ?, {columns} FROM segments WHERE stream = ?", (new_stream, stream)
        )

    def stage(self, operation: bytes, stream: bytes, keys: Iterable[SegmentKey]) -> int:
        """Gives how many of the keys have a segment."""
        return self._database.executemany(
            "INSERT OR REPLACE INTO staged_keys"
            " SELECT ?, position, ?, ? FROM segments WHERE stream = ? AND position = ?",
            ((operation, key.nonce, key.wrapped_key, stream, key.position) for key in keys),
        ).rowcount

    def apply_staged(self, operation: bytes, stream: bytes) -> int:
        """Gives how many segments got a new key."""
        changed = self._database.execute(
            "UPDATE segments SET nonce = staged.nonce, wrapped_key = staged.wrapped_key"
            " FROM staged_keys AS staged"
            " WHERE staged.operation = ? AND stream = ? AND segments.position = staged.position",
            (operation, stream),
        ).rowcount
        self._database.execute("DELETE FROM staged_keys WHERE operation = ?", (operation,))
        return changed

    def drop_staged_before(self, moment: int) -> None:
        """An operation's name starts with the time at which it began."""
        self._database.execute("DELETE FROM staged_keys WHERE operation < ?", (moment.to_bytes(8),))

    def postpone_freeing(self, stream: bytes, moment: int) -> None:
        self._database.execute("UPDATE deleted_streams SET deleted = ? WHERE stream = ?", (moment, stream))

    def streams_deleted_before(self, moment: int, size: int) -> list[bytes]:
        rows = self._database.execute(
            "SELECT stream FROM deleted_streams WHERE deleted <= ? LIMIT ?", (moment, size)
        )
        return [stream for (stream,) in rows]

    def free_deleted(self, stream: bytes, size: int = -1) -> int:
        """Drop up to `size` segments of a deleted stream, and it with the last. Gives how many went."""
        count = self._database.execute(
            "DELETE FROM segments WHERE rowid IN (SELECT rowid FROM segments WHERE stream = ? LIMIT ?)",
            (stream, size),
        ).rowcount
        if count != size:
            self._database.execute("DELETE FROM deleted_streams WHERE stream = ?", (stream,))
        return count
