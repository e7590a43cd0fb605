"""Append-only logs of encrypted edits.

A record is a marker, a sealed header and, for a write, a sealed payload. Each log has its own key and each
position its own nonce, so nothing is ever written twice at one position. A log begins with a label that says
whose it is, so that it can be rescued without the journal.
"""

import contextlib
import errno
import functools
import itertools
import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storjfs.cache.sealing import TAG_SIZE, Damaged
from storjfs.writeback.state.folder import sync_path

LOG_SIZE = 8 << 20  # a log takes no more records past this; room is freed a log at a time
MAX_PAYLOAD = 1 << 20
MARKER_SIZE = 4  # the same in each record of a log, so that the next can be found after damage
_HEADER = struct.Struct(">BQQ")  # edit, offset, length
_RESUMES = 0x80  # added to the edit
_FORMAT_1_HEADER = struct.Struct(">QI")  # offset, length. Length 0 is a truncation.
NONCE = struct.Struct(">QI")  # position; 0 for the header, 1 for the payload
_LONGEST_LABEL = 64 << 10  # two keys, with every byte escaped
_PAGE = 4096
_DAMAGE = (errno.EIO, errno.EBADMSG, errno.EUCLEAN, errno.EISDIR)  # as a disk reports it


class DamagedLog(Damaged):
    """As opposed to the journal."""


class Edit(IntEnum):
    WRITE = 0
    TRUNCATE = 1  # to the offset
    ZERO = 2
    LABEL = 3


@dataclass(eq=False)
class Upload:
    """A multipart upload. Without an ID it may or may not have begun, and is found by its token."""

    key: bytes
    token: str
    segment_size: int
    id: str | None = None
    sent: dict[int, list[int] | None] = field(default_factory=dict)  # None: a send may have been cut short
    active_at: float = 0  # wall clock
    unanswered: list[list[int]] = field(
        default_factory=list
    )  # index and fingerprint of sends that may arrive
    earlier: list[list[int]] = field(default_factory=list)  # the same, of segments that are being sent again

    @property
    def held(self) -> dict[int, list[int]]:
        """Each segment that has arrived, with the fingerprint of the oldest state that it can be in."""
        earlier = {index: fingerprint for index, *fingerprint in self.earlier}
        return earlier | {index: sent for index, sent in self.sent.items() if sent}


class Record(NamedTuple):
    log: "Log"
    position: int
    seq: int
    edit: Edit
    offset: int
    length: int
    resumes: bool = False  # the state before it was acknowledged

    @property
    def end_position(self) -> int:
        has_payload = self.edit in (Edit.WRITE, Edit.LABEL)
        return self.position + self.log.header_size + has_payload * (self.length + TAG_SIZE)


class Span(NamedTuple):
    """Consecutive records of one log."""

    name: str
    start: int
    end: int | None  # None: as far as the file goes
    first_seq: int


