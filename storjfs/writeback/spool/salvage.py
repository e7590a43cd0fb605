"""Reads what can be read of damaged logs. Nothing that comes from here may go to the bucket."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from storjfs.cache.sealing import TAG_SIZE, Damaged
from storjfs.writeback.spool.logs import (
    LOG_SIZE,
    MAX_PAYLOAD,
    NONCE,
    Edit,
    Log,
    Record,
    Span,
    payload_of,
    record_size,
)

_LONGEST_LOG = LOG_SIZE + 2 * record_size(MAX_PAYLOAD)
_FIRST_COUNTER = b"\0\0\0\2"  # with which GCM begins to encrypt


def label_of(log: Log) -> dict[str, Any] | None:
    record = log.record_at(0, log.read_raw(0, log.header_size), 0)
    if record and record.edit is Edit.LABEL:
        with contextlib.suppress(Damaged):
            return dict(json.loads(bytes(payload_of(record))))
    return None


def records_in(log: Log, span: Span, write_end: int) -> Iterator[tuple[Record | None, bool]]:
    """Each record, and whether its header is sound. None stands for a stretch that gave nothing.

    A write whose header is damaged is taken to follow the one before, which ended at `write_end`.
    """
    stored = log.read_raw(0, _LONGEST_LOG if span.end is None else span.end)
    position, seq = span.start, span.first_seq
    while position < len(stored):
        record = log.record_at(position, stored[position : position + log.header_size], seq)
        is_sound = record is not None
        following = record.end_position if record else _next_sound(log, stored, position)
        length = following - position - log.header_size - TAG_SIZE
        if not record and position == 0 and log.marker:
            yield None, False  # the label, and perhaps more
            position = following
            continue
        if not record and 0 < length <= MAX_PAYLOAD:
            record = Record(log, position, seq, Edit.WRITE, write_end, length)
        if record and record.edit is Edit.WRITE and following - TAG_SIZE > len(stored):
            # What was cut off must not hide an earlier write.
            left = len(stored) - position - log.header_size
            record, is_sound = record._replace(length=left) if left else None, False
        if not record or record.edit is not Edit.LABEL:
            yield record, is_sound
            seq += 1
        if record and record.edit is Edit.WRITE:
            write_end = record.offset + record.length
        position = following
    if span.end is not None and position < span.end:
        yield None, False


def _next_sound(log: Log, stored: bytes, position: int) -> int:
    # Format 1 has no markers, so there each position is tried.
    while 0 < (position := stored.find(log.marker, position + 1)) < len(stored):
        if log.record_at(position, stored[position : position + log.header_size], 0):
            return position
    return len(stored)


def unchecked_payload(record: Record) -> bytes:
    """As much as is there. Damage spoils only the bytes that it struck, but nothing tells which."""
    sealed = record.log.read_raw(record.position + record.log.header_size, record.length)
    counter = NONCE.pack(record.position, 1) + _FIRST_COUNTER
    return Cipher(algorithms.AES(record.log.key), modes.CTR(counter)).decryptor().update(sealed)
