"""Moves, in one step or in chunks, and copies."""

import dataclasses
import hashlib

import pytest

from storjfs.server.folder import DataFolder
from storjfs.server.segments import Segment
from storjfs.wire.errors import Code
from tests.server.client import NEW_METADATA_KEY, finish_fields, metadata, metadata_of, refused, rewrap

ENDS = {"key": b"a", "new_encrypted_object_key": b"b"}


def segment_keys(client, key):
    return [item.encrypted_key for item in client.call("DownloadObject", key=key).segment_list.items]


def chunks_of_keys(client, operation, **fields):
    while True:
        chunk = client.call("ChunkedMove.ListKeys", operation_id=operation, **fields)
        yield chunk.segment_keys
        if not chunk.more:
            return
        fields["after"] = chunk.segment_keys[-1].position


def stage(client, operation, keys):
    client.call("ChunkedMove.StageKeys", operation_id=operation, new_segment_keys=rewrap(keys))


def test_a_move_changes_the_name_and_the_wrapped_keys_and_nothing_else(client):
    before, old_keys = client.put_many_segments(b"a", 3), segment_keys(client, b"a")
    elsewhere = dataclasses.replace(client, bucket=client.bucket + b"-2")
    elsewhere.call("CreateBucket")
    elsewhere.put(b"b", b"replaced")
    client.move(b"a", b"b", new_bucket=elsewhere.bucket)
    after = elsewhere.get(b"b")
    assert client.listed() == []
    assert (after.created_at, after.object_version[8:]) == (before.created_at, before.object_version[8:])
    assert (metadata_of(after), after.encrypted_metadata_encrypted_key) == (b"long", b"m" * 48)
    assert segment_keys(elsewhere, b"b") == [hashlib.sha384(key).digest() for key in old_keys]


@pytest.mark.parametrize("versioned", [False, True])
def test_a_move_fails_if_its_source_was_replaced(client, versioned):
    if versioned:
        client.call("SetBucketVersioning", versioning=True)
    client.put(b"a", b"first")
    begun = client.call("BeginMoveObject", **ENDS)
    client.put(b"a", b"second")
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("FinishMoveObject", **finish_fields(begun, b"b"))
    assert (client.listed(), client.read(b"a")) == ([b"a"], b"second")


def test_a_refused_move_changes_nothing(client):
    client.put_many_segments(b"a", 3)
    old_keys, good = segment_keys(client, b"a"), finish_fields(client.call("BeginMoveObject", **ENDS), b"b")
    keys = good["new_segment_keys"]
    for code, change in [
        (Code.INVALID_ARGUMENT, {"new_segment_keys": keys[:2]}),
        (Code.INVALID_ARGUMENT, {"new_segment_keys": [*keys[:2], keys[0]]}),
        (Code.INVALID_ARGUMENT, {"new_segment_keys": [*keys[:2], keys[2] | {"position": {"index": 9}}]}),
        (Code.INVALID_ARGUMENT, {"new_encrypted_metadata_key": b""}),
        (Code.NOT_FOUND, {"new_bucket": b"no-such-bucket"}),
    ]:
        with refused(code):
            client.call("FinishMoveObject", **good | change)
        assert (client.listed(), segment_keys(client, b"a")) == ([b"a"], old_keys)


def test_a_move_onto_itself_keeps_the_object(client):
    client.put(b"a", b"data")
    client.move(b"a", b"a")
    assert client.read(b"a") == b"data"


def test_an_object_without_metadata_takes_no_metadata_key(client):
    client.put(b"a")
    fields = finish_fields(client.call("BeginMoveObject", **ENDS), b"b")
    with refused(Code.INVALID_ARGUMENT, "only then"):
        client.call("FinishMoveObject", **fields, **NEW_METADATA_KEY)


def test_a_copy_is_a_new_object_that_may_have_other_metadata(client):
    original = client.put(b"a", b"data", **metadata(b"original"))
    copy = client.copy(b"a", b"b")
    assert (client.read(b"b"), metadata_of(copy)) == (b"data", b"original")
    assert copy.created_at != original.created_at
    assert segment_keys(client, b"a") != segment_keys(client, b"b")
    other = metadata(b"other")["encrypted_metadata"]
    assert (
        metadata_of(client.copy(b"a", b"b", override_metadata=True, new_encrypted_metadata=other)) == b"other"
    )
    with refused(Code.FAILED_PRECONDITION, "object already exists"):
        client.copy(b"a", b"b", if_none_match=["*"])


