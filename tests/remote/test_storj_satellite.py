"""A satellite that loses replies, refuses, hangs and restarts."""

import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.remote.base import BytesSource
from storjfs.remote.errors import QuotaExceeded, Throttled, Unavailable, UploadNotFound
from storjfs.remote.storj import catalog
from storjfs.wire.errors import Code
from tests.remote.contract import content, gather, history, listing, put, read_all, send_segments, upload
from tests.support.network import Network

THROTTLED = Code.RESOURCE_EXHAUSTED, "Too Many Requests"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("satellite") / "network") as network:
        yield network


@pytest.fixture
def grant(network):
    return Grant.parse(network.grant)


@pytest.fixture
def versioned(network, bucket):
    """Every write that is repeated shows as a second version."""
    network.make_bucket(bucket, versioned=True)


async def put_many(remote, count, size=10):
    infos = await gather(*(put(remote, b"%d" % number, content(size, number)) for number in range(count)))
    assert not [error for error in infos if isinstance(error, Exception)]
    return infos


async def assert_each_stored_once(remote, network, infos):
    assert sorted((each.info for each in await history(remote)), key=repr) == sorted(infos, key=repr)
    assert network.pending_uploads() == 0


@pytest.mark.parametrize("size", [0, 5000])
async def test_concurrent_calls_share_batches(remote, network, size):
    before = network.counters()
    infos = await put_many(remote, 48, size)
    assert (network.counters() - before).calls["CommitObject"] == 48
    assert (network.counters() - before).round_trips < (48 if size == 0 else 96) * 3 / 4
    before = network.counters()
    assert await gather(*(read_all(remote, info) for info in infos)) == [content(size, n) for n in range(48)]
    assert (network.counters() - before).round_trips < 12


@pytest.mark.usefixtures("versioned")
@pytest.mark.parametrize("size", [10, 5000])
@pytest.mark.parametrize("rpc", ["BeginObject", "CommitObject"])
async def test_a_lost_reply_neither_loses_nor_repeats_a_put(remote, network, rpc, size):
    network.drop_reply(rpc, times=2)
    await assert_each_stored_once(remote, network, await put_many(remote, 8, size))


@pytest.mark.usefixtures("versioned")
@pytest.mark.parametrize("refusal", [THROTTLED, (Code.INTERNAL, "database")])
@pytest.mark.parametrize(
    ("rpc", "size"), [("MakeInlineSegment", 10), ("BeginSegment", 5000), ("CommitObject", 5000)]
)
async def test_a_refusal_in_mid_batch_neither_loses_nor_repeats_a_put(remote, network, rpc, size, refusal):
    network.fail_call(rpc, *refusal, after=5)
    await assert_each_stored_once(remote, network, await put_many(remote, 8, size))


@pytest.mark.usefixtures("versioned")
@pytest.mark.parametrize(
    "rpc",
    [
        "BeginObject",
        "CommitSegment",
        "CommitObject",
        "UpdateObjectMetadata",
        "FinishMoveObject",
        "FinishCopyObject",
    ],
)
async def test_a_lost_reply_to_any_change_is_settled(remote, network, rpc):
    network.drop_reply(rpc)
    info = await upload(remote, b"a", content(5000))
    info = await remote.set_metadata(b"a", info.version, {"a": "b"})
    moved = await remote.move(b"a", info.version, b"b", None)
    copied = await remote.copy(b"b", info.version, b"c", None)
    assert await listing(remote) == ({b"b": moved, b"c": copied}, [])
    assert sum(not each.is_delete_marker for each in await history(remote)) == 2
    assert (await read_all(remote, copied), network.pending_uploads()) == (content(5000), 0)


@pytest.mark.usefixtures("versioned")
async def test_repeating_a_move_that_stopped_halfway_hides_the_old_version(remote, open_remote, network):
    old = await put(remote, b"f", b"old")
    new = await put(remote, b"f", b"new", replaces=old)
    network.fail_call("DeleteObjects", Code.UNKNOWN, "failed")
    with pytest.raises(Unavailable):
        await remote.move(b"f", new.version, b"g", None)
    assert await remote.stat(b"f") == old
    async with open_remote() as restarted:
        moved = await restarted.move(b"f", new.version, b"g", None)
    assert await listing(remote) == ({b"g": moved}, [])


async def test_moving_a_listed_object_takes_two_requests(remote, open_remote, network):
    await put_many(remote, 10)
    async with open_remote() as other:
        objects, _ = await listing(other)
        before = network.counters()
        await gather(*(other.move(key, info.version, b"d/" + key, None) for key, info in objects.items()))
    expected = {"BeginMoveObject": 10, "FinishMoveObject": 10, "GetBucketVersioning": 1}
    assert (network.counters() - before).calls == expected


