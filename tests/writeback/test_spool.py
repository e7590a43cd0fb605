import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.cache.sealing import Damaged, StateKeys
from storjfs.writeback.spool.compaction import Compaction
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.gather import Fetcher, RangeSource, read_local
from storjfs.writeback.spool.layout import Gap
from storjfs.writeback.spool.logs import Edit, Span, Upload
from storjfs.writeback.spool.salvage import records_in, unchecked_payload
from storjfs.writeback.spool.spool import Spool
from tests.support.memory import MemoryRemote, drain

seeded = settings(derandomize=True, database=None, deadline=None)
KEYS = StateKeys(bytes(32))
BASE = bytes(range(100, 160))
edits = st.lists(st.tuples(st.integers(0, 100), st.binary(max_size=30)), max_size=25)  # no bytes: truncate


def edited(folder, changes):
    content, model = Content(Spool(Path(folder), KEYS), len(BASE), 16), bytearray(BASE)
    content.add_log({})
    states = [(content.layout.copy(), bytes(model))]
    for offset, data in changes:
        model += bytes(max(offset - len(model), 0))
        if data:
            content.write(offset, data) if any(data) else content.zero(offset, len(data))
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
        content, states = edited(folder, changes)
        earlier, compaction = content.logs, Compaction(Spool(Path(folder), KEYS), content, {})
        compaction.write()
        compaction.replace_in(content)
        assert content.unneeded_logs() == earlier
        assert bytes_of(content.layout) == states[-1][1]


@seeded
@given(edits.filter(bool), st.integers(0, 10_000), st.booleans())
def test_a_damaged_log_never_gives_wrong_records(changes, where, cut):
    with tempfile.TemporaryDirectory() as folder:
        spool = Spool(Path(folder), KEYS)
        log = spool.new_log("series", 0, {})
        for seq, (offset, data) in enumerate(changes):
            log.append(seq, Edit.WRITE if data else Edit.TRUNCATE, offset, data or 0, spool.scratch)
        stored = bytearray(Path(log.path).read_bytes())
        where %= len(stored)
        stored[where] ^= 1
        Path(log.path).write_bytes(stored[:where] if cut else stored)
        sound = []
        loaded = spool.log(log.name)
        loaded.scan(Span(log.name, 0, len(stored), 0))
        for record in loaded.records:
            out = memoryview(bytearray(record.length))
            if record.position + log.header_size <= where < record.end_position:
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


@seeded
@given(st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=8), st.integers(0, 10_000))
def test_a_flipped_bit_costs_a_rescue_one_byte_at_most(parts, where):
    with tempfile.TemporaryDirectory() as folder:
        spool, written = Spool(Path(folder), KEYS), b"".join(parts)
        log = spool.new_log("series", 0, {"key": "f"})
        for seq, part in enumerate(parts):
            log.append(seq, Edit.WRITE, len(b"".join(parts[:seq])), part, spool.scratch)
        stored = bytearray(Path(log.path).read_bytes())
        stored[where % len(stored)] ^= 1
        Path(log.path).write_bytes(stored)
        rescued = bytearray(len(written))
        for record in filter(None, (each for each, _ in records_in(log, Span(log.name, 0, None, 0), 0))):
            rescued[record.offset : record.offset + record.length] = unchecked_payload(record)
        assert sum(a != b for a, b in zip(rescued, written, strict=True)) <= 1


async def test_a_log_evicted_under_a_source_is_never_read_as_zeros(tmp_path):
    spool, upload = Spool(tmp_path, KEYS), Upload(b"f", "token", 16, "id")
    content = Content(spool, 0, 16)
    for offset, data in ((0, b"aa"), (4, b"cc"), (2, b"bb")):  # the kernel's writes come out of order
        content.add_log({})
        content.write(offset, data)
    content.logs[0].evicted_to = content.logs[1].evicted_to = upload
    remote = MemoryRemote()
    remote.uploads["id"] = (b"f", {}, {0: b"aabbcc"})
    source = RangeSource(content.layout, 0, 6)
    await source.prepare(Fetcher(remote, None), None)
    content.logs[2].evicted_to = upload
    assert drain(source) == b"aabbcc"


def in_one_shared_file(folder, parts):
    spool, logs = Spool(Path(folder), KEYS, lambda: 1000), []
    for part in parts:
        content = Content(spool, 0, 16)
        content.add_log({"key": "f"})
        content.write(0, part)
        logs += content.logs
    (path,) = Path(folder).iterdir()
    return spool, logs, path


def rescued_from(log):
    found = filter(None, (record for record, _ in records_in(log, Span(log.name, 0, None, 0), 0)))
    return next(map(unchecked_payload, found), b"")


@seeded
@given(st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=5), st.integers(0, 10_000))
def test_a_flipped_bit_in_a_shared_file_costs_one_byte_at_most(parts, where):
    with tempfile.TemporaryDirectory() as folder:
        spool, logs, path = in_one_shared_file(folder, parts)
        stored = bytearray(path.read_bytes())
        stored[where % len(stored)] ^= 1
        path.write_bytes(stored)
        rescued = b"".join(rescued_from(spool.log(log.name)) for log in logs)
        assert sum(a != b for a, b in zip(rescued, b"".join(parts), strict=True)) <= 1


def test_a_shared_log_is_found_though_its_tag_and_label_are_gone(tmp_path):
    spool, logs, path = in_one_shared_file(tmp_path, [b"first", b"second"])
    cut = logs[0].start + logs[0].records[0].position
    path.write_bytes(bytes(cut) + path.read_bytes()[cut:])
    assert [rescued_from(spool.log(log.name)) for log in logs] == [b"first", b"second"]


def test_a_write_that_was_cut_off_covers_only_what_is_left_of_it(tmp_path):
    spool = Spool(tmp_path, KEYS)
    log = spool.new_log("series", 0, {})
    torn = log.append(0, Edit.WRITE, 0, b"0123456789", spool.scratch)
    os.truncate(log.path, torn.position + log.header_size + 4)
    ((record, is_sound),) = records_in(log, Span(log.name, 0, None, 0), 0)
    assert (record.length, unchecked_payload(record), is_sound) == (4, b"0123", False)


@pytest.mark.parametrize("where", [1, 8])
def test_a_damaged_separator_hides_no_log_from_the_survey(tmp_path, where):
    spool, logs, path = in_one_shared_file(tmp_path, [b"first", b"second"])
    stored = bytearray(path.read_bytes())
    stored[logs[0].end + where] ^= 1
    path.write_bytes(stored)
    assert list(Spool(tmp_path, KEYS).survey()) == [path.name, logs[0].name, logs[1].name]
    assert spool.log(logs[0].name).end == logs[0].end
