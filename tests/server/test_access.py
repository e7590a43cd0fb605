"""Every call checks its API key."""

import dataclasses
import os
import time

import pytest

from storjfs.crypto.macaroon import Macaroon
from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import (
    ENCRYPTION,
    METHODS,
    NEW_METADATA_KEY,
    Client,
    finish_fields,
    inline_fields,
    metadata,
    refused,
    rewrap,
)
from tests.support.network import Network

NO_READ, NO_WRITE = {"disallow_reads": True}, {"disallow_writes": True}
NO_LIST, NO_DELETE = {"disallow_lists": True}, {"disallow_deletes": True}
ANY = {}  # the call needs no right but to reach into the bucket
ENDS = {"key": b"old", "new_encrypted_object_key": b"new"}


def stored(client, **fields):
    client.put(b"old", **metadata(b"m"))
    return {"key": b"old", **fields}


def stream_of(client):
    return {"stream_id": client.put(b"old").stream_id}


def deleted_stream(client):
    return {"stream_id": client.delete(stored(client)["key"]).stream_id}


def begun(client, rpc):
    return client.call(rpc, **stored(client) | ENDS)


def operation(client, *, staged=False):
    fields = {"operation_id": begun(client, "ChunkedMove.Begin").operation_id}
    if staged:
        keys = client.call("ChunkedMove.ListKeys", **fields).segment_keys
        client.call("ChunkedMove.StageKeys", new_segment_keys=rewrap(keys), **fields)
    return fields


def listing_batch(client):
    return {"requests": [{"object_list": {"bucket": client.bucket}}]}


# For each call: the rights that it needs, and how to make a request that succeeds with a full key.
CALLS = {
    "ProjectInfo": (None, lambda c: {}),
    "ListBuckets": (None, lambda c: {"direction": pb.FORWARD}),
    "RevokeAPIKey": ([ANY], lambda c: {"api_key": c.narrowed().api_key}),
    "CreateBucket": ([NO_WRITE], lambda c: {"name": c.bucket + b"-more"}),
    "GetBucket": ([], lambda c: {}),
    "DeleteBucket": ([NO_DELETE], lambda c: {}),
    "SetBucketAttribution": ([NO_WRITE], lambda c: {"partner_id": b"partner"}),
    "GetBucketVersioning": ([], lambda c: {}),
    "SetBucketVersioning": ([NO_WRITE], lambda c: {"versioning": True}),
    "BeginObject": ([NO_WRITE], lambda c: {"key": b"new", "encryption_parameters": ENCRYPTION}),
    "BeginSegment": ([NO_WRITE], lambda c: {"stream_id": c.begin(b"new"), "position": {}}),
    "RetryBeginSegmentPieces": (
        [NO_WRITE],
        lambda c: {"segment_id": c.begin_segment(c.begin(b"new"), 1).segment_id, "retry_piece_numbers": [0]},
    ),
    "CommitSegment": ([NO_WRITE], lambda c: c.send_pieces(c.begin(b"new"), b"data")),
    "MakeInlineSegment": ([NO_WRITE], lambda c: {"stream_id": c.begin(b"new"), **inline_fields(b"x", {})}),
    "CommitObject": ([NO_WRITE], lambda c: {"stream_id": c.begin(b"new")}),
    "UpdateObjectMetadata": ([NO_WRITE], lambda c: {"key": b"old", **stream_of(c), **metadata(b"m")}),
    "GetObject": ([NO_READ | NO_LIST], stored),
    "DownloadObject": ([NO_READ], stored),
    "ListSegments": ([NO_READ], stream_of),
    "DownloadSegment": ([NO_READ], lambda c: {**stream_of(c), "cursor_position": {}}),
    "ListObjects": ([NO_LIST], lambda c: {}),
    "ListPendingObjectStreams": ([NO_LIST], lambda c: {"key": b"new"}),
    "BeginMoveObject": ([NO_READ, NO_WRITE, NO_DELETE], lambda c: stored(c) | ENDS),
    "FinishMoveObject": (
        [NO_READ, NO_WRITE, NO_DELETE],
        lambda c: finish_fields(begun(c, "BeginMoveObject"), b"new"),
    ),
    "BeginCopyObject": ([NO_READ, NO_WRITE], lambda c: stored(c) | ENDS),
    "FinishCopyObject": ([NO_READ, NO_WRITE], lambda c: finish_fields(begun(c, "BeginCopyObject"), b"new")),
    "BeginDeleteObject": ([NO_DELETE], stored),
    "BeginDeleteSegment": ([NO_DELETE], deleted_stream),
    "FinishDeleteSegment": (
        [NO_DELETE],
        lambda c: {"segment_id": c.call("BeginDeleteSegment", **deleted_stream(c)).segment_id},
    ),
    "FinishDeleteObject": ([NO_DELETE], deleted_stream),
    "DeleteObjects": ([NO_DELETE], lambda c: {"items": [{"encrypted_object_key": stored(c)["key"]}]}),
    "Batch": ([NO_LIST], listing_batch),
    "CompressedBatch": ([NO_LIST], listing_batch),
    "ChunkedMove.Describe": (None, lambda c: {}),
    "ChunkedMove.Begin": ([NO_READ, NO_WRITE, NO_DELETE], lambda c: stored(c) | ENDS),
    "ChunkedMove.ListKeys": ([NO_READ], operation),
    "ChunkedMove.StageKeys": ([NO_WRITE], operation),
    "ChunkedMove.Finish": (
        [NO_READ, NO_WRITE, NO_DELETE],
        lambda c: operation(c, staged=True) | NEW_METADATA_KEY,
    ),
}
# These are served only with --storj-limits.
LOCK_CALLS = {
    "SetBucketObjectLockConfiguration": ("disallow_put_lock_settings", {"configuration": {"enabled": True}}),
    "SetObjectLegalHold": ("disallow_put_legal_hold", {"key": b"old", "enabled": True}),
}