@dataclass(eq=False)
class Log:
    name: str
    path: str
    key: bytes
    marker: bytes  # empty in a log of format 1
    label: bytes = b""  # goes in front of the first record
    start: int = 0  # in a file that it shares,
    end: int | None = None  # and only then
    size: int = 0
    writable: bool = False
    synced_size: int = 0
    records: list[Record] = field(default_factory=list)
    evicted_to: Upload | None = None  # its file is gone, and its bytes are in that pending upload

    @property
    def is_shared(self) -> bool:
        return self.end is not None

    @property
    def header_size(self) -> int:
        return len(self.marker) + (_HEADER if self.marker else _FORMAT_1_HEADER).size + TAG_SIZE

    def append(
        self,
        seq: int,
        edit: Edit,
        offset: int,
        content: bytes | memoryview | int,
        scratch: memoryview,
        *,
        resumes: bool = False,
        heading: bytes = b"",
    ) -> Record:
        """`content` is the bytes of a write, and otherwise the length of the range.

        A `heading` goes just before the log's start, in a file that it shares.
        """
        self.writable = False  # for good, should the write fail
        scratch[: len(heading)], filled, position = heading, len(heading), self.size
        if label := self.label:
            position = self._seal(Record(self, 0, 0, Edit.LABEL, 0, len(label)), label, scratch[filled:])
            filled += position
        length = content if isinstance(content, int) else len(content)
        record = Record(self, position, seq, edit, offset, length, resumes)
        filled += self._seal(record, content, scratch[filled:])
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            if os.pwrite(descriptor, scratch[:filled], self.start + self.size - len(heading)) < filled:
                raise OSError(errno.ENOSPC, "the disk under the state folder is full")
        except OSError:
            self._cut(self.size - len(heading))
            raise
        finally:
            os.close(descriptor)
        self.label, self.size = b"", record.end_position
        self.records.append(record)
        self.writable = self.size < LOG_SIZE and not self.is_shared
        return record

    def _seal(self, record: Record, content: bytes | memoryview | int, out: memoryview) -> int:
        """Returns how many bytes that took."""
        cipher, position, header_size = AESGCM(self.key), record.position, self.header_size
        size = record.end_position - position
        out[:MARKER_SIZE] = self.marker
        header = _HEADER.pack(record.edit + _RESUMES * record.resumes, record.offset, record.length)
        cipher.encrypt_into(NONCE.pack(position, 0), header, None, out[MARKER_SIZE:header_size])
        if not isinstance(content, int):
            cipher.encrypt_into(NONCE.pack(position, 1), content, None, out[header_size:size])
        return size

    def retract(self) -> None:
        """Take the last record back."""
        self.size, self.writable = self.records.pop().position, False
        self._cut(self.size)

    def _cut(self, position: int) -> None:
        with contextlib.suppress(OSError):
            os.truncate(self.path, self.start + position)

    def read_into(self, record: Record, start: int, out: memoryview) -> None:
        """Part of a write, from the file offset `start`."""
        if len(out) == record.length:
            self.read_whole(record, out)
        else:
            skip = start - record.offset
            out[:] = payload_of(record)[skip : skip + len(out)]

    def read_whole(self, record: Record, out: memoryview) -> None:
        sealed = self.read_raw(record.position + self.header_size, record.length + TAG_SIZE)
        try:
            AESGCM(self.key).decrypt_into(NONCE.pack(record.position, 1), sealed, None, out)
        except (InvalidTag, ValueError):
            raise DamagedLog("a spooled write is damaged") from None

    def read_raw(self, position: int, length: int) -> bytes:
        if self.end is not None:
            length = max(min(length, self.end - self.start - position), 0)
        return read_file(self.path, self.start + position, length)

    def record_at(self, position: int, sealed_header: bytes, seq: int) -> Record | None:
        try:
            header = AESGCM(self.key).decrypt(
                NONCE.pack(position, 0), sealed_header[len(self.marker) :], None
            )
        except InvalidTag:
            return None
        if self.marker:
            edit, offset, length = _HEADER.unpack(header)
        else:
            offset, length = _FORMAT_1_HEADER.unpack(header)
            edit = Edit.WRITE if length else Edit.TRUNCATE
        return Record(self, position, seq, Edit(edit % _RESUMES), offset, length, edit >= _RESUMES)

    def scan(self, span: Span) -> bool:
        """Load the span's records, as far as they are sound. Says whether that was all of it."""
        self.size, seq = span.start, span.first_seq
        with _opened(self.path) as descriptor:
            if descriptor is None:
                return span.end is None and not os.path.lexists(self.path)
            stored = (os.fstat(descriptor).st_size if self.end is None else self.end) - self.start
            end = stored if span.end is None else span.end
            while self.size < end:
                header = _read(descriptor, self.start + self.size, self.header_size)
                record = self.record_at(self.size, header, seq)
                if record is None or record.end_position > min(end, stored):
                    return False
                if record.edit is not Edit.LABEL:
                    self.records.append(record)
                    seq += 1
                self.size = record.end_position
        return True


def read_file(path: str, position: int, length: int) -> bytes:
    """Zeros stand for a page that the disk cannot read, and nothing for such a file."""
    with _opened(path) as descriptor:
        return b"" if descriptor is None else _read(descriptor, position, length)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int | None]:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        if error.errno not in (errno.ENOENT, *_DAMAGE):
            raise
        descriptor = None
    try:
        yield descriptor
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _read(descriptor: int, position: int, length: int) -> bytes:
    try:
        return os.pread(descriptor, length, position)
    except OSError as error:
        if error.errno not in _DAMAGE:
            raise
    end = min(position + length, os.fstat(descriptor).st_size)
    edges = [position, *range(position - position % _PAGE + _PAGE, end, _PAGE), end]
    if len(edges) == 2:
        return bytes(max(end - position, 0))
    return b"".join(_read(descriptor, start, stop - start) for start, stop in itertools.pairwise(edges))


@functools.lru_cache(maxsize=4)
def payload_of(record: Record) -> memoryview:
    """A record opens only as a whole, and whoever reads one part of it soon wants the next."""
    payload = np.empty(record.length, np.uint8).data
    record.log.read_whole(record, payload)
    return payload


def record_size(length: int) -> int:
    """Of a write."""
    return MARKER_SIZE + _HEADER.size + TAG_SIZE + length + TAG_SIZE


def new_scratch() -> memoryview:
    return memoryview(bytearray(record_size(_LONGEST_LABEL) + record_size(MAX_PAYLOAD)))


def flush_logs(logs: Iterable[Log], folder: str) -> None:
    """Blocks until the logs' records, and their names, are on disk."""
    behind = [(log, log.size) for log in logs if log.synced_size < log.size]
    for log, _ in behind:
        with contextlib.suppress(FileNotFoundError):  # its content reached the bucket meanwhile
            sync_path(log.path)
    if any(not log.synced_size for log, _ in behind):
        sync_path(folder)
    for log, size in behind:
        log.synced_size = max(log.synced_size, size)
