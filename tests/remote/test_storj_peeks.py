"""Short reads all over an object, on limits that were asked for ahead."""

import random

import trio

from storjfs.remote.storj import peeks
from tests.remote.conftest import SEGMENT_SIZE
from tests.remote.contract import content, upload

DATA = content(2 * SEGMENT_SIZE + 50_000)


async def check(remote, info, offset, length):
    assert await remote.read(info.key, info.version, offset, length) == DATA[offset : offset + length]


async def test_a_look_at_both_ends_asks_for_nothing_more(remote):
    info = await upload(remote, b"f", DATA)
    for offset in (0, 4096, len(DATA) - 4096):
        await check(remote, info, offset, 4096)
    await trio.sleep(0.1)
    assert remote.traffic.by_call["DownloadObject"] == 3


async def test_a_reader_who_jumps_about_does_not_wait_for_the_satellite(remote, monkeypatch):
    info = await upload(remote, b"f", DATA)
    stocked, real_stock = trio.Semaphore(0), peeks.Peeks._stock

    async def stock(*args):
        await real_stock(*args)
        stocked.release()

    monkeypatch.setattr(peeks.Peeks, "_stock", stock)
    for offset in (900_000, 1, 500_000):
        await check(remote, info, offset, 100_000)
    for offset in random.Random(1).sample(range(1, SEGMENT_SIZE - 100_000), 20):
        await stocked.acquire()
        await check(remote, info, offset, 100_000)
    await stocked.acquire()
    assert remote.traffic.by_call["DownloadObject"] == 3 + 21  # one for each stock, and none for those reads


async def test_reads_of_any_length_and_place_get_their_bytes(remote):
    info, rng = await upload(remote, b"f", DATA), random.Random(2)
    for _ in range(60):
        length = rng.choice([1, 7408, 40_000, peeks.MAX_PEEK_SIZE])
        offset = rng.choice([rng.randrange(len(DATA)), SEGMENT_SIZE - length // 2, SEGMENT_SIZE - length])
        await check(remote, info, min(offset, len(DATA) - length), length)
