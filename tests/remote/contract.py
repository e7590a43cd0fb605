"""What every `Remote` must do. Subclass these in a test module that provides the fixtures.

`open_remote(prefix=b"")`: an async context manager that gives a new client for the same place, which is empty
at the start of each test. It has a small segment size. For `VersionedContract` the bucket keeps versions.
"""

import random

import pytest
import trio

from storjfs.remote.base import BytesSource
from storjfs.remote.errors import (
    DestinationChanged,
    KeyTooLong,
    MetadataTooLarge,
    ObjectNotFound,
    Rejected,
    UploadNotFound,
)
from storjfs.remote.history import AsOf


def content(size, seed=0):
    return random.Random(f"{size}/{seed}").randbytes(size)


async def put(remote, key, data=b"data", metadata=None, replaces=None):
    return await remote.put(key, BytesSource(data), metadata or {}, replaces and replaces.version)


async def read_all(remote, info):
    return await remote.read(info.key, info.version, 0, info.size)


async def send_segments(remote, key, upload_id, data):
    size = remote.traits.segment_size
    for index in reversed(range(-(-len(data) // size))):
        await remote.put_segment(key, upload_id, index, BytesSource(data[index * size : (index + 1) * size]))


async def upload(remote, key, data, metadata=None):
    upload_id = await remote.begin_upload(key, metadata or {})
    await send_segments(remote, key, upload_id, data)
    return await remote.commit_upload(key, upload_id, metadata or {}, None)


async def listing(remote, prefix=b"", **options):
    """Every page's objects by key, and its prefixes."""
    objects, prefixes, cursor = [], [], None
    while True:
        page = await remote.list_page(prefix, cursor=cursor, **options)
        objects += page.objects
        prefixes += page.prefixes
        if (cursor := page.cursor) is None:
            assert len({info.key for info in objects}) == len(objects)
            return {info.key: info for info in objects}, sorted(prefixes)


async def history(remote, prefix=b""):
    versions, cursor = [], None
    while True:
        page = await remote.versions(prefix, cursor=cursor)
        versions += page.versions
        if (cursor := page.cursor) is None:
            return versions


async def gather(*calls):
    """Each call's result or exception, in order."""
    results = [None] * len(calls)

    async def run(index):
        try:
            results[index] = await calls[index]
        except Exception as error:
            results[index] = error

    async with trio.open_nursery() as nursery:
        for index in range(len(calls)):
            nursery.start_soon(run, index)
    return results


class FailingSource:
    size = 10_000

    def read_into(self, offset, buffer):
        raise OSError("the spool is damaged")


class _Fixtures:
    @pytest.fixture
    async def remote(self, open_remote):
        async with open_remote() as remote:
            yield remote


class RemoteContract(_Fixtures):
    @pytest.mark.parametrize("size", [0, 1, 4096, 4097, 7404, 7405, 7408, 7424, 100_000, "segment"])
    async def test_an_object_is_the_same_from_every_call(self, remote, size):
        data = content(remote.traits.segment_size if size == "segment" else size)
        info = await put(remote, b"d/f", data, {"name": "välue", "empty": ""})
        assert (info.key, info.size, info.metadata) == (b"d/f", len(data), {"name": "välue", "empty": ""})
        assert await remote.stat(b"d/f") == info
        assert await listing(remote, b"d/") == ({b"d/f": info}, [])
        assert await read_all(remote, info) == data

    async def test_ranges(self, remote):
        segment = remote.traits.segment_size
        data = content(2 * segment + 100)
        info = await upload(remote, b"f", data)
        ranges = [
            (0, 1),
            (7407, 2),
            (7408, 7408),
            (segment - 1, 2),
            (segment, 5),
            (segment - 9, segment + 50),
        ]
        for offset, length in [*ranges, (len(data) - 1, 1), (5, 0), (0, len(data))]:
            assert await remote.read(b"f", info.version, offset, length) == data[offset : offset + length]
        with pytest.raises(Rejected):
            await remote.read(b"f", info.version, len(data) - 1, 2)

    async def test_a_small_read_costs_little(self, remote):
        info = await put(remote, b"f", content(remote.traits.segment_size))
        before = remote.traffic.bytes_fetched
        await remote.read(b"f", info.version, 100_000, 4096)
        assert 4096 <= remote.traffic.bytes_fetched - before < 32 * 1024

    async def test_a_missing_object(self, remote):
        version = (await put(remote, b"d/f")).version
        calls = [
            remote.stat(b"d"),
            remote.read(b"x", version, 0, 1),
            remote.move(b"x", version, b"y", None),
            remote.copy(b"x", version, b"y", None),
            remote.set_metadata(b"x", version, {}),
        ]
        assert [type(error) for error in await gather(*calls)] == [ObjectNotFound] * len(calls)

    async def test_a_replaced_version_cannot_be_changed(self, remote):
        old = await put(remote, b"f", b"old")
        new = await put(remote, b"f", b"new", replaces=old)
        assert new.version != old.version
        with pytest.raises(ObjectNotFound):
            await remote.move(b"f", old.version, b"g", None)
        with pytest.raises(ObjectNotFound):
            await remote.set_metadata(b"f", old.version, {"a": "b"})
        assert await listing(remote) == ({b"f": new}, [])

    async def test_a_replaced_version_never_reads_as_the_new_one(self, remote):
        old = await put(remote, b"f", b"old")
        await put(remote, b"f", b"new", replaces=old)
        [result] = await gather(read_all(remote, old))
        assert result == b"old" or isinstance(result, ObjectNotFound)

    @pytest.mark.parametrize("size", [10, 10_000])
    async def test_creating_never_replaces(self, remote, size):
        first = await put(remote, b"f")
        with pytest.raises(DestinationChanged):
            await put(remote, b"f", content(size))
        assert await remote.stat(b"f") == first
        assert not await remote.pending_uploads(b"f")

    async def test_odd_names_stay_apart(self, remote):
        keys = [b"a", b"a/", b"a/b", b"a//b", b"/a", b"a/../b", "é/日本".encode(), b"n" * 300]
        infos = {key: await put(remote, key, key) for key in keys}
        assert await listing(remote, recursive=True) == (infos, [])
        assert await listing(remote, b"a/") == ({k: infos[k] for k in (b"a/", b"a/b")}, [b"a/../", b"a//"])
        assert await listing(remote, b"/") == ({b"/a": infos[b"/a"]}, [])
        assert [await read_all(remote, infos[key]) for key in keys] == keys

    @pytest.mark.parametrize("limit", [1, 4])
    async def test_pages_hold_each_entry_once(self, remote, limit):
        files = [b"d/%d" % number for number in range(5)]
        deeper = [b"d/sub%d/%d" % (number % 3, number) for number in range(6)]
        await gather(*(put(remote, key) for key in [*files, *deeper, b"dd/other"]))
        objects, prefixes = await listing(remote, b"d/", limit=limit)
        assert (sorted(objects), prefixes) == (files, [b"d/sub0/", b"d/sub1/", b"d/sub2/"])
        objects, prefixes = await listing(remote, b"d/", limit=limit, recursive=True)
        assert (sorted(objects), prefixes) == (sorted(files + deeper), [])
        assert await listing(remote, b"nothing/") == ({}, [])

    async def test_a_prefix_is_a_window_on_the_bucket(self, remote, open_remote):
        await put(remote, b"outside")
        async with open_remote(b"in/") as inner:
            info = await put(inner, b"f", b"inside")
            assert await listing(inner, recursive=True) == ({b"f": info}, [])
            assert inner.traits.identity != remote.traits.identity
        assert await read_all(remote, await remote.stat(b"in/f")) == b"inside"

    async def test_another_client_has_the_same_identity_and_wrapping_key(self, remote, open_remote):
        async with open_remote() as other:
            assert (other.traits, other.wrapping_key()) == (remote.traits, remote.wrapping_key())
        assert len(remote.wrapping_key()) == 32

    async def test_what_cannot_be_stored_is_refused_without_a_request(self, remote):
        remote.check_write(b"f", {"a": "b"})
        remote.check_delete(b"f")
        with pytest.raises(KeyTooLong):
            remote.check_write(b"long/" * 1000, {})
        with pytest.raises(MetadataTooLarge):
            remote.check_write(b"f", {"a": "b" * 10_000})
        with pytest.raises(Rejected):
            await put(remote, b"f", bytes(remote.traits.segment_size + 1))
        assert remote.traffic.requests == 0

    async def test_a_sources_error_reaches_the_caller(self, remote):
        with pytest.raises(OSError, match="spool is damaged"):
            await remote.put(b"f", FailingSource(), {}, None)
        assert await listing(remote) == ({}, [])
        assert not await remote.pending_uploads(b"f")

    @pytest.mark.parametrize("size", [10, 5000])
    async def test_one_refused_put_neither_loses_nor_repeats_the_others(self, remote, size):
        taken = await put(remote, b"3")
        keys = [b"%d" % number for number in range(8)]
        results = await gather(*(put(remote, key, content(size, key)) for key in keys))
        assert isinstance(results[3], DestinationChanged)
        results[3] = taken
        assert await listing(remote) == (dict(zip(keys, results, strict=True)), [])
        assert not any(await gather(*(remote.pending_uploads(key) for key in keys)))

    async def test_one_missing_object_does_not_spoil_other_reads(self, remote):
        infos = await gather(*(put(remote, b"%d" % number, b"%d" % number) for number in range(6)))
        await remote.delete_many([(b"2", infos[2].version)])
        infos[2] = type(infos[2])(b"2", 1, infos[0].version, 0, {})
        results = await gather(*(read_all(remote, info) for info in infos))
        assert isinstance(results.pop(2), ObjectNotFound)
        assert results == [b"0", b"1", b"3", b"4", b"5"]

    async def test_an_upload_is_hidden_until_another_client_finishes_it(self, remote, open_remote):
        segment = remote.traits.segment_size
        data = content(segment + 5000)
        upload_id = await remote.begin_upload(b"f", {"by": "first"})
        await remote.put_segment(b"f", upload_id, 0, BytesSource(bytes(segment)))
        await remote.put_segment(b"f", upload_id, 1, BytesSource(b"short"))
        assert await listing(remote) == ({}, [])
        async with open_remote() as other:
            [pending] = await other.pending_uploads(b"f")
            assert (pending.upload_id, pending.metadata) == (upload_id, {"by": "first"})
            assert await other.read_segment(b"f", upload_id, 1, 1, 3) == b"hor"
            await send_segments(other, b"f", upload_id, data)
            assert await other.read_segment(b"f", upload_id, 0, 9000, 9000) == data[9000:18000]
            info = await other.commit_upload(b"f", upload_id, {}, None)
        assert (await remote.stat(b"f"), info.metadata) == (info, {})
        assert await read_all(remote, info) == data
        assert not await remote.pending_uploads(b"f")
        with pytest.raises(UploadNotFound):
            await remote.commit_upload(b"f", upload_id, {}, info.version)

    async def test_a_refused_commit_leaves_the_upload_pending(self, remote):
        upload_id = await remote.begin_upload(b"f", {})
        await send_segments(remote, b"f", upload_id, b"ours")
        theirs = await put(remote, b"f", b"theirs")
        with pytest.raises(DestinationChanged):
            await remote.commit_upload(b"f", upload_id, {}, None)
        assert (
            await read_all(remote, await remote.commit_upload(b"f", upload_id, {}, theirs.version)) == b"ours"
        )

    async def test_an_aborted_upload_is_gone(self, remote):
        kept, aborted = [await remote.begin_upload(b"f", {}) for _ in range(2)]
        await send_segments(remote, b"f", aborted, b"data")
        for _ in range(2):
            await remote.abort_upload(b"f", aborted)
        assert [pending.upload_id for pending in await remote.pending_uploads(b"f")] == [kept]
        calls = [
            send_segments(remote, b"f", aborted, b"data"),
            remote.read_segment(b"f", aborted, 0, 0, 1),
            remote.commit_upload(b"f", aborted, {}, None),
        ]
        for call in calls:  # in turn: on GCS a refused segment exists for a moment, and could be read
            with pytest.raises(UploadNotFound):
                await call

    async def test_a_move_sends_no_content_and_can_be_repeated(self, remote, open_remote):
        data = content(remote.traits.segment_size + 10)
        info, replaced = await upload(remote, b"a/f", data, {"a": "b"}), await put(remote, b"b/g")
        traffic = remote.traffic.bytes_sent, remote.traffic.bytes_fetched
        moved = await remote.move(b"a/f", info.version, b"b/g", replaced.version)
        assert (remote.traffic.bytes_sent, remote.traffic.bytes_fetched) == traffic
        async with open_remote() as other:
            assert await other.move(b"a/f", info.version, b"b/g", replaced.version) == moved
        assert await listing(remote, recursive=True) == ({b"b/g": moved}, [])
        assert (await read_all(remote, moved), moved.metadata) == (data, {"a": "b"})

    async def test_a_repeated_move_spares_a_new_object_of_the_old_name(self, remote):
        info = await put(remote, b"f")
        moved = await remote.move(b"f", info.version, b"g", None)
        new = await put(remote, b"f", b"new")
        assert await remote.move(b"f", info.version, b"g", None) == moved
        assert await listing(remote) == ({b"f": new, b"g": moved}, [])

    async def test_a_move_carries_metadata_that_another_client_set(self, remote, open_remote):
        info = await put(remote, b"f", metadata={"mode": "old"})
        async with open_remote() as other:
            await other.set_metadata(b"f", info.version, {"mode": "new"})
        moved = await remote.move(b"f", info.version, b"g", None)
        assert (moved.metadata, await remote.stat(b"g")) == ({"mode": "new"}, moved)

    async def test_a_copy_outlives_its_source(self, remote):
        data = content(10_000)
        info = await put(remote, b"f", data, {"a": "b"})
        copied = await remote.copy(b"f", info.version, b"d/g", None)
        with pytest.raises(DestinationChanged):
            await remote.copy(b"f", info.version, b"d/g", None)
        await remote.delete_many([(b"f", info.version)])
        assert await listing(remote, recursive=True) == ({b"d/g": copied}, [])
        assert (await read_all(remote, copied), copied.metadata) == (data, {"a": "b"})

    async def test_metadata_is_replaced_whole_and_keeps_the_version(self, remote):
        info = await put(remote, b"f", b"data", {"a": "1", "b": "2"})
        for metadata in ({"b": "3"}, {}):
            updated = await remote.set_metadata(b"f", info.version, metadata)
            assert (updated.version, updated.metadata) == (info.version, metadata)
            assert await remote.stat(b"f") == updated
        assert await read_all(remote, info) == b"data"

    async def test_deleting_takes_any_number_and_forgives_missing_keys(self, remote):
        kept, *doomed = await gather(*(put(remote, b"d/%d" % number) for number in range(4)))
        missing = [(b"missing/%d" % number, kept.version) for number in range(1001)]
        objects = missing + [(info.key, info.version) for info in [*doomed, doomed[0]]]
        assert list(await remote.delete_many(objects)) == [None] * len(objects)
        assert list(await remote.delete_many([])) == []
        assert await listing(remote, recursive=True) == ({kept.key: kept}, [])


class VersionedContract(_Fixtures):
    async def test_old_versions_are_listed_read_and_restored(self, remote, open_remote):
        data = content(10_000)
        first = await put(remote, b"d/f", data, {"n": "1"})
        second = await put(remote, b"d/f", b"second", replaces=first)
        await remote.delete_many([(b"d/f", second.version)])
        with pytest.raises(ObjectNotFound):
            await remote.stat(b"d/f")
        marker, *versions = await history(remote, b"d/")
        assert (marker.info.key, marker.is_delete_marker, marker.is_latest) == (b"d/f", True, True)
        assert [(v.info, v.is_delete_marker, v.is_latest) for v in versions] == [
            (second, False, False),
            (first, False, False),
        ]
        assert await read_all(remote, first) == data
        async with open_remote() as other:
            assert await read_all(other, second) == b"second"
            restored = await other.copy(b"d/f", first.version, b"d/f", None)
        assert (await remote.stat(b"d/f"), restored.metadata) == (restored, {"n": "1"})
        assert await read_all(remote, restored) == data

    async def test_no_old_version_comes_back_after_a_move(self, remote):
        first = await put(remote, b"f", b"first")
        second = await put(remote, b"f", b"second", replaces=first)
        for _ in range(2):
            moved = await remote.move(b"f", second.version, b"g", None)
            assert await listing(remote) == ({b"g": moved}, [])
        assert await read_all(remote, first) == b"first"

    async def test_a_repeated_move_spares_an_older_object_that_moved_in(self, remote):
        older, newer = await put(remote, b"b", b"older"), await put(remote, b"a", b"newer")
        await remote.move(b"a", newer.version, b"spare", None)
        swapped = await remote.move(b"b", older.version, b"a", None)
        await remote.move(b"a", newer.version, b"spare", None)
        assert await remote.stat(b"a") == swapped

    async def test_a_folder_of_deleted_objects_is_not_listed(self, remote):
        info = await put(remote, b"d/f")
        await remote.delete_many([(info.key, info.version)])
        assert await listing(remote) == ({}, [])

    async def test_a_past_time_shows_what_was_there(self, remote):
        old, doomed = await put(remote, b"d/f", b"old"), await put(remote, b"gone/f", b"doomed")
        past = AsOf(remote, doomed.created_ns)
        await put(remote, b"d/f", b"new", replaces=old)
        await put(remote, b"later/f")
        await remote.delete_many([(doomed.key, doomed.version)])
        assert await listing(past) == ({}, [b"d/", b"gone/"])
        assert await listing(past, recursive=True, limit=1) == ({b"d/f": old, b"gone/f": doomed}, [])
        assert await read_all(past, await past.stat(b"d/f")) == b"old"
        with pytest.raises(ObjectNotFound):
            await past.stat(b"later/f")
