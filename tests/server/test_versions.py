from storjfs.wire.errors import Code
from storjfs.wire.pb.metainfo_pb2 import Object
from tests.server.client import refused

CONTENT, MARKER = Object.COMMITTED_VERSIONED, Object.DELETE_MARKER_VERSIONED


def history(client):
    items = client.call("ListObjects", include_all_versions=True).items
    return [(item.encrypted_object_key, item.status, item.is_latest) for item in items]


def test_a_delete_hides_the_history_behind_a_marker(client):
    client.call("SetBucketVersioning", versioning=True)
    first = client.put(b"a", b"first")
    client.put(b"a", b"second")
    marker = client.delete(b"a").object
    assert history(client) == [(b"a", MARKER, True), (b"a", CONTENT, False), (b"a", CONTENT, False)]
    assert client.listed() == []
    assert client.read(b"a", object_version=first.object_version) == b"first"
    with refused(Code.NOT_FOUND, "object not found"):
        client.get(b"a")
    with refused(Code.METHOD_NOT_ALLOWED):
        client.get(b"a", object_version=marker.object_version)
    client.delete(b"a", object_version=marker.object_version)
    assert (client.listed(), client.read(b"a")) == ([b"a"], b"second")


def test_a_marker_counts_as_absent_and_hides_its_folder(client):
    client.call("SetBucketVersioning", versioning=True)
    client.put(b"d/a")
    assert (
        client.call("DeleteObjects", items=[{"encrypted_object_key": b"d/a"}]).items[0].marker.status
        == MARKER
    )
    assert (client.listed(), client.listed(include_all_versions=True)) == ([], [b"d/"])
    client.put(b"d/a", if_none_match=["*"])
    assert client.listed() == [b"d/"]


def test_suspended_versioning_keeps_old_versions_and_one_unversioned(client):
    with refused(Code.FAILED_PRECONDITION):
        client.call("SetBucketVersioning", versioning=False)
    assert client.call("GetBucketVersioning").versioning == 1
    client.put(b"a", b"before")
    client.call("SetBucketVersioning", versioning=True)
    client.put(b"a", b"kept")
    assert history(client) == [(b"a", CONTENT, True), (b"a", Object.COMMITTED_UNVERSIONED, False)]
    client.call("SetBucketVersioning", versioning=False)
    assert client.call("GetBucketVersioning").versioning == 3
    client.put(b"a", b"replaced")
    client.put(b"a", b"last")
    assert history(client) == [(b"a", Object.COMMITTED_UNVERSIONED, True), (b"a", CONTENT, False)]
    client.delete(b"a")
    assert history(client) == [(b"a", Object.DELETE_MARKER_UNVERSIONED, True), (b"a", CONTENT, False)]


def test_a_move_takes_only_the_latest_version(client):
    client.call("SetBucketVersioning", versioning=True)
    for key, data in [(b"a", b"old"), (b"a", b"new"), (b"b", b"was here")]:
        client.put(key, data)
    client.move(b"a", b"b")
    assert (client.read(b"a"), client.read(b"b")) == (b"old", b"new")
    assert history(client) == [(b"a", CONTENT, True), (b"b", CONTENT, True), (b"b", CONTENT, False)]
