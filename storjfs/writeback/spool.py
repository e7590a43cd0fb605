"""Append-only logs of encrypted writes and truncations.

A record is a sealed header and, for a write, a sealed payload. Each log has its own key and each position its
own nonce, so nothing is ever written twice at one position.
"""

import contextlib
import errno
import functools
import os
import struct
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storjfs.cache.sealing import TAG_SIZE, Damaged, StateKeys
from storjfs.writeback.state import sync_path

LOG_SIZE = 8 << 20  # a log takes no more records past this; room is freed a log at a time
MAX_PAYLOAD = 1 << 20
_HEADER = struct.Struct(">QI")  # offset, length. Length 0 is a truncation to the offset.
HEADER_SIZE = _HEADER.size + TAG_SIZE
_NONCE = struct.Struct(">QI")  # position; 0 for the header, 1 for the payload
_DISK_BLOCK = 4096


@dataclass(eq=False)
class Upload:
    """A multipart upload. Without an ID it may or may not have begun, and is found by its token."""

    key: bytes
    token: str
    segment_size: int
    id: str | None = None
    sent: dict[int, list[int] | None] = field(default_factory=dict)  # None: a send may have been cut short
    active_at: float = 0  # wall clock


class Record(NamedTuple):
    log: "Log"
    position: int
    seq: int
    offset: int
    length: int

    @property
    def end_position(self) -> int:
        return self.position + record_size(self.length)


class Span(NamedTuple):
    """Consecutive records of one log."""

    name: str
    start: int
    end: int
    first_seq: int


@dataclass(eq=False, slots=True)
class Log:
    name: str
    path: str
    key: bytes
    size: int = 0
    writable: bool = False
    synced_size: int = 0
    records: list[Record] = field(default_factory=list)
    evicted_to: Upload | None = None  # its file is gone, and its bytes are in that pending upload

    def append(self, seq: int, offset: int, data: bytes | memoryview, scratch: memoryview) -> Record:
        """Add a write, or with no data a truncation."""
        cipher, header = AESGCM(self.key), _HEADER.pack(offset, len(data))
        sealed = scratch[: record_size(len(data))]
        cipher.encrypt_into(_NONCE.pack(self.size, 0), header, None, sealed[:HEADER_SIZE])
        if data:
            cipher.encrypt_into(_NONCE.pack(self.size, 1), data, None, sealed[HEADER_SIZE:])
        self.writable = False  # for good, should the write fail
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            if os.pwrite(descriptor, sealed, self.size) < len(sealed):
                raise OSError(errno.ENOSPC, "the disk under the state folder is full")
        finally:
            os.close(descriptor)
        record = Record(self, self.size, seq, offset, len(data))
        self.records.append(record)
        self.size += len(sealed)
        self.writable = self.size < LOG_SIZE
        return record

    def read_into(self, record: Record, start: int, out: memoryview) -> None:
        """Part of a write, from the file offset `start`."""
        if len(out) == record.length:
            self.read_whole(record, out)
        else:
            skip = start - record.offset
            out[:] = _payload(record)[skip : skip + len(out)]

    def read_whole(self, record: Record, out: memoryview) -> None:
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except FileNotFoundError:
            raise Damaged("a spool file is missing") from None
        try:
            sealed = os.pread(descriptor, record.length + TAG_SIZE, record.position + HEADER_SIZE)
        finally:
            os.close(descriptor)
        try:
            AESGCM(self.key).decrypt_into(_NONCE.pack(record.position, 1), sealed, None, out)
        except (InvalidTag, ValueError):
            raise Damaged("a spooled write is damaged") from None

    def scan(self, span: Span) -> None:
        """Load the span's records, as far as they are sound. `size` says how far that was."""
        cipher, self.size = AESGCM(self.key), span.start
        with contextlib.suppress(FileNotFoundError, InvalidTag), open(self.path, "rb", buffering=0) as file:
            end = min(span.end, os.fstat(file.fileno()).st_size)
            while self.size + HEADER_SIZE <= end:
                sealed = os.pread(file.fileno(), HEADER_SIZE, self.size)
                offset, length = _HEADER.unpack(cipher.decrypt(_NONCE.pack(self.size, 0), sealed, None))
                if length > MAX_PAYLOAD or self.size + record_size(length) > end:
                    break
                self.records.append(
                    Record(self, self.size, span.first_seq + len(self.records), offset, length)
                )
                self.size += record_size(length)


@functools.lru_cache(maxsize=4)
def _payload(record: Record) -> memoryview:
    """A record opens only as a whole, and whoever reads one part of it soon wants the next."""
    payload = np.empty(record.length, np.uint8).data
    record.log.read_whole(record, payload)
    return payload


def record_size(length: int) -> int:
    return HEADER_SIZE + (length and length + TAG_SIZE)


def new_scratch() -> memoryview:
    return memoryview(bytearray(record_size(MAX_PAYLOAD)))


def flush_logs(logs: Iterable[Log], folder: str) -> None:
    """Blocks until the logs' records, and their names, are on disk."""
    behind = [(log, log.size) for log in logs if log.synced_size < log.size]
    for log, _ in behind:
        with contextlib.suppress(FileNotFoundError):  # its content reached the bucket meanwhile
            sync_path(log.path)
    if any(not log.synced_size for log, _ in behind):
        sync_path(folder)
    for log, size in behind:
        log.synced_size = size


class Spool:
    """The folder of logs: how much it holds, and which files nobody needs any more."""

    def __init__(self, path: Path, keys: StateKeys) -> None:
        self.path = os.fspath(path)
        self.scratch = new_scratch()
        self._keys = keys
        self._sizes = {entry.name: _on_disk(entry.stat().st_size) for entry in os.scandir(path)}
        self._users: Counter[str] = Counter()
        self.used = sum(self._sizes.values())
        # A file is deleted only once a journal that no longer names it is safely on disk.
        self.trash: list[str] = []

    def names(self) -> list[str]:
        return list(self._sizes)

    def log(self, name: str) -> Log:
        """Safe in any thread. The file is not kept until somebody uses it."""
        return Log(name, f"{self.path}/{name}", self._keys.derive(b"spool", name.encode()))

    def load(self, span: Span) -> Log:
        log = self.log(span.name)
        log.scan(span)
        self.use(log.name)
        return log

    def use(self, name: str) -> None:
        self._users[name] += 1

    def release(self, name: str) -> None:
        self._users[name] -= 1
        if not self._users[name]:
            del self._users[name]
            self.trash.append(name)

    def account(self, name: str, size: int) -> None:
        self.used += _on_disk(size) - self._sizes.get(name, 0)
        self._sizes[name] = _on_disk(size)

    def trash_unused(self) -> None:
        self.trash = [name for name in self._sizes if name not in self._users]

    def delete(self, names: list[str]) -> None:
        """Blocks."""
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(f"{self.path}/{name}")

    def forget(self, names: list[str]) -> None:
        self.used -= sum(self._sizes.pop(name, 0) for name in names)


def _on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK) * _DISK_BLOCK
