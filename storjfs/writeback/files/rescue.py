"""Copies out every unsent byte that is held here, and names what is missing."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

import trio

from storjfs.cache.sealing import Damaged
from storjfs.remote.base import ObjectInfo
from storjfs.remote.errors import ObjectNotFound, RemoteError, Unreadable, UploadNotFound
from storjfs.writeback.files.leftovers import Leftover, Leftovers
from storjfs.writeback.files.settling import DAMAGED, content_is_damaged
from storjfs.writeback.spool.gather import Fetcher, is_remote, read_local
from storjfs.writeback.spool.layout import Gap, Layout, Piece
from storjfs.writeback.spool.logs import MAX_PAYLOAD, Edit, Record
from storjfs.writeback.spool.salvage import records_in, unchecked_payload
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.state.folder import sync_path
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import Displaced, File, Folder, Node
from storjfs.writeback.tree.store import Store

Explain = Callable[[Node], str | None]  # why a node's change has not been sent


@dataclass(frozen=True)
class Rescued:
    path: Path | None  # None: there were no bytes to save, and the reason names the change
    reason: str
    missing_bytes: int = 0  # stand as zeros in the copy, or could not be checked
    complete: bool = True
    retry_helps: bool = False  # what is missing could be fetched when the remote answers


@dataclass
class _Copy:
    key: bytes
    reason: str
    base: ObjectInfo | None
    layout: Layout
    logs: tuple[str, ...]
    has_gaps: bool = False  # a hole in the layout may be a write that is lost
    is_sound: bool = True  # all records were found, and where they belong
    earlier: "_Copy | None" = None  # an acknowledged state that later edits, perhaps unfinished, destroy
    missing: int = field(default=0, init=False)
    retry_helps: bool = field(default=False, init=False)


class Rescue:
    def __init__(self, store: Store, leftovers: Leftovers, spool: Spool, fetcher: Fetcher) -> None:
        self._store = store
        self._leftovers = leftovers
        self._spool = spool
        self._fetcher = fetcher

    def unsent(self, explain: Explain) -> Iterator[tuple[Node, str]]:
        for node in self._store.all_nodes():
            if node.row and node.row.pending and (what := _describe(node)):
                yield node, explain(node) or what

    async def export(
        self, destination: Path, path_of: Callable[[bytes], bytes], explain: Explain
    ) -> list[Rescued]:
        def target(key: bytes) -> Path:
            return destination / os.fsdecode(path_of(key) or b"unnamed")

        def named(key: bytes, reason: str) -> str:
            return f"{os.fsdecode(path_of(key)) or '.'}: {reason}"

        async def save_what_is_left(copy: _Copy) -> Rescued:
            if copy.layout.written or copy.layout.base_limit:
                return await self._save(copy, target(copy.key))
            return Rescued(None, named(copy.key, copy.reason), copy.layout.size, False)

        results, saved = [], []
        for row_id, leftover in list(self._leftovers.by_id.items()):
            with self._spool.reading(leftover.log_names):
                copy = await trio.to_thread.run_sync(self._assemble, leftover)
                if earlier := copy.earlier:
                    results.append(await self._save(earlier, target(earlier.key)))
                results.append(await save_what_is_left(copy))
            if leftover.urgent and not results[-1].retry_helps:
                saved.append(row_id)
        for node, reason in self.unsent(explain):
            if isinstance(node, File) and (copy_of_file := self._present_state(node, reason)):
                with self._spool.reading(copy_of_file.logs):
                    if content_is_damaged(node):
                        results.append(await save_what_is_left(copy_of_file))
                    else:
                        results.append(await self._save(copy_of_file, target(copy_of_file.key)))
            else:
                results.append(Rescued(None, named(node.last_key, _describe(node) or reason)))
        for row_id in saved:  # last, since the user hears of nothing if this is cut short
            self._hand_over(row_id)
        return results

    def _hand_over(self, row_id: int) -> None:
        if leftover := self._leftovers.by_id.get(row_id):
            with contextlib.suppress(OSError), self._store.transaction(essential=True):
                self._leftovers.put(row_id, replace(leftover, urgent=False))

    def _present_state(self, file: File, reason: str) -> _Copy | None:
        if not (content := file.content) or not _has_bytes(file):
            return None
        if content.damaged:
            spans = tuple(content.present_spans())
            return self._assemble(Leftover(file.last_key, DAMAGED, file.base, spans, size=file.size))
        return _Copy(file.last_key, reason, file.base, content.layout.copy(), content.log_names)

    def _assemble(self, leftover: Leftover) -> _Copy:
        """Blocks."""
        records: list[Record] = []
        is_sound, write_end = True, 0
        for span in leftover.spans:
            for record, has_sound_header in records_in(self._spool.log(span.name), span, write_end):
                is_sound &= has_sound_header
                if record:
                    records.append(record)
                    write_end = record.offset + record.length
        for upload in leftover.uploads:
            held = replace(self._spool.log("upload"), evicted_to=upload)
            for index, sent in upload.held.items():  # the segment as it was after that record
                records.append(Record(held, 0, sent[0], Edit.WRITE, index * upload.segment_size, sent[1]))
        if leftover.uploads or leftover.cuts:
            gone = self._spool.log("evicted")
            records += [Record(gone, 0, seq, Edit.TRUNCATE, size, 0) for seq, size in leftover.cuts]
            records.sort(key=lambda record: record.seq)
        layout = Layout(leftover.base.size if leftover.base else 0, 1 << 62, records)
        is_sound &= layout.size >= leftover.size
        layout.size = max(layout.size, leftover.size)
        has_gaps = leftover.has_gaps or not is_sound
        copy = _Copy(
            leftover.key, leftover.reason, leftover.base, layout, leftover.log_names, has_gaps, is_sound
        )
        resumed = max((at for at, record in enumerate(records) if record.resumes), default=0)
        if leftover.urgent and resumed:
            closed = Layout(leftover.base.size if leftover.base else 0, 1 << 62, records[:resumed])
            if closed.written and any(_changes(record, closed) for record in records[resumed:]):
                copy.earlier = replace(
                    copy, layout=closed, reason=f"{leftover.reason}; this is an earlier save"
                )
        return copy

    async def _save(self, copy: _Copy, wanted: Path) -> Rescued:
        path, stream = _create(wanted)
        with stream:
            for whole in copy.layout.pieces(0, copy.layout.size):
                if whole.origin is Gap.HOLE:
                    copy.missing += (whole.end - whole.start) * copy.has_gaps
                    continue
                for start in range(whole.start, whole.end, MAX_PAYLOAD):
                    piece = Piece(start, min(start + MAX_PAYLOAD, whole.end), whole.origin)
                    await trio.to_thread.run_sync(_write_at, stream, start, await self._read(copy, piece))
            stream.truncate(copy.layout.size)
            await trio.to_thread.run_sync(os.fsync, stream.fileno())
        await trio.to_thread.run_sync(sync_path, path.parent)
        return Rescued(path, copy.reason, copy.missing, copy.is_sound and not copy.missing, copy.retry_helps)

    async def _read(self, copy: _Copy, piece: Piece) -> bytes | memoryview:
        out = memoryview(bytearray(piece.end - piece.start))
        try:
            if not is_remote(piece):
                read_local(piece, out)
                return out
            # After one failure only what is cached is taken, or each piece would wait in turn.
            with trio.fail_after(0.05 if copy.retry_helps else math.inf):
                await self._fetcher.fetch([piece], copy.base, out, piece.start)
            return out
        except (Damaged, OSError, RemoteError, trio.TooSlowError) as error:
            copy.missing += len(out)
            copy.retry_helps |= not isinstance(error, Damaged | ObjectNotFound | UploadNotFound | Unreadable)
            if (
                isinstance(error, Damaged)
                and isinstance(record := piece.origin, Record)
                and not is_remote(piece)
            ):
                return unchecked_payload(record)[piece.start - record.offset : piece.end - record.offset]
        return b""


def _changes(record: Record, earlier: Layout) -> bool:
    """To append, the kernel writes the last page again, which changes nothing. Blocks."""
    if record.offset >= earlier.size:
        return False
    if record.edit is not Edit.WRITE or record.offset + record.length < earlier.size:
        return True
    before = b""
    for start, end, origin in earlier.pieces(record.offset, earlier.size):
        if not isinstance(origin, Record):
            return True
        before += unchecked_payload(origin)[start - origin.offset : end - origin.offset]
    return len(before) < earlier.size - record.offset or not unchecked_payload(record).startswith(before)


def _has_bytes(file: File) -> bool:
    if entry := file.entry:
        return bool(file.content) and not (entry.slot in MARKER_SLOTS and not file.size)
    return bool(file.content) and isinstance(file.place, Displaced)


def _describe(node: Node) -> str | None:
    """What the bucket lacks. None: nothing that the user did."""
    if isinstance(node, Folder):
        return "the folder was renamed here" if node.move else "the folder was made here"
    assert isinstance(node, File)
    if _has_bytes(node):
        return "it has not been sent yet"
    if not (entry := node.entry):
        return "it was deleted here" if node.stored else None
    if node.copy_of:
        return "it is a further name of another file"
    if node.stored and node.stored.key != entry.key:
        return "it was renamed here; its content is in the bucket under the old name"
    return (
        "its attributes were changed here"
        if not node.stored or node.stored.metadata != node.metadata
        else None
    )


def _write_at(stream: BinaryIO, offset: int, data: bytes | memoryview) -> None:
    stream.seek(offset)
    stream.write(data)


def _create(wanted: Path) -> tuple[Path, BinaryIO]:
    folder = _make_folder(wanted.parent)
    for number in itertools.count(1):
        path = folder / (wanted.name if number == 1 else f"{wanted.stem[:60]} ({number}){wanted.suffix[:8]}")
        if not os.path.lexists(path):
            break
    return path, os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


def _make_folder(wanted: Path) -> Path:
    """A leftover may have the name of what is a folder now."""
    if wanted.is_dir():
        return wanted
    above = _make_folder(wanted.parent)
    for number in itertools.count(1):
        path = above / (wanted.name if number == 1 else f"{wanted.name[:60]} ({number})")
        if path.is_dir() or not os.path.lexists(path):
            break
    path.mkdir(exist_ok=True)
    sync_path(above)
    return path
