"""Writing, reading and deleting objects, in one piece or in parts."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.streams_pb2 import StreamMeta
from tests.server.client import SEGMENT_KEY, Client, inline_fields, metadata, metadata_of, refused

Result = pb.DeleteObjectsResponseItem


def layout(segments):
    return [
        (each.position.part_number, each.position.index, each.plain_offset, each.plain_size)
        for each in segments.items
    ]


def test_an_object_shows_only_once_committed_and_replaces_the_old_one_whole(client):
    old = client.put(b"a", b"old")
    upload = client.begin(b"a", **metadata(b"from the begin"))
    client.inline(upload, b"newer")
    assert client.read(b"a") == b"old"
    new = client.commit(upload)
    assert (client.read(b"a"), new.plain_size, metadata_of(new)) == (b"newer", 5, b"from the begin")
    assert new.object_version != old.object_version
    filled = StreamMeta.FromString(client.get(b"a").encrypted_metadata)
    assert (filled.encryption_type, filled.encryption_block_size, filled.number_of_segments) == (2, 7424, 1)
    with refused(Code.NOT_FOUND, "object not found"):
        client.commit(upload)
    with refused(Code.NOT_FOUND, "pending object missing"):
        client.inline(upload, b"late")
    with refused(Code.NOT_FOUND, "segment not found"):
        client.call("DownloadSegment", stream_id=old.stream_id, cursor_position={})
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("ListSegments", stream_id=old.stream_id)


def test_if_none_match_leaves_the_upload_pending(client):
    client.put(b"a", b"first", if_none_match=["*"])
    upload = client.begin(b"a")
    client.inline(upload, b"second")
    with refused(Code.FAILED_PRECONDITION, "object already exists"):
        client.commit(upload, if_none_match=["*"])
    with refused(Code.UNIMPLEMENTED):
        client.commit(upload, if_none_match=["an etag"])
    client.commit(upload)
    assert client.read(b"a") == b"second"


def test_parts_arrive_in_any_order_from_several_clients_and_commit_moves_no_data(client, shared_network):
    other, upload, large = (
        Client.connect(shared_network.grant, client.bucket),
        client.begin(b"a"),
        3 * 1024 * 1024,
    )
    other.inline(upload, b"replaced", part=7)
    other.inline(upload, b"stays", part=7, index=3)
    client.remote(upload, bytes(large), part=2, index=1)
    other.inline(upload, b"end", part=7)
    with refused(Code.FAILED_PRECONDITION, "size of part number 2 is below minimum threshold"):
        client.commit(upload)
    other.remote(upload, bytes(large), part=2)
    pending = client.call("DownloadSegment", stream_id=upload, cursor_position={"part_number": 7})
    assert pending.encrypted_inline_data == b"end"
    before = shared_network.counters()
    whole = client.commit(upload)
    assert (shared_network.counters() - before).calls == {"CommitObject": 1}
    expected = [(2, 0, 0, large), (2, 1, large, large), (7, 0, 2 * large, 3), (7, 3, 2 * large + 3, 5)]
    first = client.call("ListSegments", stream_id=whole.stream_id, limit=3)
    rest = client.call("ListSegments", stream_id=whole.stream_id, cursor_position=first.items[-1].position)
    assert (layout(first) + layout(rest), first.more, rest.more) == (expected, True, False)


def test_uploads_to_one_key_never_mix(client):
    uploads = {name: client.begin(b"a") for name in (b"one", b"two", b"three")}
    for index in range(2):
        for name, upload in uploads.items():
            client.inline(upload, name, index=index)
    first = client.call("ListPendingObjectStreams", key=b"a", limit=2)
    rest = client.call("ListPendingObjectStreams", key=b"a", stream_id_cursor=first.items[-1].stream_id)
    assert (len(first.items), first.more, len(rest.items), rest.more) == (2, True, 1, False)
    client.delete(b"a", status=1, stream_id=rest.items[0].stream_id)
    with refused(Code.NOT_FOUND):
        client.commit(uploads[b"three"])
    client.commit(uploads[b"two"])
    whole = client.commit(uploads[b"one"])
    for index in range(2):
        segment = client.call("DownloadSegment", stream_id=whole.stream_id, cursor_position={"index": index})
        assert segment.encrypted_inline_data == b"one"
    assert client.listed(status=1) == []


@pytest.mark.parametrize(
    ("wanted", "indexes"),
    [
        ({"start_limit": {"plain_start": 6, "plain_limit": 12}}, [1]),
        ({"start_limit": {"plain_start": 5, "plain_limit": 13}}, [0, 1, 2]),
        ({"start": {"plain_start": 23}}, [3, 4]),
        ({"start": {"plain_start": 30}}, []),
        ({"suffix": {"plain_suffix": 1}}, [4]),
        ({"suffix": {"plain_suffix": 99}}, [0, 1, 2, 3, 4]),
    ],
)
def test_a_download_holds_the_segments_of_its_range(client, wanted, indexes):
    client.put_many_segments(b"a", 5)
    download = client.call("DownloadObject", key=b"a", range=wanted)
    assert [item.position.index for item in download.segment_list.items] == indexes
    assert [each.position.index for each in download.segment_download] == indexes[:1]


def test_limits_cover_only_the_blocks_of_the_range(client):
    client.put(b"a", bytes(5 * 7424), remote=True)
    wanted = {"start_limit": {"plain_start": 7407, "plain_limit": 7409}}
    limits = client.call("DownloadObject", key=b"a", range=wanted).segment_download[0].addressed_limits
    assert sorted(each.limit.limit for each in limits) == [0, 0, 2 * 7424, 2 * 7424]


def test_sizes_are_held_to_storjs_limits(client):
    upload = client.begin(b"k" * 4000, **metadata(bytes(2045)))
    client.inline(upload, bytes(4736))
    with refused(Code.INVALID_ARGUMENT, "key length is too big"):
        client.begin(b"k" * 4001)
    with refused(Code.INVALID_ARGUMENT, "Encrypted metadata is too large"):
        client.commit(upload, **metadata(bytes(2045)), encrypted_etag=b"x")
    with refused(Code.INVALID_ARGUMENT, "key size is invalid"):
        client.commit(upload, **metadata(b"m") | {"encrypted_metadata_encrypted_key": b"short"})
    with refused(Code.INVALID_ARGUMENT, "nonce"):
        client.commit(upload, **metadata(b"m") | {"encrypted_metadata_nonce": b"short"})
    with refused(Code.INVALID_ARGUMENT, "inline segment size cannot be larger than"):
        client.inline(upload, bytes(4737))
    with refused(Code.INVALID_ARGUMENT, "negative"):
        client.inline(upload, b"x", index=-1)
    with refused(Code.INVALID_ARGUMENT, "position missing"):
        client.call("MakeInlineSegment", stream_id=upload, **SEGMENT_KEY)
    with refused(Code.INVALID_ARGUMENT, "cannot be in the past"):
        client.begin(b"a", expires_at={})
    with refused(Code.CHECKSUMS_UNSUPPORTED):
        client.begin(b"a", checksum_algorithm=1)


def test_an_upload_has_at_most_ten_thousand_parts(drpc_client):
    upload = drpc_client.begin(b"a")
    parts = [{"stream_id": upload, **inline_fields(b"x", {"part_number": part})} for part in range(10_001)]
    drpc_client.call("Batch", requests=[{"segment_make_inline": part} for part in parts])
    with refused(Code.FAILED_PRECONDITION, "exceeded maximum number of parts"):
        drpc_client.commit(upload)


def test_a_changed_or_foreign_id_is_refused(client, own_client):
    upload = client.begin(b"a")
    segment_id = client.begin_segment(upload, 100).segment_id

    def flipped(token, at):
        return token[:at] + bytes([token[at] ^ 1]) + token[at + 1 :]

    for bad in (
        flipped(upload, 3),
        flipped(upload, len(upload) - 1),
        upload[:-1],
        segment_id,
        own_client.begin(b"a"),
    ):
        with refused(Code.INVALID_ARGUMENT, "stream ID"):
            client.commit(bad)
    for bad in (
        flipped(segment_id, 9),
        upload,
        own_client.begin_segment(own_client.begin(b"a"), 1).segment_id,
    ):
        with refused(Code.INVALID_ARGUMENT, "segment ID"):
            client.call("RetryBeginSegmentPieces", segment_id=bad, retry_piece_numbers=[0])


def test_a_metadata_update_keeps_the_version_and_must_bring_the_etag_along(client):
    stored = client.put(b"a", **metadata(b"old"), encrypted_etag=b"etag")
    update = {"key": b"a", "stream_id": stored.stream_id, **metadata(b"new")}
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("UpdateObjectMetadata", **update)
    with refused(Code.METADATA_INCLUDES_INSUFFICIENT):
        client.call("UpdateObjectMetadata", **update, includes={"custom": True})
    update |= {"set_encrypted_etag": True, "encrypted_etag": b"again"}
    client.call("UpdateObjectMetadata", **update)
    after = client.get(b"a")
    assert (metadata_of(after), after.encrypted_etag, after.object_version) == (
        b"new",
        b"again",
        stored.object_version,
    )
    client.put(b"a")
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("UpdateObjectMetadata", **update)


def test_bulk_deletion_answers_for_each_item_and_compares_whole_versions(client):
    stale = client.put(b"changed").object_version
    for key in (b"changed", b"plain"):
        client.put(key)
    exact = client.put(b"exact").object_version
    items = [(b"changed", stale), (b"plain", b""), (b"exact", exact), (b"missing", b"")]
    items = [{"encrypted_object_key": key, "object_version": version} for key, version in items]
    results = {
        item.encrypted_object_key: item.status for item in client.call("DeleteObjects", items=items).items
    }
    assert results == {
        b"changed": Result.NOT_FOUND,
        b"plain": Result.OK,
        b"exact": Result.OK,
        b"missing": Result.NOT_FOUND,
    }
    assert client.listed() == [b"changed"]
    assert not client.call("DeleteObjects", quiet=True, items=[{"encrypted_object_key": b"changed"}]).items
    assert not client.delete(b"changed").HasField("object")
    with refused(Code.DELETE_OBJECTS_NO_ITEMS):
        client.call("DeleteObjects")
    with refused(Code.DELETE_OBJECTS_TOO_MANY_ITEMS):
        client.call("DeleteObjects", items=items * 251)


def test_fifty_clients_at_once_get_no_error(client):
    def work(number):
        key = b"%d" % number
        client.put(key, key)
        client.put(b"shared", key)
        client.move(key, key + b"-moved")
        return client.read(key + b"-moved")

    with ThreadPoolExecutor(50) as threads:
        assert list(threads.map(work, range(50))) == [b"%d" % number for number in range(50)]
    assert len(client.listed()) == 51
