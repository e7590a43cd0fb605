import zstandard
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import ENCRYPTION, inline_fields, refused

ZSTD = pb.CompressedBatchRequest.ZSTD


def small_file(client, key):
    return [
        {
            "object_begin": {
                "bucket": client.bucket,
                "encrypted_object_key": key,
                "encryption_parameters": ENCRYPTION,
            }
        },
        {"segment_make_inline": inline_fields(key, {})},
        {"object_commit": {}},
    ]


def test_empty_ids_stand_for_the_latest_ones(client):
    where = {"bucket": client.bucket, "encrypted_object_key": b"a"}
    items = [*small_file(client, b"a"), *small_file(client, b"b")]
    items += [{"object_get": where}, {"segment_list": {}}, {"segment_download": {"cursor_position": {}}}]
    items += [{"object_begin_delete": where}, {"segment_begin_delete": {}}, {"segment_finish_delete": {}}]
    responses = client.call("Batch", requests=[*items, {"object_finish_delete": {}}]).responses
    assert [each.WhichOneof("response") for each in responses[:-1]] == [next(iter(item)) for item in items]
    assert responses[8].segment_download.encrypted_inline_data == b"a"
    assert (client.listed(), client.read(b"b")) == ([b"b"], b"b")


def test_the_first_error_ends_a_batch_and_keeps_what_was_done(client):
    missing = {"object_get": {"bucket": client.bucket, "encrypted_object_key": b"missing"}}
    with refused(Code.NOT_FOUND, "object not found"):
        client.call("Batch", requests=[*small_file(client, b"a"), missing, *small_file(client, b"b")])
    with refused(Code.UNKNOWN, "unsupported request type"):
        client.call("Batch", requests=[{}])
    assert client.listed() == [b"a"]


def test_a_batch_may_be_compressed_within_a_limit(client):
    batch = pb.BatchRequest(header={"api_key": client.api_key}, requests=small_file(client, b"a"))
    answer = client.call("CompressedBatch", selected=ZSTD, data=zstandard.compress(batch.SerializeToString()))
    assert pb.BatchResponse.FromString(answer.data).responses[2].object_commit.object.plain_size == 1
    with refused(Code.INVALID_ARGUMENT, "over 64 MiB"):
        client.call("CompressedBatch", selected=ZSTD, data=zstandard.compress(bytes(65 * 1024 * 1024)))
    with refused(Code.INVALID_ARGUMENT, "Invalid API credentials"):
        client.call("CompressedBatch", selected=ZSTD, data=zstandard.compress(b"\x0a\x00" * 3_000_000))
    with refused(Code.INVALID_ARGUMENT, "not valid zstd"):
        client.call("CompressedBatch", selected=ZSTD, data=b"plain words")
    with refused(Code.INVALID_ARGUMENT, "not a BatchRequest"):
        client.call("CompressedBatch", data=b"\xff")


def test_an_answer_too_large_for_a_message_is_an_error(client):
    client.put(b"a", bytes(4000))
    download = {"object_download": {"bucket": client.bucket, "encrypted_object_key": b"a"}}
    with refused(Code.RESOURCE_EXHAUSTED, "send fewer items"):
        client.call("Batch", requests=[download] * 1100)


def test_grpc_has_health_and_reflection(grpc_channel):
    request = health_pb2.HealthCheckRequest(service="metainfo.Metainfo")
    assert (
        health_pb2_grpc.HealthStub(grpc_channel).Check(request).status
        == health_pb2.HealthCheckResponse.SERVING
    )
    described = ProtoReflectionDescriptorDatabase(grpc_channel)
    assert {"metainfo.Metainfo", "storjfs.move.ChunkedMove"} <= set(described.get_services())
    methods = described.FindFileContainingSymbol("metainfo.Metainfo").service[0].method
    assert "ListObjects" in [method.name for method in methods]
