"""What nodes accept, and what the satellite takes as proof of an upload."""

import os

import blake3
import pytest
import trio

from storjfs.crypto.signing import PieceKey
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.errors import Code
from storjfs.wire.pb.orders_pb2 import BLAKE3
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest, PieceDownloadResponse, PieceUploadRequest
from tests.server.client import (
    SEGMENT_KEY,
    download_piece,
    node_address,
    order,
    refused,
    run,
    send_upload,
    upload_request,
    upload_result,
)

PIECE = os.urandom(4096)
SEGMENT_SIZE = 4090  # gives pieces of that size
UNKNOWN_FIELD = b"\xf8\x01\x01"
INVALID, UNAUTHENTICATED = Code.INVALID_ARGUMENT, Code.UNAUTHENTICATED


@pytest.fixture
def begun(drpc_client):
    return drpc_client.begin_segment(drpc_client.begin(b"a"), SEGMENT_SIZE)


@pytest.fixture
def download(drpc_client):
    drpc_client.put(b"a", PIECE[:SEGMENT_SIZE], remote=True)
    stream_id = drpc_client.get(b"a").stream_id
    return drpc_client.call("DownloadSegment", stream_id=stream_id, cursor_position={}, desired_nodes=4)


def reorder(request, key, amount):
    request.order.CopyFrom(order(request.limit, key, amount))


@pytest.mark.parametrize(
    ("spoil", "code", "text"),
    [
        (lambda r, key: r.ClearField("limit"), INVALID, "expected order limit"),
        (lambda r, key: setattr(r.limit, "limit", 10**9), UNAUTHENTICATED, "limit signature"),
        (lambda r, key: r.limit.MergeFromString(UNKNOWN_FIELD), UNAUTHENTICATED, "limit signature"),
        (lambda r, key: r.limit.piece_expiration.SetInParent(), UNAUTHENTICATED, "limit signature"),
        (lambda r, key: setattr(r.limit, "satellite_id", bytes(32)), Code.PERMISSION_DENIED, "untrusted"),
        (lambda r, key: setattr(r.limit, "storage_node_id", bytes(32)), INVALID, "other storagenode"),
        (lambda r, key: r.ClearField("order"), INVALID, "not enough allocated"),
        (lambda r, key: reorder(r, key, 4095), INVALID, "not enough allocated"),
        (lambda r, key: reorder(r, key, 4097), INVALID, "exceeded allowed"),
        (
            lambda r, key: reorder(r, PieceKey.generate().serialize(), 4096),
            UNAUTHENTICATED,
            "order signature",
        ),
        (lambda r, key: r.order.MergeFromString(UNKNOWN_FIELD), UNAUTHENTICATED, "order signature"),
        (lambda r, key: setattr(r.order, "serial_number", bytes(16)), INVALID, "serial number changed"),
        (lambda r, key: setattr(r.chunk, "offset", 1), INVALID, "chunk out of order"),
        (lambda r, key: setattr(r.chunk, "data", bytes(4096)), INVALID, "hashes don't match"),
        (lambda r, key: setattr(r, "hash_algorithm", BLAKE3), INVALID, "hash algorithm"),
        (lambda r, key: setattr(r.done, "piece_id", bytes(32)), INVALID, "piece id changed"),
        (lambda r, key: setattr(r.done, "piece_size", 1), INVALID, "size"),
        (lambda r, key: setattr(r.done, "signature", bytes(64)), UNAUTHENTICATED, "hash signature"),
        (lambda r, key: r.ClearField("done"), Code.ABORTED, "unexpected EOF"),
    ],
)
def test_a_node_refuses_a_faulty_upload_and_keeps_nothing(shared_network, begun, spoil, code, text):
    addressed = begun.addressed_limits[0]
    request = upload_request(addressed, begun.private_key, PIECE)
    spoil(request, begun.private_key)
    with refused(code, text):
        send_upload(addressed, request)
    assert addressed.limit.piece_id.hex() not in [path.name for path in shared_network.piece_files()]


def test_an_upload_may_come_in_steps_and_a_limit_works_once(begun):
    addressed, key, digest = begun.addressed_limits[0], begun.private_key, blake3.blake3(PIECE).digest()
    whole = upload_request(addressed, key, PIECE, hash=digest, hash_algorithm=BLAKE3)
    steps = [
        PieceUploadRequest(limit=whole.limit, hash_algorithm=BLAKE3),
        PieceUploadRequest(order=order(whole.limit, key, 1000), chunk={"data": PIECE[:1000]}),
        PieceUploadRequest(order=whole.order, chunk={"offset": 1000, "data": PIECE[1000:]}),
        PieceUploadRequest(done=whole.done),
    ]
    assert send_upload(addressed, *steps).done.hash == digest
    with refused(UNAUTHENTICATED, "serial number is already used"):
        send_upload(addressed, *steps)