async def test_an_object_too_long_for_one_message_moves_in_chunks(open_remote, network):
    async with open_remote(segment_size=4096) as remote:
        assert remote.traits.max_move_segments == 10_000
        upload_id = await remote.begin_upload(b"f", {})
        segments = [number.to_bytes(4) * 1024 for number in range(10_001)]
        for first in range(0, len(segments), 500):
            batch = enumerate(segments[first : first + 500], first)
            sends = (remote.put_segment(b"f", upload_id, n, BytesSource(each)) for n, each in batch)
            assert not any(await gather(*sends))
        info = await remote.commit_upload(b"f", upload_id, {"a": "b"}, None)
        assert remote.traits.max_move_segments == remote.traits.max_segments
        network.drop_reply("ChunkedMove.Finish")
        moved = await remote.move(b"f", info.version, b"g", None)
        assert await listing(remote) == ({b"g": moved}, [])
        for index in (0, 5000, 10_000):
            assert await remote.read(b"g", moved.version, index * 4096, 4096) == segments[index]


@pytest.mark.usefixtures("versioned")
async def test_long_listings_of_a_versioned_bucket(remote, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_PAGE_ITEMS", 3)
    infos = await gather(*(put(remote, b"%d/%d" % divmod(number, 2)) for number in range(16)))
    await remote.delete_many([(info.key, info.version) for info in infos[:7]])
    assert await listing(remote) == ({}, [b"%d/" % number for number in range(3, 8)])
    assert len(await history(remote)) == 16 + 7
    assert await gather(*(read_all(remote, info) for info in infos)) == [b"data"] * 16


async def test_a_hung_satellite_fails_every_call_and_then_recovers(remote, open_remote, network):
    info = await put(remote, b"f")
    async with open_remote(timeout=2) as remote:
        network.freeze_satellite()
        try:
            calls = [
                remote.stat(b"f"),
                put(remote, b"g", bytes(5000)),
                *(read_all(remote, info) for _ in range(99)),
            ]
            assert {isinstance(error, Unavailable) for error in await gather(*calls)} == {True}
            assert not remote.traffic.online
        finally:
            network.thaw_satellite()
        assert (await remote.stat(b"f"), remote.traffic.online) == (info, True)
    network.expire_pending_uploads()


async def test_a_call_waits_out_a_restart(remote, network):
    info = await put(remote, b"f", content(10_000))
    assert await read_all(remote, info) == content(10_000)
    network.kill()
    results = await gather(read_all(remote, info), trio.to_thread.run_sync(network.start))
    assert results == [content(10_000), None]


async def test_an_expired_upload_is_reported(remote, network):
    upload_id = await remote.begin_upload(b"f", {})
    network.expire_pending_uploads()
    calls = [send_segments(remote, b"f", upload_id, bytes(size)) for size in (10, 5000)]
    results = await gather(*calls, remote.commit_upload(b"f", upload_id, {}, None))
    assert [type(error) for error in results] == [UploadNotFound] * 3


async def test_a_full_quota_is_named(remote, network):
    await put(remote, b"f", content(10_000))
    network.set_quotas(storage_bytes=1)
    try:
        with pytest.raises(QuotaExceeded, match="storage limit"):
            await put(remote, b"g")
    finally:
        network.set_quotas()


async def test_a_rate_limit_that_never_lifts_is_reported(open_remote, network):
    network.fail_call("ListObjects", *THROTTLED, times=1000)
    network.fail_call("GetObject", *THROTTLED, times=1000)
    network.drop_reply("CommitObject")
    async with open_remote(timeout=2) as remote:
        results = await gather(remote.list_page(b""), put(remote, b"f"))
    for rpc in ("ListObjects", "GetObject"):
        network.fail_call(rpc, *THROTTLED, times=0)
    assert [type(error) for error in results] == [Throttled, Unavailable]  # the put did take effect


class TestWithStorjsLimits:
    @pytest.fixture(scope="class")
    @classmethod
    def network(cls, tmp_path_factory):
        with Network(tmp_path_factory.mktemp("limits") / "network", storj_limits=True) as network:
            yield network

    @pytest.mark.usefixtures("versioned")
    async def test_a_burst_of_writes_is_slowed_and_not_failed(self, remote, network):
        await assert_each_stored_once(remote, network, await put_many(remote, 60))

    async def test_rewriting_one_key_is_slowed_and_not_failed(self, remote):
        info = None
        for number in range(5):
            info = await put(remote, b"f", b"%d" % number, replaces=info)
        assert await gather(*(read_all(remote, info) for _ in range(20))) == [b"4"] * 20
