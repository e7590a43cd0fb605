"""Two volumes on one bucket, with no kernel."""

import errno
import functools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from storjfs.fs.lock_table import Lock
from storjfs.remote.errors import Unavailable
from storjfs.writeback.locks import leases
from tests.support.direct import Direct
from tests.support.memory import MemoryRemote
from tests.support.mounts import errno_of, eventually, tree_of

CALLS = ["list_page", "stat", "put", "begin_upload", "set_metadata", "delete_many"]


@pytest.fixture
def pair(remote, tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "SHORTEST_LEASE", 3)
    other = MemoryRemote()
    other.objects, other.uploads, other._numbers = remote.objects, remote.uploads, remote._numbers
    remote.store(b"db", b"0")
    both = [
        Direct(each, tmp_path / str(n), shared_locks=True, quiet_time=60, timeout=1.5)
        for n, each in enumerate([remote, other])
    ]
    yield both
    for fs in both:
        fs.stop()


def take(fs, handle, *, exclusive=True, wait=False):
    fs.run(functools.partial(fs.fs.locks.take, Lock(handle, 1, exclusive=exclusive), wait=wait))


def give(fs, handle):
    fs.run(fs.fs.locks.give, Lock(handle, 1))


def files_in(remote):
    return {key: data for key, data in dict(remote.contents()).items() if b"locks/" not in key}


def test_a_counter_under_a_lock_loses_no_step(pair, remote):
    def count(fs):
        handle = fs.open("db", os.O_RDWR)
        for _ in range(5):
            take(fs, handle, wait=True)
            fs.pwrite(handle, b"%d" % (int(fs.pread(handle, 9, 0)) + 1), 0)
            give(fs, handle)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(count, pair))
    eventually(lambda: remote.contents() == {b"db": b"10"})


def test_readers_share_and_a_writer_waits_for_them(pair):
    (one, other), handles = pair, [fs.open("db", os.O_RDWR) for fs in pair]
    for fs, handle in zip(pair, handles, strict=True):
        take(fs, handle, exclusive=False)
    assert errno_of(take, one, handles[0]) == errno.EAGAIN
    assert other.listdir() == ["db"]
    give(other, handles[1])
    take(one, handles[0])
    assert errno_of(functools.partial(take, exclusive=False), other, handles[1]) == errno.EAGAIN


def test_offline_locking_fails(pair, remote):
    handle = pair[0].open("db", os.O_RDWR)
    remote.refusals = dict.fromkeys(CALLS, Unavailable("down"))
    assert errno_of(take, pair[0], handle) == errno.ENOLCK


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("broken", [False, True])
def test_a_holder_that_was_away_sends_its_changes_only_if_nobody_broke_its_lock(
    pair, remote, tmp_path, killed, broken
):
    one, other = pair
    take(one, handle := one.open("db", os.O_RDWR))
    assert one.listdir() == ["db"]
    remote.refusals = dict.fromkeys(CALLS, Unavailable("down"))
    one.write("db-journal", b"stale")
    one.pwrite(handle, b"1", 0)
    one.fsync(handle)
    if killed:
        one.crash()
    eventually(lambda: any("lock" in notice.message for notice in one.status().errors))
    if broken:
        take(other, theirs := other.open("db", os.O_RDWR), wait=True)
        other.pwrite(theirs, b"2", 0)
        give(other, theirs)
    remote.refusals = {}
    if broken:
        eventually(lambda: one.status().rescuable)
    if broken and not killed:
        assert errno_of(one.write, "late", b"x") == errno_of(give, one, handle) == errno.EIO
        assert errno_of(one.close, handle) == errno.EIO
    elif not killed:
        eventually(lambda: not any("lock" in notice.message for notice in one.status().errors))
        give(one, handle)
    eventually(lambda: all(notice.needs_rescue for notice in one.sync()))
    assert files_in(remote) == ({b"db": b"2"} if broken else {b"db": b"1", b"db-journal": b"stale"})
    one.run(one.volume.rescue, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == ({"db": b"1", "db-journal": b"stale"} if broken else {})
    eventually(lambda: files_in(remote) == remote.contents())


@pytest.mark.parametrize(("name", "more"), [("new", b""), ("old", b""), ("new", b"!")])
def test_a_server_side_copy_under_a_lost_lock_is_kept_as_a_conflict_copy(pair, remote, tmp_path, name, more):
    one, other = pair
    remote.store(b"film", b"film")
    remote.store(b"old", b"old")
    take(one, handle := one.open("db", os.O_RDONLY))
    source, target = one.open("film", os.O_RDONLY), one.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    assert one.run(one.fs.copies.copy, source, 0, target, 0, 4) == 4
    remote.refusals = dict.fromkeys([*CALLS, "move"], Unavailable("down"))
    if more:
        one.pwrite(target, more, 4)
    one.close(target)
    take(other, theirs := other.open("db", os.O_RDONLY), wait=True)
    give(other, theirs)
    remote.refusals = {}
    assert errno_of(give, one, handle) == errno.EIO
    eventually(lambda: one.status().conflicts and all(notice.needs_rescue for notice in one.sync()))
    stored = files_in(remote)
    assert [stored.pop(key) for key in (b"db", b"film", b"old")] == [b"0", b"film", b"old"]
    assert [(key.partition(b" (conflict ")[0], data) for key, data in stored.items()] == [
        (name.encode(), b"film")
    ]
    one.run(one.volume.rescue, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == ({name: b"film!"} if more else {})
