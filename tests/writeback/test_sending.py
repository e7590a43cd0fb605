import errno
import json
import os
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from storjfs.remote.errors import Rejected, Unavailable
from storjfs.writeback.planning import timing
from storjfs.writeback.state.folder import StateError
from tests.support.mounts import errno_of, eventually, noise

MIB = 1 << 20


def test_no_name_is_ever_missing_while_files_rotate_and_swap(new_fs, remote):
    for name in ("log", "log.1", "a", "b", "d/only"):
        remote.store(name.encode(), name.encode())
    fs, missing = new_fs(quiet_time=60), []
    for old, new in (
        ("log.1", "log.2"),
        ("log", "log.1"),
        ("a", "t"),
        ("b", "a"),
        ("t", "b"),
        ("d/only", "out"),
    ):
        fs.rename(old, new)
    fs.write("log", b"new")

    def check():
        missing.extend({b"log", b"log.1", b"a", b"b"} - remote.objects.keys())
        missing.extend([] if any(key.startswith(b"d/") for key in remote.objects) else [b"d/"])

    remote.after_change = check
    assert (fs.sync(), missing) == ([], [])
    assert remote.contents() == {
        b"log": b"new",
        b"log.1": b"log",
        b"log.2": b"log.1",
        b"a": b"b",
        b"b": b"a",
        b"out": b"d/only",
        b"d/.file_placeholder": b"",
    }


def test_a_file_that_cannot_be_sent_makes_way_for_the_next(new_fs, remote):
    remote.store(b"f", b"first")
    fs, put = new_fs(quiet_time=60), remote.put

    async def picky_put(key, *args):
        if key == b"refused":
            raise Rejected("not this one")
        return await put(key, *args)

    remote.put = picky_put
    fs.rename("f", "refused")
    fs.truncate("refused", 3)
    fs.write("f", b"second")
    assert [(notice.path, notice.message) for notice in fs.sync()] == [(b"refused", "not this one")]
    assert (remote.contents()[b"f"], fs.read("refused")) == (b"second", b"fir")


