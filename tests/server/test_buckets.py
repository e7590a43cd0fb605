import pytest

from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import refused


def test_buckets_list_in_pages(client):
    names = [client.bucket + suffix for suffix in (b"-a", b"-b", b"-c")]
    for name in names:
        assert client.call("CreateBucket", name=name).bucket == client.call("GetBucket", name=name).bucket
    first = client.call("ListBuckets", cursor=names[0], direction=pb.FORWARD, limit=2)
    assert ([item.name for item in first.items], first.more) == (names[:2], True)
    assert client.call("ListBuckets", cursor=names[1], direction=pb.AFTER).items[0].name == names[2]
    with refused(Code.INVALID_ARGUMENT, "direction"):
        client.call("ListBuckets")
    with refused(Code.ALREADY_EXISTS):
        client.call("CreateBucket")


@pytest.mark.parametrize(
    "name", [b"", b"ab", b"a" * 64, b"UPPER", b"-dash", b"a..b", b"1.2.3.4", b"abc\n", b"'; --"]
)
def test_a_bad_bucket_name_is_refused(drpc_client, name):
    with refused(Code.INVALID_ARGUMENT, "bucket"):
        drpc_client.call("CreateBucket", name=name)


def test_a_bucket_with_objects_or_uploads_is_deleted_only_when_told_to(client):
    upload = client.begin(b"pending")
    with refused(Code.FAILED_PRECONDITION, "bucket not empty"):
        client.call("DeleteBucket")
    client.put(b"a")
    assert client.call("DeleteBucket", delete_all=True).deleted_objects_count == 2
    for rpc in ("GetBucket", "ListObjects", "DeleteBucket"):
        with refused(Code.NOT_FOUND, f"bucket not found: {client.bucket.decode()}"):
            client.call(rpc)
    client.call("CreateBucket")
    assert client.listed() == []
    with refused(Code.NOT_FOUND):
        client.commit(upload)


def test_attribution_is_set_once(client):
    client.call("SetBucketAttribution", partner_id=b"first")
    client.call("SetBucketAttribution", partner_id=b"first")
    with refused(Code.ALREADY_EXISTS):
        client.call("SetBucketAttribution", partner_id=b"second")
    assert client.call("GetBucket").bucket.partner_id == b"first"