def test_a_download_stays_within_its_limit_and_its_piece(download):
    (first, second, third, _), key = download.addressed_limits, download.private_key
    assert download_piece(first, key, 100, 3000) == PIECE[100:3100]
    with refused(UNAUTHENTICATED, "serial number is already used"):
        download_piece(first, key, 0, 1)
    with refused(INVALID, "order limit allows"):
        download_piece(second, key, 0, 4097)
    with refused(INVALID, "more data than available"):
        download_piece(second, key, 4000, 97)
    with refused(INVALID, "expected action"):
        send_upload(third, upload_request(third, key, PIECE))


def test_a_node_sends_only_what_was_ordered_in_chunks_of_the_size_asked_for(download):
    addressed, key = download.addressed_limits[0], download.private_key

    async def job(pool):
        async with pool.stream(node_address(addressed), PIECESTORE + "Download") as stream:

            async def send_order(amount, **fields):
                await stream.send(
                    PieceDownloadRequest(
                        order=order(addressed.limit, key, amount), **fields
                    ).SerializeToString()
                )

            async def next_size():
                return len(PieceDownloadResponse.FromString(await stream.receive()).chunk.data)

            await send_order(3000, limit=addressed.limit, chunk={"chunk_size": 4096}, maximum_chunk_size=2048)
            assert [await next_size(), await next_size()] == [2048, 952]
            await send_order(3500)
            assert await next_size() == 500
            await send_order(3499)
            with refused(INVALID, "smaller amount"), trio.fail_after(30):
                await stream.receive()

    run(job)


def test_a_commit_needs_enough_pieces_with_genuine_receipts(client):
    fields = client.send_pieces(client.begin(b"a"), PIECE)
    good = fields["upload_result"]

    def spoiled(result, field, value):
        copy = type(result).FromString(result.SerializeToString())
        setattr(copy if field == "node_id" else copy.hash, field, value)
        return copy

    for change, text in [
        ({"upload_result": good[:2]}, "below the optimal threshold"),
        ({"upload_result": [*good[:2], good[0]]}, "duplicated"),
        ({"upload_result": [*good[:2], spoiled(good[2], "hash", bytes(32))]}, "invalid signature"),
        ({"upload_result": [*good[:2], spoiled(good[2], "node_id", good[3].node_id)]}, "not the one"),
        (
            {"upload_result": client.send_pieces(client.begin(b"b"), PIECE)["upload_result"]},
            "valid pieces (0)",
        ),
        ({"size_encrypted_data": 5000}, "piece sizes are invalid"),
        ({"size_encrypted_data": 76_695_937}, "out of range"),
        ({"plain_size": 4097}, "out of range"),
    ]:
        with refused(INVALID, text):
            client.call("CommitSegment", **fields | change)
    one_bad = [*good[:3], spoiled(good[3], "hash", bytes(32))]
    assert client.call("CommitSegment", **fields | {"upload_result": one_bad}).successful_pieces == 3


def test_a_retry_swaps_nodes_while_there_are_spare_ones(client):
    upload = client.begin(b"a")
    begun = client.begin_segment(upload, SEGMENT_SIZE)
    key, old = begun.private_key, begun.addressed_limits
    kept = upload_result(3, old[3], key, PIECE)
    upload_result(2, old[2], key, PIECE)
    retried = client.call(
        "RetryBeginSegmentPieces", segment_id=begun.segment_id, retry_piece_numbers=[0, 1, 2]
    )
    new = retried.addressed_limits
    same = [a.limit.storage_node_id == b.limit.storage_node_id for a, b in zip(old, new, strict=True)]
    assert same == [False, False, True, True]
    results = [kept, *(upload_result(number, new[number], key, PIECE) for number in range(3))]
    sizes = {"size_encrypted_data": SEGMENT_SIZE, "plain_size": SEGMENT_SIZE}
    client.call("CommitSegment", segment_id=retried.segment_id, upload_result=results, **sizes, **SEGMENT_KEY)
    client.commit(upload)
    assert client.read_pieces(b"a", 4096) == [PIECE] * 4
    for numbers in ([], [4], [1, 1]):
        with refused(INVALID, "piece number"):
            client.call(
                "RetryBeginSegmentPieces",
                segment_id=client.begin_segment(client.begin(b"b"), 1).segment_id,
                retry_piece_numbers=numbers,
            )


def test_limits_last_an_hour_receipts_a_day_and_segment_ids_two(own_network, own_client):
    upload = own_client.begin(b"a")
    unused, sent = own_client.begin_segment(upload, SEGMENT_SIZE), own_client.send_pieces(upload, PIECE)
    own_network.advance_clock(3700)
    with refused(INVALID, "order created too long ago"):
        upload_result(0, unused.addressed_limits[0], unused.private_key, PIECE)
    own_network.advance_clock(12 * 3600)
    own_client.inline(upload, b"keeps the upload alive", index=1)
    own_network.advance_clock(12 * 3600)
    with refused(INVALID, "timestamp is too old"):
        own_client.call("CommitSegment", **sent)
    own_network.advance_clock(24 * 3600)
    with refused(INVALID, "segment ID expired"):
        own_client.call("CommitSegment", **sent)
