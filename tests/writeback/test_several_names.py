"""Write-back keeps a file with several names. link(2) does not offer that, so they are added directly."""

import os
import random

import pytest

from storjfs.writeback.planning import timing


def link(fs, old, new):
    async def add():
        folder, _, name = new.rpartition("/")
        file, above = [await fs.fs.paths.resolve(path.encode()) for path in (old, folder)]
        assert not await fs.fs.paths.find(above, name.encode())
        with fs.fs.tree.store.transaction():
            fs.volume._files.links.add_name(file.identity, above, name.encode())

    fs.run(add)


def test_each_name_is_a_whole_object_and_content_is_sent_once(new_fs, remote):
    fs = new_fs(quiet_time=60)
    fs.write("a", b"first")
    fs.mkdir("d")
    link(fs, "a", "d/b")
    assert (fs.sync(), remote.contents()) == ([], {b"a": b"first", b"d/b": b"first"})
    fs.crash()
    fs.write("d/b", b"second")
    assert (fs.read("a"), fs.entry("a").links) == (b"second", 2)
    assert (fs.sync(), remote.contents()) == ([], {b"a": b"second", b"d/b": b"second"})
    assert remote.traffic.bytes_sent == len(b"firstsecond")


def test_a_link_and_an_unlink_are_a_rename(new_fs, remote):
    remote.store(b"a", b"stored")
    fs = new_fs(quiet_time=60)
    link(fs, "a", "b")
    fs.unlink("a")
    assert (fs.sync(), remote.contents()) == ([], {b"b": b"stored"})
    assert remote.traffic.by_call.keys() - {"list_page"} == {"move"}


@pytest.mark.parametrize("seed", range(4))
def test_random_changes_end_as_on_a_local_disk(new_fs, remote, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(timing, "LATE_SECONDS", 0.01)
    monkeypatch.setattr(timing, "FIRST_RETRY", 0.01)
    rng, fs, local = random.Random(seed), new_fs(quiet_time=[0, 60][seed % 2]), tmp_path / "local"
    remote.failure_rate, remote.jitter = 0.1 * (seed % 4 > 1), 0.001
    local.mkdir()
    for step in range(80):
        one, other = rng.sample("abcde", 2)
        action = rng.choice(["write", "link", "link", "rename", "unlink", "sync", "crash"])
        if action == "write" or not (local / one).exists():
            fs.write(one, b"%d" % step)
            (local / one).write_bytes(b"%d" % step)
        elif action == "link" and not (local / other).exists():
            link(fs, one, other)
            os.link(local / one, local / other)
        elif action == "rename":
            fs.rename(one, other)
            os.rename(local / one, local / other)
        elif action == "unlink":
            fs.unlink(one)
            os.unlink(local / one)
        elif action == "crash":
            fs.crash()
        expected = {path.name: (path.read_bytes(), path.stat().st_nlink) for path in local.iterdir()}
        assert {name: (fs.read(name), fs.entry(name).links) for name in fs.listdir()} == expected
        fs.call(fs.volume.check)
        if action == "sync":
            assert (fs.sync(), fs.status().conflicts) == ([], [])
            assert remote.contents() == {name.encode(): data for name, (data, _) in expected.items()}
