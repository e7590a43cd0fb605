"""Sending gives way to busy programs, but never stops for them."""

import os
import time

import trio

from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.sending import sender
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
    await keep_up(activity.notice_change, 10, 10)
    assert not activity.in_storm
    await keep_up(activity.notice_change, 100, 10)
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


def test_files_trickle_out_in_an_endless_storm(new_fs, remote, monkeypatch):
    monkeypatch.setattr(Activity, "in_storm", True)
    monkeypatch.setattr(sender, "STORM_INTERVAL", 0.01)
    fs = new_fs()
    for number in range(5):
        fs.write(f"{number}", b"data")
    eventually(lambda: len(remote.objects) == 5)
    assert set(remote.contents().values()) == {b"data"}


def test_a_sync_does_not_wait_for_a_storm(new_fs, remote, monkeypatch):
    monkeypatch.setattr(Activity, "in_storm", True)
    monkeypatch.setattr(sender, "STORM_INTERVAL", 3600)
    fs = new_fs()
    for number in range(100):
        fs.write(f"{number}", b"data")
    assert not remote.objects
    assert fs.sync() == []
    assert len(remote.objects) == 100