def test_overwriting_offline_does_not_fill_the_spool(new_fs, remote):
    fs, model, rng = new_fs(cache_size=64 * MIB, timeout=1), bytearray(2 * MIB), random.Random(0)
    remote.refusals = dict.fromkeys(["put", "begin_upload"], Unavailable("down"))
    handle = fs.open("db", os.O_RDWR | os.O_CREAT)
    fs.ftruncate(handle, len(model))
    for number in range(600):
        offset = rng.randrange(MIB)
        model[offset : offset + MIB // 4] = data = noise(MIB // 4, number)
        fs.pwrite(handle, data, offset)
        if number % 7 == 0:
            fs.fsync(handle)
    fs.close(handle)
    fs.crash()
    remote.refusals.clear()
    assert (fs.sync(), remote.contents()) == ([], {b"db": model})


def test_a_full_spool_that_cannot_drain_gives_enospc_and_keeps_the_old_file(new_fs, remote):
    remote.store(b"f", b"old")
    fs = new_fs(cache_size=32 * MIB, timeout=0.5)
    remote.refusals["begin_upload"] = Unavailable("down")
    assert errno_of(fs.write, "f", bytes(40 * MIB)) == errno.ENOSPC
    remote.refusals.clear()
    assert (fs.sync(), fs.read("f"), remote.contents()) == ([], b"old", {b"f": b"old"})


@pytest.mark.parametrize("seed", range(3))
def test_any_writes_fit_through_a_small_spool(new_fs, remote, seed):
    """Sent segments leave the spool, and are then read back, patched, cut off and renamed."""
    rng, model = random.Random(seed), bytearray()
    fs = new_fs(cache_size=32 * MIB)
    handle = fs.open("f", os.O_RDWR | os.O_CREAT)
    for number in range(130):
        offset = len(model) if number < 50 else rng.randrange(len(model))
        model[offset : offset + 900_000] = data = noise(900_000, number)
        fs.pwrite(handle, data, offset)
        if number == [10, 60, 100][seed]:
            fs.flush(handle)
        if number == 80:
            del model[30 * MIB + 5 :]
            fs.ftruncate(handle, len(model))
            fs.rename("f", "g")
        if number % 20 == 19:
            assert fs.pread(handle, len(model), 0) == model
    fs.close(handle)
    assert fs.sync() == []
    assert remote.traffic.by_call["read_segment"]
    assert (remote.contents() == {b"g": model}, remote.uploads) == (True, {})


@pytest.mark.parametrize("segment_size", [5 * MIB, 20 * MIB, 64 * MIB])
def test_segments_larger_than_the_room_are_sent_again_with_the_right_bytes(new_fs, remote, segment_size):
    """Logs are evicted while their segment is being read back for the next send."""
    remote.traits, remote.jitter = replace(remote.traits, segment_size=segment_size), 0.03
    fs, data = new_fs(cache_size=32 * MIB), noise(90 * MIB)
    handle = fs.open("f", os.O_WRONLY | os.O_CREAT)
    rng = random.Random(0)
    starts = sorted(range(0, len(data), 300_000), key=lambda at: at + rng.randrange(12 * MIB))
    with ThreadPoolExecutor(8) as pool:  # the kernel's writes, too, come together and out of order
        list(pool.map(lambda at: fs.pwrite(handle, data[at : at + 300_000], at), starts))
    fs.close(handle)
    assert (remote.contents() == {b"f": data}, fs.status().rescuable) == (True, [])


def test_a_crash_after_eviction_returns_to_the_old_file_and_keeps_every_byte(new_fs, remote, tmp_path):
    remote.store(b"f", b"old")
    fs = new_fs(cache_size=32 * MIB)
    fs.pwrite(fs.open("f", os.O_WRONLY | os.O_TRUNC), noise(50 * MIB), 0)
    fs.crash()
    assert (fs.sync(), remote.contents()) == ([], {b"f": b"old"})
    (saved,) = fs.run(fs.volume.rescue, tmp_path / "rescued")
    assert (saved.complete, saved.path.read_bytes() == noise(50 * MIB)) == (True, True)
    fs.call(fs.volume.discard_leftovers)
    assert (fs.sync(), remote.uploads) == ([], {})


def test_an_idle_pending_upload_is_kept_alive(new_fs, remote, monkeypatch):
    fs = new_fs()
    fs.pwrite(fs.open("f", os.O_WRONLY | os.O_CREAT), noise(MIB + 1), 0)
    eventually(lambda: remote.traffic.by_call.get("put_segment"))
    monkeypatch.setattr(timing, "KEEP_ALIVE_SECONDS", 0.2)
    eventually(
        lambda: fs.call(fs.volume._engine.sender.wake_all) or remote.traffic.by_call["put_segment"] > 2
    )
    assert remote.contents() == {}


def test_a_state_folder_is_refused_when_newer_in_use_or_not_ours(new_fs, tmp_path):
    fs = new_fs()
    with pytest.raises(StateError, match="in use"):
        new_fs()
    fs.stop()
    header = fs.state_dir / "state.json"
    header.write_text(json.dumps({**json.loads(header.read_text()), "format": 3}))
    with pytest.raises(StateError, match="Upgrade storjfs"):
        fs.start()
    header.unlink()
    header.with_name("state.copy.json").unlink()
    with pytest.raises(StateError, match="holds other files"):
        fs.start()


def test_a_folder_is_gone_although_the_reply_to_its_last_delete_was_lost(new_fs, remote):
    remote.store(b"d/f", b"x")
    fs, delete_many = new_fs(quiet_time=60), remote.delete_many

    async def lose_the_reply(objects):
        await delete_many(objects)
        raise Unavailable("no reply")

    remote.delete_many = lose_the_reply
    fs.unlink("d/f")
    fs.rmdir("d")
    assert fs.sync() == []
    eventually(lambda: not fs.fs.tree.store.journal.totals.rows)
    assert fs.listdir() == []


def test_a_file_larger_than_the_room_is_renamed_over_another_and_then_closed(new_fs, remote):
    remote.store(b"f", b"old")
    fs, data = new_fs(cache_size=32 * MIB), noise(40 * MIB)
    fs.pwrite(handle := fs.open("f.part", os.O_WRONLY | os.O_CREAT), data, 0)
    fs.rename("f.part", "f")
    fs.close(handle)
    assert (fs.sync(), remote.contents() == {b"f": data}) == ([], True)


def test_a_log_that_outgrows_the_room_keeps_every_line_through_a_crash(new_fs, remote):
    fs, data = new_fs(cache_size=32 * MIB, quiet_time=60), noise(40 * MIB)
    fs.pwrite(fs.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), data, 0)
    fs.crash()
    assert (fs.sync(), fs.status().rescuable, remote.contents() == {b"log": data}) == ([], [], True)


def test_a_file_that_meets_a_folder_of_its_name_is_a_conflict(new_fs, remote):
    fs = new_fs(quiet_time=60)
    fs.write("a", b"ours")
    remote.store(b"a/b", b"theirs")
    assert (fs.sync(), [notice.path for notice in fs.status().conflicts]) == ([], [b"a"])
    assert fs.read("␛=a") == b"ours"
