"""Our parsers, each with sound inputs to start from and the only error that it may raise."""

import tempfile
from pathlib import Path

from storjfs.cache.sealing import Damaged, StateKeys
from storjfs.crypto import base58check
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.macaroon import Macaroon
from storjfs.crypto.paths import KeyStore
from storjfs.wire.frames import FrameError, Kind, PacketReader, decode_error, frame_header
from storjfs.writeback.spool.logs import Edit, Span
from storjfs.writeback.spool.salvage import records_in, unchecked_payload
from storjfs.writeback.spool.spool import Spool

KEYS = KeyStore(bytes(32))
GRANT = Grant("satellite.invalid:7777", Macaroon.mint(bytes(32), bytes(32)), KEYS)
NARROW = GRANT.restrict(Permission(write=False, not_after_ns=1 << 60), [("bucket", b"a/b")])
_folder = tempfile.TemporaryDirectory()
SPOOL = Spool(Path(_folder.name), StateKeys(bytes(32)))


def frames(data):
    reader, step = PacketReader(4096), max(data[0], 1) if data else 1
    for start in range(1, len(data), step):
        for packet in reader.feed(data[start : start + step]):
            if packet.kind == Kind.ERROR:
                decode_error(bytes(packet.body))


def grants(data):
    # Mutated text would never pass the checksum, so most inputs are given a right one.
    text = data[1:].decode(errors="replace") if data[:1] == b"t" else base58check.encode(data)
    grant = Grant.parse(text)
    assert Grant.parse(grant.serialize()).api_key == grant.api_key


def macaroons(data):
    macaroon = Macaroon.parse(data)
    macaroon.verify(bytes(32))
    assert Macaroon.parse(macaroon.serialize()).caveats == macaroon.caveats


def paths(data):
    assert KEYS.decrypt(b"bucket", KEYS.encrypt(b"bucket", data).encrypted_path).plain_path == data
    KEYS.decrypt(b"bucket", data)


def spool_records(data):
    log = SPOOL.log("log.0.0")
    Path(log.path).write_bytes(data)
    for record, _ in records_in(log, Span(log.name, 0, None, 0), 0):
        if record and record.edit is Edit.WRITE:
            unchecked_payload(record)
    log.scan(Span(log.name, 0, None, 0))
    for record in log.records:
        if record.length:
            log.read_into(record, record.offset, memoryview(bytearray(record.length)))


def _spool_seed():
    log = SPOOL.log("log.0.0")
    for seq, data in enumerate([b"first", b"", b"x" * 200]):
        log.append(seq, Edit.WRITE if data else Edit.TRUNCATE, seq * 100, data or 0, SPOOL.scratch)
    return Path(log.path).read_bytes()


TARGETS = {
    "frames": (frames, FrameError, [b"\x07" + frame_header(Kind.ERROR, 1, 1, 10) + bytes(8) + b"no"]),
    "grants": (
        grants,
        CryptoError,
        [base58check.decode(NARROW.serialize()), b"t" + GRANT.serialize().encode()],
    ),
    "macaroons": (macaroons, CryptoError, [NARROW.api_key.serialize()]),
    "paths": (paths, CryptoError, [KEYS.encrypt(b"bucket", b"a//b.c").encrypted_path]),
    "spool": (spool_records, Damaged, [_spool_seed()]),
}