def send(client, rpc, fields):
    if rpc == "CompressedBatch":
        fields = {"data": pb.BatchRequest(header={"api_key": client.api_key}, **fields).SerializeToString()}
    return client.call(rpc, **fields)


def test_the_table_holds_every_call():
    assert CALLS.keys() | LOCK_CALLS.keys() == METHODS.keys()


def test_the_calls_of_object_lock_need_their_rights(tmp_path):
    with Network(tmp_path / "data", rs="1/1/1/1", storj_limits=True) as network:
        network.make_bucket("demo", versioned=True)
        client = Client.connect(network.grant, b"demo")
        client.put(b"old")
        for rpc, (right, fields) in LOCK_CALLS.items():
            for caveat in (NO_WRITE, {right: True}, {"allowed_paths": [{"bucket": b"another"}]}):
                with refused(Code.PERMISSION_DENIED):
                    client.narrowed(**caveat).call(rpc, **fields)
            client.call(rpc, **fields)


@pytest.mark.parametrize("rpc", CALLS)
def test_a_call_refuses_bad_keys_and_takes_a_good_one(client, rpc):
    rights, make_request = CALLS[rpc]
    fields, genuine, now = make_request(client), Macaroon.parse(client.api_key), int(time.time())
    revoked = client.narrowed()
    client.call("RevokeAPIKey", api_key=revoked.api_key)
    stripped = dataclasses.replace(Macaroon.parse(client.narrowed(**NO_WRITE).api_key), raw_caveats=())
    forged = [Macaroon.mint(os.urandom(32), genuine.head), Macaroon.mint(os.urandom(32)), stripped]
    for missing in (b"", b"not a macaroon"):
        with refused(Code.INVALID_ARGUMENT, "Invalid API credentials"):
            send(dataclasses.replace(client, api_key=missing), rpc, fields)
    for bad in (
        *(dataclasses.replace(client, api_key=api_key.serialize()) for api_key in forged),
        client.narrowed(not_after={"seconds": now - 60}),
        client.narrowed(not_before={"seconds": now + 3600}),
        revoked,
        revoked.narrowed(),
    ):
        with refused(Code.PERMISSION_DENIED):
            send(bad, rpc, fields)
    too_narrow = [] if rights is None else [*rights, {"allowed_paths": [{"bucket": b"another"}]}]
    if rights:
        too_narrow.append({"allowed_paths": [{"bucket": client.bucket, "encrypted_prefix": b"elsewhere"}]})
    for caveat in too_narrow:
        if rpc == "DeleteObjects":  # which answers for each item
            assert (
                send(client.narrowed(**caveat), rpc, fields).items[0].status
                == pb.DeleteObjectsResponseItem.UNAUTHORIZED
            )
            continue
        with refused(Code.PERMISSION_DENIED):
            send(client.narrowed(**caveat), rpc, fields)
    assert METHODS[rpc].output_type is send(client, rpc, fields).DESCRIPTOR


def test_a_key_to_one_prefix_works_there_and_sees_only_its_bucket(client):
    client.put(b"out/secret")
    narrow = client.narrowed(allowed_paths=[{"bucket": client.bucket, "encrypted_prefix": b"in/"}])
    narrow.put(b"in/a")
    narrow.move(b"in/a", b"in/b")
    assert narrow.listed(encrypted_prefix=b"in/") == [b"b"]
    assert [item.name for item in narrow.call("ListBuckets", direction=pb.FORWARD).items] == [client.bucket]
    with refused(Code.PERMISSION_DENIED):
        narrow.move(b"in/b", b"out/b")
    with refused(Code.PERMISSION_DENIED):
        narrow.copy(b"out/secret", b"in/stolen")
    with refused(Code.INVALID_ARGUMENT, "another object"):
        narrow.delete(b"in/b", status=1, stream_id=client.begin(b"out/upload"))


def test_replacing_takes_the_right_to_delete(client):
    writer = client.narrowed(**NO_DELETE)
    writer.put(b"a", b"first")
    writer.put(b"b", b"other")
    with refused(Code.PERMISSION_DENIED, "no permissions to delete existing object"):
        writer.put(b"a", b"second")
    with refused(Code.PERMISSION_DENIED, "no permissions to delete existing object"):
        writer.copy(b"b", b"a")
    assert client.read(b"a") == b"first"


def test_a_key_that_only_deletes_learns_nothing(client):
    client.put(b"a")
    assert client.narrowed(**NO_READ, **NO_LIST).delete(b"a") == pb.BeginDeleteObjectResponse()
    assert client.listed() == []


def test_a_key_can_bound_the_lifetime_of_its_objects(client):
    brief = client.narrowed(max_object_ttl={"seconds": 3600})
    stored = brief.put(b"a")
    assert stored.expires_at.seconds - stored.created_at.seconds in (3599, 3600)
    with refused(Code.INVALID_ARGUMENT, "cannot be longer than"):
        brief.begin(b"a", expires_at={"seconds": int(time.time()) + 7200})
