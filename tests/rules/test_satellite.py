"""`serve --storj-limits` must pass what Storj's own satellite passes, with its release settings."""

import contextlib
import re
import sqlite3
from dataclasses import replace

import pytest

from storjfs.server.database import ADDITIONS
from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import Client, finish_fields, refused
from tests.support.network import Network


@pytest.fixture
def client(place):
    return Client.connect(place.grant, place.bucket.encode())


def test_a_segment_id_carries_every_order_limit(client):
    begun = client.begin_segment(client.begin(b"f"), 5000)
    assert len(begun.segment_id) > 300 * len(begun.addressed_limits)


def test_an_aborted_upload_is_not_listed_but_can_be_committed(client):
    upload = client.begin(b"f")
    client.inline(upload, b"first")
    client.delete(b"f", status=pb.Object.UPLOADING, stream_id=upload)
    assert not client.call("ListPendingObjectStreams", key=b"f").items
    client.inline(upload, b"second", index=1)
    client.commit(upload)
    assert client.get(b"f").plain_size == 11


def test_an_expired_object_fails_the_condition_even_after_a_delete(place, client):
    place.put_expired("f")
    place.rpc("BeginDeleteObject", "f")
    upload = place.rpc("BeginObject", "f", encryption_parameters={"cipher_suite": 2, "block_size": 7424})
    with refused(Code.FAILED_PRECONDITION, "object already exists"):
        client.commit(upload.stream_id, if_none_match=["*"])


def test_no_version_is_marked_latest_and_a_cursor_is_listed_again(place, client):
    for key in (b"a", b"b"):
        client.put(key)
    assert client.listed(encrypted_cursor=b"a") == [b"b"]
    place.on_project("set_versioning", True)
    assert client.listed(encrypted_cursor=b"a") == [b"a", b"b"]
    assert [item.is_latest for item in client.call("ListObjects", include_all_versions=True).items] == [
        False
    ] * 2


@pytest.mark.parametrize("protection", ["default retention", "legal hold"])
def test_a_locked_version_can_be_copied_and_hidden_but_not_moved_or_erased(lockable, client, protection):
    if protection == "default retention":
        lockable.retain_by_default()
    version = client.put(b"f").object_version
    if protection == "legal hold":
        client.call("SetObjectLegalHold", key=b"f", enabled=True)
    begun = client.call("BeginMoveObject", key=b"f", new_encrypted_object_key=b"g")
    with refused(Code.OBJECT_LOCKED):
        client.call("FinishMoveObject", **finish_fields(begun, b"g"))
    with refused(Code.OBJECT_LOCKED):
        client.delete(b"f", object_version=version)
    [result] = client.call(
        "DeleteObjects", items=[{"encrypted_object_key": b"f", "object_version": version}]
    ).items
    assert result.status == result.LOCKED
    with refused(Code.LOCK_BUCKET_STATE):
        client.call("SetBucketVersioning", versioning=False)
    with refused(Code.PERMISSION_DENIED):
        client.call("DeleteBucket", delete_all=True)
    client.copy(b"f", b"g")
    client.delete(b"f")
    assert client.listed() == [b"g"]


def test_a_legal_hold_needs_object_lock_and_the_right(lockable, client):
    client.put(b"f")
    with refused(Code.PERMISSION_DENIED):
        client.narrowed(disallow_put_legal_hold=True).call("SetObjectLegalHold", key=b"f", enabled=True)
    plain = replace(client, bucket=client.bucket + b"-plain")
    plain.call("CreateBucket")
    with refused(Code.LOCK_NOT_ENABLED):
        plain.begin(b"f", legal_hold=True)
    plain.call("DeleteBucket")


def test_an_update_that_leaves_out_a_checksum_is_refused(place):
    place.put("f", b"data")
    place.set_checksum("f", b"c" * 32, b"etag")
    record = place.record("f")
    fields = (
        "stream_id",
        "encrypted_metadata",
        "encrypted_metadata_nonce",
        "encrypted_metadata_encrypted_key",
    )
    update = {name: getattr(record, name) for name in fields}
    with refused(Code.NOT_FOUND):
        place.rpc("UpdateObjectMetadata", "f", set_encrypted_etag=True, **update)
    with refused(Code.METADATA_INCLUDES_INSUFFICIENT):
        place.rpc("UpdateObjectMetadata", "f", includes={"custom": True, "etag": True}, **update)


def test_a_folder_from_before_object_lock_is_served_and_its_locks_outlast_the_flag(tmp_path):
    with Network(tmp_path / "data") as network:
        client = Client.connect(network.grant, b"demo")
        network.make_bucket("demo", versioned=True)
        client.put(b"f", b"stored")
        with refused(Code.UNIMPLEMENTED):
            client.call("SetBucketObjectLockConfiguration", configuration={"enabled": True})
        network.stop()
        with contextlib.closing(sqlite3.connect(network.data / "satellite.db")) as database:
            for kind, name in re.findall(r"CREATE (\w+) IF NOT EXISTS (\w+)", ADDITIONS):
                database.execute(f"DROP {kind} {name}")
        network.storj_limits = True
        network.start()
        client.call("SetBucketObjectLockConfiguration", configuration={"enabled": True})
        client.call("SetObjectLegalHold", key=b"f", enabled=True)
        network.storj_limits = False
        network.restart()
        with refused(Code.OBJECT_LOCKED):
            client.move(b"f", b"g")
        client.call("SetObjectLegalHold", key=b"f", enabled=False)
        client.move(b"f", b"g")
        assert client.read(b"g") == b"stored"


def test_what_has_expired_is_swept_after_a_day(tmp_path):
    with Network(tmp_path / "data", storj_limits=True) as network:
        network.make_bucket("demo")
        client = Client.connect(network.grant, b"demo")
        upload = client.begin(b"f")
        client.remote(upload, b"data")
        client.delete(b"f", status=pb.Object.UPLOADING, stream_id=upload)
        network.collect()
        assert network.piece_files()
        network.advance_clock(24 * 3600)
        network.collect()
        assert not network.piece_files()
        with refused(Code.NOT_FOUND):
            client.commit(upload)
