"""Multipart uploads and appends. STORJFS_TEST_MOST_PARTS=1 adds those of 10,000 parts."""

import hashlib
import os
import random
import subprocess
import sys
import threading

import pytest
import trio

from storjfs.remote.base import BytesSource
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Rejected, Unavailable, UploadNotFound
from storjfs.remote.tasks import each
from tests.gcs.place import GcsPlace
from tests.gcs.strict_server import behave, hang_up, lose_reply, refuse
from tests.remote.contract import content, listing, put, read_all

PART = 16
MOST = pytest.param(
    10_000,
    marks=[
        pytest.mark.skipif(not os.environ.get("STORJFS_TEST_MOST_PARTS"), reason="takes minutes"),
        pytest.mark.timeout(1800),
    ],
)
COUNTS = [1, 32, 33, 1025, MOST]

COMMIT = """
import sys, trio
from storjfs.remote.gcs import Options, open_bucket

async def main(endpoint, bucket, part, upload_id):
    async with open_bucket(bucket, b"", bytes(32), None, Options(endpoint, segment_size=int(part))) as remote:
        await remote.commit_upload(b"f", upload_id, {}, None)

trio.run(main, *sys.argv[1:])
"""


@pytest.fixture
async def remote(open_remote):
    async with open_remote(segment_size=PART) as remote:
        yield remote


def cut(data):
    return [data[at : at + PART] for at in range(0, len(data), PART)]


async def send_shuffled(remote, data, key=b"f", first=0):
    upload_id = await remote.begin_upload(key, {})
    parts = list(enumerate(cut(data)))[first:]
    random.Random(0).shuffle(parts)
    await each(lambda part: remote.put_segment(key, upload_id, part[0], BytesSource(part[1])), parts, 4)
    return upload_id


def clone(place, upload_id):
    """A second upload with the same parts, since sending them is what takes the time."""
    token, other = upload_id[:32], "f" * 32
    for name, found in list(place.store.live.items()):
        place.store.store(name.replace(token, other), found.data, {"metadata": found.metadata})
    return upload_id.replace(token, other)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("server", ["emulator"], indirect=True)
async def test_parts_in_any_order_on_the_emulator(remote, place, count):
    data = content(count * PART - 3)
    info = await remote.commit_upload(b"f", await send_shuffled(remote, data), {"a": "b"}, None)
    assert (await read_all(remote, info), info.metadata, place.names()) == (data, {"a": "b"}, ["f"])


