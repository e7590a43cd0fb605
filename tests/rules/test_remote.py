"""Storj's rules, as the remote's callers meet them."""

import dataclasses
import time

import pytest
import trio

from storjfs.crypto.grant import Grant, Permission
from storjfs.remote.base import EXPIRES_KEY, BytesSource
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Rejected, RemoteError, UploadNotFound
from storjfs.remote.storj import catalog, sweep
from storjfs.wire.errors import Code
from tests.remote.contract import content, gather, history, listing, put, read_all
from tests.support.outside import StorjPlace

HOUR_NS = 3600 * 10**9


def in_hours(count):
    return {EXPIRES_KEY: str((time.time_ns() + count * HOUR_NS) // 1000 * 1000)}


@pytest.mark.parametrize("size", [10, 5000])
async def test_an_upload_that_another_client_aborted_takes_no_segment_and_no_commit(place, size):
    async with place.open_remote() as remote, place.open_remote() as other:
        ids = {key: await remote.begin_upload(key, {}) for key in (b"a", b"b")}
        for key, upload_id in ids.items():
            await remote.put_segment(key, upload_id, 0, BytesSource(content(size)))
            await other.abort_upload(key, upload_id)
        with pytest.raises(UploadNotFound):
            await remote.put_segment(b"a", ids[b"a"], 1, BytesSource(content(size)))
        with pytest.raises(UploadNotFound):
            await remote.commit_upload(b"b", ids[b"b"], {}, None)
        assert await listing(remote) == ({}, [])


async def test_versioning_that_is_turned_on_in_mid_upload_keeps_the_old_content(place):
    async with place.open_remote() as remote:
        old, upload_id = await put(remote, b"f", b"old"), await remote.begin_upload(b"f", {})
        await remote.put_segment(b"f", upload_id, 0, BytesSource(b"newer"))
        await trio.to_thread.run_sync(place.on_project, "set_versioning", True)
        await remote.commit_upload(b"f", upload_id, {}, old.version)
        assert [version.info.size for version in await history(remote)] == [5, 3]


@pytest.mark.parametrize("keeps_versions", [False, True])
def test_a_copy_takes_the_name_of_an_object_that_has_expired(place, keeps_versions):
    if keeps_versions:
        place.on_project("set_versioning", True)
    place.put_expired("g")

    async def copy(remote):
        await remote.copy(b"f", (await put(remote, b"f")).version, b"g", None)

    place.call(copy)
    assert place.contents() == {"f": b"data", "g": b"data"}


async def test_an_object_that_comes_and_goes_is_not_taken_for_an_expired_one(faulty):
    async with faulty.open_remote() as remote:
        theirs = await put(remote, b"lock", b"first")
        faulty.network.fail_call("GetObject", Code.NOT_FOUND, "object not found: ", times=5)
        with pytest.raises(DestinationChanged):
            await put(remote, b"lock", b"second")
        assert await listing(remote) == ({b"lock": theirs}, [])


def test_the_version_beneath_an_expired_one_shows_again(versioned):
    versioned.put("f", b"beneath")
    versioned.put_expired("f")
    assert versioned.contents() == {"f": b"beneath"}


async def test_an_expiry_is_set_kept_and_never_stored_as_a_pair(place):
    async with place.open_remote() as remote:
        expiring = in_hours(1)
        info = await put(remote, b"f", metadata=expiring)
        assert await listing(remote) == ({b"f": info}, [])
        upload_id = await remote.begin_upload(b"long", expiring)
        await remote.put_segment(b"long", upload_id, 0, BytesSource(b"data"))
        await remote.commit_upload(b"long", upload_id, {}, None)
        await remote.set_metadata(b"f", info.version, in_hours(2))
        await remote.copy(b"f", info.version, b"copy", None)
        await remote.move(b"f", info.version, b"moved", None)
        objects, _ = await listing(remote)
        assert [info.metadata for info in objects.values()] == [expiring] * 3


@pytest.mark.parametrize("expiry", [lambda: in_hours(-1), lambda: {EXPIRES_KEY: "soon"}])
async def test_an_expiry_that_cannot_be_had_does_not_cost_the_content(place, expiry):
    async with place.open_remote() as remote:
        for key, size in ((b"inline", 10), (b"remote", 5000)):
            await put(remote, key, content(size), expiry())
            assert (await remote.stat(key)).metadata == {}


def test_a_grants_lifetime_and_a_buckets_retention_beat_an_expiry(lockable):
    short_lived = lockable.narrowed(max_object_ttl_ns=HOUR_NS)
    short_lived.put("f", b"data", in_hours(5))
    assert lockable.expiry("f") < time.time_ns() + 2 * HOUR_NS
    lockable.retain_by_default()
    lockable.put("g", b"data", in_hours(5))
    assert lockable.expiry("g") is None

    async def refused(remote):
        with pytest.raises(Rejected, match="without a MaxObjectTTL"):
            await put(remote, b"h")

    short_lived.call(refused)


@pytest.mark.parametrize("rpc", ["FinishCopyObject", "DeleteObjects"])
@pytest.mark.parametrize("takes_effect", [False, True])
def test_a_locked_move_that_is_cut_short_ends_with_one_copy(faulty, rpc, takes_effect):
    faulty.on_project("set_versioning", True).retain_by_default()
    faulty.put("f", b"data")
    version = faulty.infos()["f"].version
    if takes_effect:
        faulty.network.drop_reply(rpc)
    else:
        faulty.network.fail_call(rpc, Code.INTERNAL, "internal error", times=3)
    moves = [faulty.call(lambda remote: gather(remote.move(b"f", version, b"g", None)))[0] for _ in range(3)]
    assert isinstance(moves[0], RemoteError) != takes_effect
    assert moves[1] == moves[2] == faulty.infos()["g"]
    assert (faulty.keys(), faulty.history()["g"]) == (["g"], [4])


def test_a_locked_move_that_is_repeated_spares_a_new_object_and_fakes_no_success(lockable):
    lockable.retain_by_default()

    async def moves(remote):
        info = await put(remote, b"f", content(5000))
        moved = await remote.move(b"f", info.version, b"g", None)
        new = await put(remote, b"f", b"new")
        assert await remote.move(b"f", info.version, b"g", None) == moved
        assert await listing(remote) == ({b"f": new, b"g": moved}, [])
        assert await read_all(remote, moved) == content(5000)
        with pytest.raises(ObjectNotFound):
            await remote.move(b"other", info.version, b"g", None)

    lockable.call(moves)


@pytest.mark.parametrize("learn", ["put", "listing"])
async def test_a_delete_spares_what_another_client_wrote_after_the_look(place, learn):
    async with place.open_remote() as remote, place.open_remote() as other:
        keys = [b"kept", b"d/moved", b"d/replaced", b"d/gone", b"d/e/plain"]
        infos = [await put(remote, key) for key in keys]
        if learn == "listing":
            await listing(remote, recursive=True)
        await other.move(b"d/moved", infos[1].version, b"spare", None)
        await put(other, b"d/moved")
        await other.move(b"spare", infos[1].version, b"d/moved", "any")
        theirs = await put(other, b"d/replaced", b"theirs", replaces=infos[2])
        await other.delete_many([(b"d/gone", infos[3].version)])
        results = await remote.delete_many([(info.key, info.version) for info in infos[1:]])
        assert [type(result) for result in results] == [type(None), DestinationChanged, *[type(None)] * 2]
        assert await listing(remote, recursive=True) == ({b"kept": infos[0], b"d/replaced": theirs}, [])


async def test_a_delete_erases_nothing_once_versioning_is_on(place):
    async with place.open_remote() as remote:
        first, second = await put(remote, b"a"), await put(remote, b"b")
        assert await remote.delete_many([(b"a", first.version)]) == [None]
        await trio.to_thread.run_sync(place.on_project, "set_versioning", True)
        assert await remote.delete_many([(b"b", second.version)]) == [None]
        assert [(v.info.key, v.is_delete_marker) for v in await history(remote)] == [
            (b"b", True),
            (b"b", False),
        ]


@pytest.mark.parametrize("keeps_versions", [False, True])
async def test_deleting_scattered_keys_pages_past_the_others(place, keeps_versions, monkeypatch):
    monkeypatch.setattr(sweep, "_ITEMS_PER_KEY", 1)
    monkeypatch.setattr(sweep, "_LANES", 2)
    if keeps_versions:
        await trio.to_thread.run_sync(place.on_project, "set_versioning", True)
    async with place.open_remote() as remote:
        await gather(*(put(remote, b"%d/%d" % (number % 3, number)) for number in range(40)))
        objects, _ = await listing(remote, recursive=True)
        doomed = [objects.pop(key) for key in list(objects)[::5]]
        stale = dataclasses.replace(next(iter(objects.values())), version="0-0")
        results = await remote.delete_many([(info.key, info.version) for info in [*doomed, stale]])
        assert [type(result) for result in results] == [type(None)] * 8 + [DestinationChanged]
        assert await listing(remote, recursive=True) == (objects, [])


@pytest.mark.parametrize("permission", [{"list": False}, {"read": False}, {"write": False}])
@pytest.mark.parametrize("prefix", ["", "d/"])
def test_a_narrow_grant_can_delete(place, permission, prefix):
    place.put_many({"d/f": b"data", "d/": b"", "d/e/g": b"data"})
    doomed = [(key.removeprefix(prefix).encode(), info.version) for key, info in place.infos().items()]
    grant = Grant.parse(place.grant).restrict(Permission(**permission), [(place.bucket, prefix.encode())])
    narrow = StorjPlace(grant.serialize(), bucket=place.bucket, prefix=prefix)
    assert narrow.call(lambda remote: remote.delete_many(doomed)) == [None] * 3
    assert place.keys() == []


async def test_deleting_a_listed_folder_costs_three_requests(faulty):
    async with faulty.open_remote() as remote:
        await gather(*(put(remote, b"d/%d" % number) for number in range(50)))
        objects, _ = await listing(remote, b"d/")
        before = remote.traffic.requests
        assert not any(await remote.delete_many([(info.key, info.version) for info in objects.values()]))
        assert remote.traffic.requests - before <= 4  # versioning is asked about again after a slow answer


async def test_only_the_first_version_of_a_key_is_the_latest_across_pages(versioned, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_PAGE_ITEMS", 2)
    async with versioned.open_remote() as remote:
        for key in (b"a", b"b"):
            info = None
            for size in (1, 2, 3):
                info = await put(remote, key, content(size), replaces=info)
        assert [(v.info.size, v.is_latest) for v in await history(remote)] == [
            (3, True),
            (2, False),
            (1, False),
        ] * 2
