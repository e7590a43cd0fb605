import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.cache.sealing import Damaged, StateKeys
from storjfs.writeback.content import Content
from storjfs.writeback.layout import Gap
from storjfs.writeback.snapshot import Fetcher, RangeSource, read_local
from storjfs.writeback.spool import Span, Spool, Upload
from tests.support.memory import MemoryRemote, drain

seeded = settings(derandomize=True, database=None, deadline=None)
KEYS = StateKeys(bytes(32))
BASE = bytes(range(100, 160))
edits = st.lists(st.tuples(st.integers(0, 100), st.binary(max_size=30)), max_size=25)  # no bytes: truncate


def edited(folder, changes):
    content, model = Content(Spool(Path(folder), KEYS), len(BASE), 16), bytearray(BASE)
    states = [(content.layout.copy(), bytes(model))]
    for offset, data in changes:
        model += bytes(max(offset - len(model), 0))
        if data:
            content.write(offset, data)
            model[offset : offset + len(data)] = data
        else:
            content.truncate(offset)
            del model[offset:]
        states.append((content.layout.copy(), bytes(model)))
    return content, states


def bytes_of(layout):
    out = memoryview(bytearray(b"?" * layout.size))
    for piece in layout.pieces(0, layout.size):
        if piece.origin is Gap.BASE:
            out[piece.start : piece.end] = BASE[piece.start : piece.end]
        else:
            read_local(piece, out[piece.start : piece.end])
    return bytes(out)


@seeded
@given(edits)
def test_a_layout_reads_as_the_edits_say_and_equal_fingerprints_mean_equal_segments(changes):
    with tempfile.TemporaryDirectory() as folder:
        seen = {}
        for layout, expected in edited(folder, changes)[1]:
            assert bytes_of(layout) == expected
            for index in range(layout.segment_count):
                segment = expected[slice(*layout.segment_range(index))]
                assert seen.setdefault((index, *layout.fingerprint(index)), segment) == segment


@seeded
@given(edits)
def test_compaction_keeps_the_bytes(changes):
    with tempfile.TemporaryDirectory() as folder:
        (content, states), logs = edited(folder, changes), []
        content.write_compacted(content.layout, "compact", content.next_seq, logs)
        content.take_compacted("compact", logs)
        assert content.logs == logs
        assert bytes_of(content.layout) == states[-1][1]


@seeded
@given(edits.filter(bool), st.integers(0, 10_000), st.booleans())
def test_a_damaged_log_never_gives_wrong_records(changes, where, cut):
    with tempfile.TemporaryDirectory() as folder:
        spool = Spool(Path(folder), KEYS)
        log = spool.log("log")
        for seq, (offset, data) in enumerate(changes):
            log.append(seq, offset, data, spool.scratch)
        stored = bytearray(Path(log.path).read_bytes())
        where %= len(stored)
        stored[where] ^= 1
        Path(log.path).write_bytes(stored[:where] if cut else stored)
        sound = []
        for record in spool.load(Span("log", 0, len(stored), 0)).records:
            out = memoryview(bytearray(record.length))
            if record.position <= where < record.end_position:
                with pytest.raises(Damaged):
                    record.log.read_into(record, record.offset, out)
                continue
            if record.length:
                record.log.read_into(record, record.offset, out)
            assert (record.offset, bytes(out)) == changes[record.seq]
            sound.append(record)
        assert sum(r.end_position <= where for r in sound) == sum(
            r.end_position <= where for r in log.records
        )


async def test_a_log_evicted_under_a_source_is_never_read_as_zeros(tmp_path):
    spool, upload = Spool(tmp_path, KEYS), Upload(b"f", "token", 16, "id")
    content = Content(spool, 0, 16)
    for offset, data in ((0, b"aa"), (4, b"cc"), (2, b"bb")):  # the kernel's writes come out of order
        content.write(offset, data)
        content.logs[-1].writable = False
    content.logs[0].evicted_to = content.logs[1].evicted_to = upload
    remote = MemoryRemote()
    remote.uploads["id"] = (b"f", {}, {0: b"aabbcc"})
    source = RangeSource(content.layout, 0, 6)
    await source.prepare(Fetcher(remote, None), None)
    content.logs[2].evicted_to = upload
    assert drain(source) == b"aabbcc"
