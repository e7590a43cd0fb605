"""Bytes that cannot go to the bucket: kept, listed, and copied out on request."""

import errno
import itertools
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import trio

from storjfs.cache.blocks import Hold
from storjfs.cache.sealing import Damaged, info_from_json, info_to_json, raw, text
from storjfs.remote.base import ObjectInfo
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files import Files
from storjfs.writeback.journal import Row
from storjfs.writeback.layout import Gap, Layout, Piece
from storjfs.writeback.nodes import File
from storjfs.writeback.snapshot import is_remote, read_local
from storjfs.writeback.spool import MAX_PAYLOAD, Span, Spool
from storjfs.writeback.tree import Tree

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rescued:
    path: Path
    reason: str
    missing_bytes: int  # could not be read, and stand as zeros in the copy


@dataclass(frozen=True)
class Leftover:
    key: bytes
    reason: str
    base: ObjectInfo | None
    spans: list[Span]
    has_gaps: bool  # some of its writes are no longer in the spool

    def row(self) -> Row:
        base = self.base and info_to_json(self.base)
        return {**vars(self), "kind": "leftover", "key": text(self.key), "base": base}

    @classmethod
    def from_row(cls, row: Row) -> "Leftover":
        base = row["base"] and info_from_json(row["base"])
        return cls(raw(row["key"]), row["reason"], base, [Span(*s) for s in row["spans"]], row["has_gaps"])


class Rescue:
    def __init__(self, tree: Tree, files: Files, spool: Spool) -> None:
        self._tree = tree
        self._files = files
        self._spool = spool
        self._leftovers: dict[int, Leftover] = {}
        self._holds: list[Hold] = []

    def leftovers(self) -> list[tuple[bytes, str]]:
        return [(leftover.key, leftover.reason) for leftover in self._leftovers.values()]

    def keep(self, leftover: Leftover, row_id: int = 0) -> None:
        if not row_id:
            log.warning(
                "%r: %s; see `storjfs rescue`", leftover.key.decode(errors="replace"), leftover.reason
            )
            row_id = self._tree.journal.new_id()
            self._tree.journal.stage(row_id, leftover.row)
        self._leftovers[row_id] = leftover
        for span in leftover.spans:
            self._spool.use(span.name)
        # The object is about to be replaced by the file's checkpoint, whose upload fetches what is needed.
        if leftover.base and self._layout_of(leftover).base_limit:
            self._holds += filter(None, [self._files.reader.blocks.hold(leftover.base)])

    def follow(self, old: ObjectInfo, new: ObjectInfo) -> None:
        """An object has moved."""
        for row_id, leftover in self._leftovers.items():
            if leftover.base and (leftover.base.key, leftover.base.version) == (old.key, old.version):
                self._leftovers[row_id] = moved = replace(leftover, base=new)
                self._tree.journal.stage(row_id, moved.row)

    def set_aside(self, file: File, reason: str) -> None:
        """Keep the file's unsent content as a leftover, and return the file to what the bucket has."""
        if content := file.content:
            evicted = {part.name for part in content.logs if part.evicted_to}
            spans = [span for span in content.spans(content.first, content.last) if span.name not in evicted]
            self.keep(Leftover(file.key, reason, file.base, spans, bool(evicted)))
            if file.writers:
                file.failure = OSError(errno.EIO, reason)
            self._files.discard(file, revive=True)

    def discard(self) -> int:
        count = len(self._leftovers)
        for row_id, leftover in self._leftovers.items():
            self._tree.journal.stage(row_id, None)
            for span in leftover.spans:
                self._spool.release(span.name)
        self._leftovers.clear()
        while self._holds:
            self._files.reader.blocks.release(self._holds.pop())
        self._tree.journal.commit()
        self._files.room.wanted.fire()
        return count

    async def export(self, destination: Path, path_of: Callable[[bytes], bytes]) -> list[Rescued]:
        jobs = [(leftover, self._layout_of(leftover)) for leftover in self._leftovers.values()]
        jobs += [
            (Leftover(file.key, file.problem.message, file.base, [], False), file.content.layout.copy())
            for file in self._tree.tracked.values()
            if isinstance(file, File) and file.problem and file.content and file.parent
        ]
        results = []
        for leftover, layout in jobs:
            path, stream = _create(destination / os.fsdecode(path_of(leftover.key)))
            with stream:
                missing = await self._write_out(leftover, layout, stream)
            results.append(Rescued(path, leftover.reason, missing))
        return results

    def _layout_of(self, leftover: Leftover) -> Layout:
        layout = Layout(leftover.base.size if leftover.base else 0, 1 << 62)
        for span in leftover.spans:
            part = self._spool.log(span.name)
            part.scan(span)
            for record in part.records:
                layout.apply(record)
        return layout

    async def _write_out(self, leftover: Leftover, layout: Layout, stream: BinaryIO) -> int:
        missing, remote_failed = 0, False
        for whole in layout.pieces(0, layout.size):
            if whole.origin is Gap.HOLE:
                missing += (whole.end - whole.start) * leftover.has_gaps
                continue
            for start in range(whole.start, whole.end, MAX_PAYLOAD):
                piece = Piece(start, min(start + MAX_PAYLOAD, whole.end), whole.origin)
                out = memoryview(bytearray(piece.end - start))
                try:
                    if not is_remote(piece):
                        read_local(piece, out)
                    else:
                        # After one failure only what is cached is taken, or each piece would wait in turn.
                        with trio.fail_after(1 if remote_failed else float("inf")):
                            await self._files.fetcher.fetch([piece], leftover.base, out, start)
                except (Damaged, RemoteError, trio.TooSlowError):
                    missing += len(out)
                    remote_failed |= is_remote(piece)
                else:
                    await trio.to_thread.run_sync(_write_at, stream, start, out)
        stream.truncate(layout.size)
        await trio.to_thread.run_sync(os.fsync, stream.fileno())
        return missing


def _write_at(stream: BinaryIO, offset: int, data: memoryview) -> None:
    stream.seek(offset)
    stream.write(data)


def _create(wanted: Path) -> tuple[Path, BinaryIO]:
    wanted.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        path = (
            wanted if number == 1 else wanted.with_name(f"{wanted.stem[:60]} ({number}){wanted.suffix[:8]}")
        )
        if not os.path.lexists(path):
            break
    return path, os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")
