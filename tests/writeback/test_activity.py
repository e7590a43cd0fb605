"""Sending gives way to busy programs, but never stops for them."""

import functools
import os
import threading
import time

import trio

from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.sending import sender
from storjfs.writeback.tree.nodes import Folder, Root
from tests.support.mounts import eventually, noise


async def keep_up(notice, per_second, seconds):
    for _ in range(per_second * seconds):
        await trio.sleep(1 / per_second)
        notice()


async def test_a_small_burst_holds_sending_back_for_four_seconds_at_most(autojump_clock):
    activity = Activity(quiet_time=1, segment_size=100)
    await keep_up(activity.notice_write, 100, 3)
    assert activity.in_small_burst
    await keep_up(activity.notice_write, 100, 2)
    assert not activity.in_small_burst


async def test_a_burst_that_fills_a_segment_holds_the_next_back_for_ten_seconds_at_most(autojump_clock):
    activity = Activity(quiet_time=1, segment_size=100)
    activity.notice_write(100)
    assert activity.in_short_burst and not activity.in_small_burst
    await keep_up(activity.notice_write, 100, 9)
    assert activity.in_short_burst
    await keep_up(activity.notice_write, 100, 2)
    assert not activity.in_short_burst and not activity.in_storm


async def test_a_storm_lasts_while_names_change_quickly(autojump_clock):
    activity = Activity(quiet_time=1, segment_size=100)
    notice = functools.partial(activity.notice_change, Folder(Root()))
    await keep_up(notice, 10, 10)
    assert not activity.in_storm
    await keep_up(notice, 100, 10)
    assert activity.in_storm
    await trio.sleep(0.5)
    assert not activity.in_storm


def test_one_segment_leaves_during_a_burst_and_the_rest_at_the_close(new_fs, remote, monkeypatch):
    monkeypatch.setattr(Activity, "in_short_burst", True)
    fs, data = new_fs(quiet_time=600), noise(4 * remote.traits.segment_size + 1)
    handle = fs.open("f", os.O_WRONLY | os.O_CREAT)
    fs.pwrite(handle, data, 0)
    eventually(lambda: remote.traffic.by_call.get("put_segment"))
    time.sleep(0.2)
    assert remote.traffic.by_call["put_segment"] == 1
    fs.close(handle)
    eventually(lambda: remote.traffic.by_call["put_segment"] >= 4)
    assert (fs.sync(), remote.contents()) == ([], {b"f": data})


def test_an_endless_storm_holds_no_change_back_for_good(new_fs, remote, monkeypatch):
    monkeypatch.setattr(Activity, "in_storm", True)
    monkeypatch.setattr(sender, "STORM_INTERVAL", 3600)
    fs = new_fs()
    for number in range(50):
        fs.write(f"{number}", b"data")
    eventually(lambda: len(remote.contents()) == 50)


def test_a_fresh_save_overtakes_a_backlog_a_copy_and_a_rename(new_fs, remote, monkeypatch):
    monkeypatch.setattr(sender, "WORKERS", 2)
    monkeypatch.setattr(sender, "FRESH_WORKERS", 1)
    for number in range(100):
        remote.store(b"old/%d" % number, b"stored")
    fs = new_fs()
    fs.mkdir("documents")
    assert fs.sync() == []
    is_open, weather = threading.Event(), remote.weather

    async def held(name, changes):
        while name in ("put", "move") and not is_open.is_set():
            await trio.sleep(0.01)
        await weather(name, changes)

    remote.weather = held
    fs.mkdir("copy")
    for number in range(150):
        fs.write(f"copy/{number}", b"data")
    fs.rename("old", "new")
    fs.write("documents/letter", b"fresh")
    is_open.set()
    eventually(lambda: len(remote.contents()) == 251 and b"old/99" not in remote.objects)
    order = [key for key in remote.objects if key.startswith((b"copy/", b"new/", b"documents/l"))]
    assert order.index(b"documents/letter") < 100


def test_a_sync_does_not_wait_for_a_storm(new_fs, remote, monkeypatch):
    monkeypatch.setattr(Activity, "in_storm", True)
    monkeypatch.setattr(sender, "STORM_INTERVAL", 3600)
    monkeypatch.setattr(sender, "STORM_PATIENCE", 10**9)
    fs = new_fs()
    for number in range(100):
        fs.write(f"{number}", b"data")
    assert not remote.objects
    assert fs.sync() == []
    assert len(remote.contents()) == 100