@pytest.mark.parametrize("count", COUNTS)
async def test_parts_in_any_order_then_an_abort_and_a_killed_commit(remote, place, strict, count):
    data = content(count * PART - 3)
    upload_id = await send_shuffled(remote, data)
    before = place.names()
    await remote.abort_upload(b"f", clone(place, upload_id))
    assert place.names() == before
    assert await listing(remote, recursive=True) == await listing(remote) == ({}, [])

    composes = {1: 1, 32: 1, 33: 3, 1025: 35, 10_000: 324}[count]
    reached = threading.Event()

    def die(answer):
        answer()
        reached.set()
        committer.wait()
        return hang_up(answer)

    strict.next("compose", *[behave] * (composes // 2), die)
    arguments = [strict.endpoint, place.bucket, str(PART), upload_id]
    with subprocess.Popen([sys.executable, "-c", COMMIT, *arguments]) as committer:
        await trio.to_thread.run_sync(reached.wait, 120)
        committer.kill()
    assert reached.is_set()

    info = await remote.commit_upload(b"f", upload_id, {}, None)
    assert (await read_all(remote, info), place.names()) == (data, ["f"])
    assert composes <= strict.calls["compose"] <= composes + 9  # only those in flight are repeated
    digests = b"".join(hashlib.md5(part).digest() for part in cut(data))
    await remote.set_metadata(b"f", info.version, {"a": "b"})
    assert place.store.live["f"].metadata["storjfs:gcs:etag"] == f"{hashlib.md5(digests).hexdigest()}-{count}"


async def test_a_commit_consumes_its_parts_and_survives_a_lost_reply(remote, place, strict):
    upload_id = await send_shuffled(remote, data := content(5 * PART))
    strict.next("compose", lose_reply)
    assert await read_all(remote, await remote.commit_upload(b"f", upload_id, {}, None)) == data
    assert (place.counts()["consumed"], place.counts()["commits"], place.names()) == (5, 1, ["f"])


async def test_a_part_replaced_after_a_refused_commit_counts(remote, place, strict):
    upload_id = await send_shuffled(remote, data := content(40 * PART))

    def overtaken(answer):
        place.store.store("f", b"theirs")
        return answer()

    strict.next("compose", behave, behave, overtaken)
    with pytest.raises(DestinationChanged):
        await remote.commit_upload(b"f", upload_id, {}, None)
    theirs = await remote.stat(b"f")
    assert await read_all(remote, theirs) == b"theirs"
    await remote.put_segment(b"f", upload_id, 0, BytesSource(bytes(PART)))
    info = await remote.commit_upload(b"f", upload_id, {}, theirs.version)
    assert (await read_all(remote, info), place.names()) == (bytes(PART) + data[PART:], ["f"])
    assert strict.calls["compose"] == 3 + 2


async def test_an_interrupted_abort_cannot_be_committed_and_can_be_repeated(open_remote, place, strict):
    async with open_remote(segment_size=PART) as remote:
        upload_id = await send_shuffled(remote, content(3 * PART))
    async with open_remote(segment_size=PART, timeout=1) as impatient:
        strict.always["batch"] = refuse(503)
        with pytest.raises(Unavailable):
            await impatient.abort_upload(b"f", upload_id)
    strict.always.clear()
    async with open_remote(segment_size=PART) as remote:
        with pytest.raises(UploadNotFound):
            await remote.commit_upload(b"f", upload_id, {}, None)
        await remote.abort_upload(b"f", upload_id)
    assert place.names() == []


async def test_what_would_give_wrong_bytes_is_refused(remote, place):
    with pytest.raises(UploadNotFound, match="missing"):
        await remote.commit_upload(b"f", await send_shuffled(remote, content(3 * PART), first=1), {}, None)
    upload_id = await send_shuffled(remote, content(3 * PART))
    await remote.put_segment(b"f", upload_id, 1, BytesSource(b"short"))
    with pytest.raises(Rejected, match="full segment size"):
        await remote.commit_upload(b"f", upload_id, {}, None)
    with pytest.raises(Rejected, match="10000 parts"):
        await remote.put_segment(b"f", upload_id, 10_000, BytesSource(b"x"))
    place.store.live[f".storjfs-parts/f-{upload_id[:32]}-upload"].metadata["storjfs:gcs:format"] = "2"
    with pytest.raises(Rejected, match="upgrade"):
        await remote.commit_upload(b"f", upload_id, {}, None)
    assert "f" not in place.names()


async def test_the_longest_name_has_room_for_its_parts(remote, place):
    key, neighbour = "é".encode() * 512, "é".encode() * 511
    upload_id = await send_shuffled(remote, data := content(2 * PART), key)
    assert not await remote.pending_uploads(neighbour)
    assert await read_all(remote, await remote.commit_upload(key, upload_id, {}, None)) == data
    assert place.names() == [key.decode()]


@pytest.mark.parametrize("server", ["strict", "emulator"], indirect=True)
async def test_parts_lie_in_the_parts_bucket_and_are_found_without_it(server):
    place, data = GcsPlace(server, parts_bucket=server.make_bucket()), content(33 * PART)
    async with place.open_remote(segment_size=PART) as remote:
        upload_id = await send_shuffled(remote, data)
    assert server.names(place.bucket) == []
    assert f".storjfs-parts/f-{upload_id[:32]}-0/00032" in server.names(place.parts_bucket)
    parts_bucket, place.parts_bucket = place.parts_bucket, None
    async with place.open_remote(segment_size=PART) as remote:
        info = await remote.commit_upload(b"f", upload_id, {"a": "b"}, None)
        assert (await read_all(remote, info), info.metadata) == (data, {"a": "b"})
    assert (server.names(place.bucket), server.names(parts_bucket)) == (["f"], [])


async def append(remote, base, data, key, replaces):
    first = -(-base.size // PART)
    upload_id = await send_shuffled(remote, data, key, first)
    seam = BytesSource(data[base.size : first * PART])
    return await remote.commit_append(key, upload_id, base, seam, {}, replaces)


@pytest.mark.parametrize(("old", "new"), [(40, 43), (40, 48), (48, 70), (40, 35 * PART)])
@pytest.mark.parametrize("setting", ["plain", "cold", "parts bucket"])
async def test_an_append_sends_only_the_tail_and_spares_the_old_object(strict, old, new, setting):
    place, data = (
        GcsPlace(strict, parts_bucket=strict.make_bucket() if setting == "parts bucket" else None),
        content(new),
    )
    place.store.store("old", data[:old], storage_class="COLDLINE" if setting == "cold" else "STANDARD")
    async with place.open_remote(segment_size=PART) as remote:
        base = await remote.stat(b"old")
        info = await append(remote, base, data, b"new", None)
        assert (remote.traffic.bytes_sent, remote.traffic.bytes_fetched) == (new - old, 0)
        assert (await read_all(remote, info), await read_all(remote, base)) == (data, data[:old])
    assert place.names() == ["new", "old"]


@pytest.mark.parametrize("server", ["strict", "emulator"], indirect=True)
async def test_an_append_in_place_and_to_a_replaced_object(remote):
    data = content(3 * PART)
    base = await put(remote, b"f", data[:10])
    longer = await append(remote, base, data, b"f", base.version)
    assert (await read_all(remote, longer), await remote.stat(b"f")) == (data, longer)
    with pytest.raises(DestinationChanged):
        await append(remote, base, data, b"f", base.version)
    with pytest.raises(ObjectNotFound):
        await append(remote, base, data, b"g", None)
