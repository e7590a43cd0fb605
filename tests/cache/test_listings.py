import errno
import os

import pytest

from storjfs.cache import catalog
from storjfs.remote.errors import Unavailable
from tests.support.mounts import errno_of


@pytest.fixture
def long_folder(remote):
    for number in range(5000):
        remote.store(b"d/%04d" % number, b"x")


def calls(remote):
    return {name: remote.traffic.by_call.get(name, 0) for name in ("list_page", "stat")}


def test_the_first_entries_come_after_one_page(new_fs, remote, long_folder):
    fs, names = new_fs(), []

    async def read_once():
        inode = (await fs.fs.lookup(1, b"d")).inode
        before = calls(remote)["list_page"]
        await fs.fs.streams.read(fs.fs.streams.open(inode), 0, lambda name, *_: names.append(name) or True)
        return calls(remote)["list_page"] - before

    assert fs.run(read_once) == 1
    assert names[:3] == [b".", b"..", b"0000"]


def test_one_lookup_does_not_list_a_long_folder_but_many_misses_do(new_fs, remote, long_folder):
    fs = new_fs()
    assert fs.entry("d/4999").size == 1
    assert calls(remote)["list_page"] <= 4
    for number in range(100):
        assert errno_of(fs.entry, f"d/absent-{number}") == errno.ENOENT
    assert sum(calls(remote).values()) <= 20


def test_listings_that_left_memory_still_serve_offline(new_fs, remote, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_ENTRIES", 100)
    for number in range(3000):
        remote.store(b"d%d/%d" % (number % 60, number), b"x")
    fs = new_fs()
    listed = {name: sorted(fs.listdir(name)) for name in fs.listdir()}
    assert fs.call(fs.fs.tree.listings.catalog.peek, b"d1/") is None
    fs.write("d1/new", b"")
    fs.unlink("d1/1")
    assert fs.sync() == []
    listed["d1"] = sorted({*listed["d1"], "new"} - {"1"})
    remote.refusals["list_page"] = Unavailable("down")
    fs.crash()
    assert {name: sorted(fs.listdir(name)) for name in fs.listdir()} == listed


def test_saved_listings_stay_within_their_share(new_fs, remote):
    for number in range(6000):
        remote.store(b"d%d/%d" % (number % 30, number), b"x", {"padding": os.urandom(800).hex()})
    fs = new_fs(cache_size=32 << 20)
    assert sum(len(fs.listdir(name)) for name in fs.listdir()) == 6000
    assert 0 < fs.status().state_bytes < 10 << 20
