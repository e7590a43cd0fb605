"""The journal and the spool are cut back to what was flushed, or to any point after that."""

import os
import random

import pytest

from storjfs.remote.errors import Unavailable
from storjfs.writeback.spool import logs
from storjfs.writeback.state import database, folder, tally
from tests.support.mounts import noise


@pytest.fixture
def cut_power(monkeypatch):
    flushed, named = {}, set()  # by file name, as the state folder is copied

    def sync_path(path):
        if os.path.isdir(path):
            named.update(os.listdir(path))
        else:
            flushed[os.path.basename(path)] = os.path.getsize(path)
        folder.sync_path(path)

    for module in (database, logs):
        monkeypatch.setattr(module, "sync_path", sync_path)

    def cut_power(fs, keep):
        """`keep` picks how much survives of a file, between what was flushed and all of it."""

        def damage(folder):
            (folder / "listings.db").write_bytes(b"garbage" * 999)
            for path in [folder / "journal.db-wal", *(folder / "spool").iterdir()]:
                size = keep(path.name, flushed.get(path.name, 0), path.stat().st_size)
                os.truncate(path, size)
                if not size and path.name not in named:
                    path.unlink()

        monkeypatch.setattr(tally, "boot_id", lambda: b"another boot")
        fs.crash(damage)

    return cut_power


@pytest.mark.parametrize("seed", range(12))
def test_every_fsynced_file_is_whole(new_fs, remote, cut_power, seed):
    rng = random.Random(seed)
    remote.store(b"stored", noise(9000))
    fs = new_fs(quiet_time=60)
    allowed = {"stored": {noise(9000)}}  # what each name may hold afterwards
    current = {"stored": noise(9000)}
    for step in range(30):
        name, data = (
            rng.choice(["stored", "a", "b", "c", "d"]),
            noise(rng.choice([10, 5000, 1_200_000]), step),
        )
        way, fsynced = rng.choice(["append", "rewrite", "rename"]), rng.random() < 0.4
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC * (way != "append")
        handle = fs.open("tmp" if way == "rename" else name, flags)
        before = current.get(name, b"") if way == "append" else b""
        fs.pwrite(handle, data, len(before))
        if fsynced:
            fs.fsync(handle)
        fs.close(handle)
        current[name] = before + data
        if way == "rename":
            fs.rename("tmp", name)
            if fsynced:
                fs.run(fs.fs.fsyncdir)
        allowed[name] = {current[name]} | (set() if fsynced else allowed.get(name, {None}))
    keep = [
        lambda name, flushed, size: flushed,
        lambda name, flushed, size: size if name.startswith("journal") else flushed,
        lambda name, flushed, size: rng.randint(flushed, size),
    ][seed % 3]
    cut_power(fs, keep)
    assert all(notice.needs_rescue for notice in fs.sync())
    assert [name for name in allowed if remote.contents().get(name.encode()) not in allowed[name]] == []


def test_damaged_bytes_never_replace_a_good_object(new_fs, remote):
    remote.store(b"f", b"good")
    fs = new_fs(quiet_time=60)
    fs.write("tmp", noise(50_000))
    fs.rename("tmp", "f")

    def zero_the_middle(folder):
        for path in (folder / "spool").iterdir():
            with path.open("r+b") as log:
                os.pwrite(log.fileno(), bytes(4096), 8192)

    remote.refusals["put"] = Unavailable("down")
    fs.crash(zero_the_middle)
    remote.refusals.clear()
    assert [(notice.path, notice.needs_rescue) for notice in fs.sync()] == [(b"f", True)]
    assert (remote.contents(), fs.read("f")) == ({b"f": b"good"}, b"good")
    assert [notice.path for notice in fs.status().rescuable] == [b"f"]


def test_a_journal_that_lost_a_reopening_costs_none_of_the_bytes(new_fs, tmp_path):
    def append(data, offset):
        handle = fs.open("f", os.O_WRONLY | os.O_CREAT)
        fs.pwrite(handle, data, offset)
        fs.fsync(handle)
        fs.close(handle)

    fs = new_fs(quiet_time=3600)
    append(b"first ", 0)
    earlier = {path.name: path.read_bytes() for path in fs.state_dir.glob("journal.db*")}
    append(b"second", 6)
    fs.crash(lambda state: [(state / name).write_bytes(data) for name, data in earlier.items()])
    rescued = fs.run(fs.volume.rescue, tmp_path / "rescued")
    assert b"first second" in [each.path.read_bytes() for each in rescued if each.path]
