import errno
import os
import time

import pytest
import trio

from storjfs.cache import reader
from storjfs.cache.blocks import BLOCK_SIZE, BlockCache
from storjfs.cache.sealing import StateKeys
from storjfs.remote.errors import Unreadable
from tests.support.memory import MemoryRemote
from tests.support.mounts import eventually, noise

MIB = 1 << 20


class StreamingRemote(MemoryRemote):
    """Its parts end at `sound` bytes into the object, with an error, or else arrive last first."""

    sound = None

    async def read_in_parts(self, key, version, offset, length, part_size, deliver):
        data = memoryview(await self.read(key, version, offset, length))
        places = range(0, length, part_size)
        for place in places if self.sound else reversed(places):
            if self.sound and offset + min(place + part_size, length) > self.sound:
                raise Unreadable("damaged")
            deliver(place, data[place : place + part_size])
            await trio.lowlevel.checkpoint()


@pytest.fixture(params=[MemoryRemote, StreamingRemote])
def remote(request):
    return request.param(segment_size=MIB)


def read_blocks(fs, handle, start, end):
    return b"".join(fs.pread(handle, BLOCK_SIZE, at) for at in range(start, end, BLOCK_SIZE))


@pytest.mark.parametrize(("start", "most_calls"), [(0, 6), (10 * MIB, 14)])
def test_sequential_reading_grows_to_few_large_ranges_and_fetches_nothing_twice(
    new_fs, remote, start, most_calls
):
    remote.store(b"f", data := noise(64 * MIB + 5))
    fs = new_fs()
    assert read_blocks(fs, fs.open("f", os.O_RDONLY), start, len(data)) == data[start:]
    assert remote.traffic.by_call["read"] <= most_calls
    assert remote.traffic.bytes_fetched == len(data) - start


@pytest.mark.parametrize(("start", "length", "most"), [(0, 3 * MIB, 8 * MIB), (8 * MIB, MIB, 16 * MIB)])
def test_a_reader_who_stops_early_costs_little(new_fs, remote, start, length, most):
    remote.store(b"f", data := noise(64 * MIB))
    fs = new_fs()
    assert read_blocks(fs, fs.open("f", os.O_RDONLY), start, start + length) == data[start : start + length]
    assert remote.traffic.bytes_fetched <= most


@pytest.mark.parametrize("remote", [StreamingRemote], indirect=True)
def test_a_range_that_fails_keeps_its_earlier_parts_and_is_tried_again(new_fs, remote):
    remote.store(b"f", data := noise(24 * MIB))
    remote.sound = 12 * MIB
    fs = new_fs()
    handle = fs.open("f", os.O_RDONLY)
    assert read_blocks(fs, handle, 0, 12 * MIB) == data[: 12 * MIB]
    with pytest.raises(OSError) as failure:
        fs.pread(handle, BLOCK_SIZE, 12 * MIB)
    assert failure.value.errno == errno.EIO
    remote.sound = None
    assert read_blocks(fs, handle, 12 * MIB, len(data)) == data[12 * MIB :]


@pytest.mark.parametrize("remote", [StreamingRemote], indirect=True)
def test_n9_read_ahead_is_given_up_when_the_last_reader_has_closed(new_fs, remote, monkeypatch):
    async def read_only_the_head(key, version, offset, length, part_size, deliver):
        if offset + length <= 3 * MIB:
            return await real_read(key, version, offset, length, part_size, deliver)
        hanging.append(offset)
        try:
            await real_read(key, version, offset, part_size, part_size, deliver)
            await trio.sleep_forever()
        finally:
            hanging.remove(offset)

    monkeypatch.setattr(reader, "REOPEN_SECONDS", 0)
    hanging, real_read, remote.read_in_parts = [], remote.read_in_parts, read_only_the_head
    remote.store(b"f", data := noise(16 * MIB))
    fs = new_fs()
    first, second = fs.open("f", os.O_RDONLY), fs.open("f", os.O_RDONLY)
    for handle in (first, second):
        assert read_blocks(fs, handle, 0, 4 * BLOCK_SIZE) == data[: 4 * BLOCK_SIZE]
    fs.close(first)
    time.sleep(0.1)
    assert hanging
    fs.close(second)
    eventually(lambda: not hanging)
    remote.read_in_parts = real_read
    assert fs.read("f") == data


def test_scattered_reading_fetches_one_block_each(new_fs, remote):
    remote.store(b"f", data := noise(32 * MIB))
    fs = new_fs()
    handle = fs.open("f", os.O_RDONLY)
    for at in range(MIB, len(data), 3 * MIB):
        assert fs.pread(handle, 4096, at) == data[at : at + 4096]
    assert remote.traffic.bytes_fetched == 11 * BLOCK_SIZE


def test_a_scan_of_small_files_fetches_ahead_and_one_read_does_not(new_fs, remote):
    for number in range(10):
        remote.store(b"f%d" % number, b"content")
    fs = new_fs()
    fs.read("f0")
    assert remote.traffic.by_call["read"] == 1
    fs.read("f1")
    assert eventually(lambda: remote.traffic.by_call["read"] == 10)


def test_what_was_written_or_renamed_is_read_without_a_download(new_fs, remote):
    fs = new_fs()
    fs.write("f", noise(3 * MIB))
    fs.sync()
    fs.rename("f", "g")
    fs.sync()
    assert (fs.read("g"), remote.traffic.bytes_fetched) == (noise(3 * MIB), 0)


def test_the_oldest_blocks_go_first_but_never_held_ones(tmp_path, remote):
    blocks = BlockCache(tmp_path, StateKeys(bytes(32)))
    blocks.hold_limit = 2 * MIB
    blocks.set_limit(4 * MIB)
    infos = [remote.store(b"%d" % number, noise(MIB, number)) for number in range(6)]
    assert blocks.hold(infos[0])
    assert not blocks.hold(infos[1])
    for number, info in enumerate(infos):
        assert blocks.write(info, 0, memoryview(noise(MIB, number)))
    reopened = BlockCache(tmp_path, StateKeys(bytes(32)))
    assert reopened.used <= 4 * MIB
    kept = [n for n, info in enumerate(infos) if reopened.read(reopened.name_of(info), info, 0)]
    assert kept == [0, 4, 5]


def test_the_number_of_cached_files_is_bounded_but_for_held_ones(tmp_path, remote, monkeypatch):
    monkeypatch.setattr("storjfs.cache.blocks.MAX_FILES", 3)
    blocks = BlockCache(tmp_path, StateKeys(bytes(32)))
    blocks.hold_limit = blocks.limit = 4 * MIB
    infos = [remote.store(b"%d" % number, b"x") for number in range(20)]
    assert all(blocks.hold(info) for info in infos[:6])
    assert all(blocks.write(info, 0, memoryview(b"x")) for info in infos)
    kept = [n for n, info in enumerate(infos) if blocks.read(blocks.name_of(info), info, 0)]
    assert (kept, len(os.listdir(tmp_path))) == ([0, 1, 2, 3, 4, 5, 17, 18, 19], 9)