def test_a_chunked_move_applies_nothing_before_it_has_every_key(client):
    client.put_many_segments(b"a", 5)
    old_keys, operation = segment_keys(client, b"a"), client.call("ChunkedMove.Begin", **ENDS).operation_id
    first, *others = chunks_of_keys(client, operation, limit=2)
    for chunk in [*others, *others]:
        stage(client, operation, chunk)
    with refused(Code.FAILED_PRECONDITION, "3 of 5"):
        client.call("ChunkedMove.Finish", operation_id=operation, **NEW_METADATA_KEY)
    assert (client.listed(), segment_keys(client, b"a")) == ([b"a"], old_keys)
    stage(client, operation, first)
    client.call("ChunkedMove.Finish", operation_id=operation, **NEW_METADATA_KEY)
    assert segment_keys(client, b"b") == [hashlib.sha384(key).digest() for key in old_keys]
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("ChunkedMove.Finish", operation_id=operation, **NEW_METADATA_KEY)


def test_a_chunked_move_notices_a_metadata_update(client):
    stored = client.put_many_segments(b"a", 1)
    operation = client.call("ChunkedMove.Begin", **ENDS).operation_id
    stage(client, operation, next(chunks_of_keys(client, operation)))
    client.call("UpdateObjectMetadata", key=b"a", stream_id=stored.stream_id, **metadata(b"new"))
    with refused(Code.NOT_FOUND, "changed during move"):
        client.call("ChunkedMove.Finish", operation_id=operation, **NEW_METADATA_KEY)


def put_through_the_database(network, client, key, count):
    """Far quicker than a call for each segment. The begin and the commit are real calls."""
    upload = client.begin(key)
    with DataFolder(network.data).open_database(create=False) as database, database.transaction():
        stream = database.value("SELECT stream FROM objects")
        rows = (
            Segment(stream, index, 0, bytes(24), b"%048d" % index, b"", 6, 6, inline_data=b"%06d" % index)
            for index in range(count)
        )
        database.executemany(f"INSERT INTO segments VALUES ({', '.join('?' * len(Segment._fields))})", rows)
    return client.commit(upload, **metadata(b"long"))


def test_a_hundred_thousand_segments_move_and_an_abandoned_move_changes_nothing(own_network, own_client):
    client, count = own_client, 100_000
    before = put_through_the_database(own_network, client, b"a", count)
    with refused(Code.INVALID_ARGUMENT, "object has too many segments"):
        client.call("BeginMoveObject", **ENDS)
    abandoned = client.call("ChunkedMove.Begin", **ENDS).operation_id
    stage(client, abandoned, next(chunks_of_keys(client, abandoned)))
    own_network.restart()
    own_network.advance_clock(25 * 3600)
    own_network.collect()
    with refused(Code.INVALID_ARGUMENT, "operation ID expired"):
        client.call("ChunkedMove.Finish", operation_id=abandoned)
    assert client.listed() == [b"a"]

    operation, seen = client.call("ChunkedMove.Begin", **ENDS).operation_id, []
    for chunk in chunks_of_keys(client, operation):
        seen += [key.encrypted_key for key in chunk]
        stage(client, operation, chunk)
    assert seen == [b"%048d" % index for index in range(count)]
    client.call("ChunkedMove.Finish", operation_id=operation, **NEW_METADATA_KEY)

    assert (client.listed(), client.get(b"b").created_at) == ([b"b"], before.created_at)
    back = client.call("ChunkedMove.Begin", key=b"b", new_encrypted_object_key=b"a").operation_id
    moved = [key.encrypted_key for chunk in chunks_of_keys(client, back) for key in chunk]
    assert moved == [hashlib.sha384(key).digest() for key in seen]
    assert client.read(b"b", range={"suffix": {"plain_suffix": 1}}) == b"099999"
