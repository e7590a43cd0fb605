"""A bare, blocking client that sends requests as they are written. It encrypts and codes nothing."""

import contextlib
import hashlib
import os
from dataclasses import dataclass, replace

import grpc
import pytest
import trio
from google.protobuf.message_factory import GetMessageClass

from storjfs.crypto.grant import Grant
from storjfs.crypto.identity import Identity
from storjfs.crypto.macaroon import Macaroon
from storjfs.crypto.pb.access_pb2 import Caveat
from storjfs.crypto.signing import PieceKey
from storjfs.server.scheme import piece_size
from storjfs.wire import signed
from storjfs.wire.address import Address, HostPort
from storjfs.wire.channel import PIECESTORE
from storjfs.wire.errors import RpcError
from storjfs.wire.pb import chunked_move_pb2, metainfo_pb2
from storjfs.wire.pb.orders_pb2 import Order, PieceHash
from storjfs.wire.pb.piecestore_pb2 import (
    PieceDownloadRequest,
    PieceDownloadResponse,
    PieceUploadRequest,
    PieceUploadResponse,
)
from storjfs.wire.pb.streams_pb2 import StreamMeta
from storjfs.wire.pool import Pool

IDENTITY = Identity.generate()
ENCRYPTION = {"cipher_suite": 2, "block_size": 7424}
SEGMENT_KEY = {"encrypted_key": b"k" * 48, "encrypted_key_nonce": b"n" * 24}
METHODS = {
    **dict(metainfo_pb2.DESCRIPTOR.services_by_name["Metainfo"].methods_by_name),
    **{
        f"ChunkedMove.{m.name}": m
        for m in chunked_move_pb2.DESCRIPTOR.services_by_name["ChunkedMove"].methods
    },
}


@contextlib.contextmanager
def refused(code, text=""):
    with pytest.raises(RpcError) as caught:
        yield
    assert caught.value.code == code, caught.value
    assert text in caught.value.text


def run(job):
    """Run `job(pool)` on fresh connections."""

    async def main():
        with contextlib.closing(Pool(IDENTITY, 200)) as pool, trio.fail_after(60):
            return await job(pool)

    return trio.run(main)


def over_drpc(grant):
    address = Address.parse(Grant.parse(grant).satellite_address)

    def send(method, request):
        rpc = f"/{method.containing_service.full_name}/{method.name}"
        answer = run(lambda pool: pool.call(address, rpc, request.SerializeToString()))
        return GetMessageClass(method.output_type).FromString(answer)

    return send


def over_stubs(stubs):
    """`stubs` maps a service's name to its generated gRPC stub."""

    def send(method, request):
        try:
            return getattr(stubs[method.containing_service.name], method.name)(request, timeout=60)
        except grpc.RpcError as error:
            code = dict(error.trailing_metadata()).get("drpc-code", error.code().value[0])
            raise RpcError(int(code), error.details()) from None

    return send


def metadata(content):
    return {
        "encrypted_metadata": StreamMeta(encrypted_stream_info=content).SerializeToString(),
        "encrypted_metadata_nonce": os.urandom(24),
        "encrypted_metadata_encrypted_key": os.urandom(48),
    }


def metadata_of(message):
    return StreamMeta.FromString(message.encrypted_metadata).encrypted_stream_info


def rewrap(keys):
    """Stands in for wrapping keys under a new name: each new key is derived from its old one."""
    return [
        {"position": key.position, "encrypted_key": hashlib.sha384(key.encrypted_key).digest()}
        for key in keys
    ]


NEW_METADATA_KEY = {"new_encrypted_metadata_key": b"m" * 48, "new_encrypted_metadata_key_nonce": b"o" * 24}


@dataclass(frozen=True)
class Client:
    """Its methods act on `bucket`."""

    send: object
    api_key: bytes
    bucket: bytes = b""

    @classmethod
    def connect(cls, grant, bucket=b"", send=None):
        return cls(send or over_drpc(grant), Grant.parse(grant).api_key.serialize(), bucket)

    def narrowed(self, **caveat):
        api_key = Macaroon.parse(self.api_key).restrict(Caveat(nonce=os.urandom(4), **caveat))
        return replace(self, api_key=api_key.serialize())

    def call(self, rpc, /, **fields):
        """Fills in the header, and the bucket where the request has one."""
        request_type = GetMessageClass(METHODS[rpc].input_type)
        if rpc == "CompressedBatch":
            return self.send(METHODS[rpc], request_type(**fields))
        for name in {"bucket", "new_bucket", "name"} & set(request_type.DESCRIPTOR.fields_by_name):
            fields.setdefault(name, self.bucket)
        if "key" in fields:
            fields["encrypted_object_key"] = fields.pop("key")
        return self.send(METHODS[rpc], request_type(header={"api_key": self.api_key}, **fields))

    def begin(self, key, **fields):
        return self.call("BeginObject", key=key, encryption_parameters=ENCRYPTION, **fields).stream_id

    def inline(self, stream_id, data, part=0, index=0):
        position = {"part_number": part, "index": index}
        self.call("MakeInlineSegment", stream_id=stream_id, **inline_fields(data, position))

    def begin_segment(self, stream_id, size, part=0, index=0):
        position = {"part_number": part, "index": index}
        return self.call("BeginSegment", stream_id=stream_id, position=position, max_order_limit=size)

    def send_pieces(self, stream_id, data, part=0, index=0):
        """Gives the fields of the CommitSegment. Every node gets the start of `data`, padded."""
        begun = self.begin_segment(stream_id, len(data), part, index)
        piece = data.ljust(size := piece_size(begun.redundancy_scheme, len(data)), b"\0")[:size]
        results = [
            upload_result(number, each, begun.private_key, piece)
            for number, each in enumerate(begun.addressed_limits)
        ]
        sizes = {"size_encrypted_data": len(data), "plain_size": len(data)}
        return {"segment_id": begun.segment_id, "upload_result": results, **sizes, **SEGMENT_KEY}

    def remote(self, stream_id, data, part=0, index=0):
        self.call("CommitSegment", **self.send_pieces(stream_id, data, part, index))

    def commit(self, stream_id, **fields):
        return self.call("CommitObject", stream_id=stream_id, **fields).object

    def put(self, key, data=b"content", *, remote=False, **fields):
        stream_id = self.begin(key)
        (self.remote if remote else self.inline)(stream_id, data)
        return self.commit(stream_id, **fields)

    def put_many_segments(self, key, count):
        stream_id = self.begin(key)
        for index in range(count):
            fields = inline_fields(b"%06d" % index, {"index": index}) | {"encrypted_key": b"%048d" % index}
            self.call("MakeInlineSegment", stream_id=stream_id, **fields)
        return self.commit(stream_id, **metadata(b"long"))

    def get(self, key, **fields):
        return self.call("GetObject", key=key, **fields).object

    def read(self, key, **fields):
        """The first segment's inline data."""
        return self.call("DownloadObject", key=key, **fields).segment_download[0].encrypted_inline_data

    def read_pieces(self, key, size):
        """The first bytes of every piece of the first segment."""
        download = self.call("DownloadObject", key=key, desired_nodes=1000).segment_download[0]
        offered = [each for each in download.addressed_limits if each.HasField("limit")]
        return [download_piece(each, download.private_key, 0, size) for each in offered]

    def listed(self, **fields):
        return [item.encrypted_object_key for item in self.call("ListObjects", **fields).items]

    def move(self, key, new_key, **fields):
        begun = self.call("BeginMoveObject", key=key, new_encrypted_object_key=new_key, **fields)
        self.call("FinishMoveObject", **finish_fields(begun, new_key), **fields)

    def copy(self, key, new_key, **fields):
        begun = self.call("BeginCopyObject", key=key, new_encrypted_object_key=new_key)
        return self.call("FinishCopyObject", **finish_fields(begun, new_key) | fields).object

    def delete(self, key, **fields):
        return self.call("BeginDeleteObject", key=key, **fields)


def inline_fields(data, position):
    return {"position": position, "encrypted_inline_data": data, "plain_size": len(data), **SEGMENT_KEY}


def finish_fields(begun, new_key):
    return {
        "stream_id": begun.stream_id,
        "new_encrypted_object_key": new_key,
        "new_segment_keys": rewrap(begun.segment_keys),
        **(NEW_METADATA_KEY if begun.encrypted_metadata_key else {}),
    }


def order(limit, private_key, amount):
    signed_order = Order(serial_number=limit.serial_number, amount=amount)
    signed_order.uplink_signature = PieceKey.parse(private_key).sign(signed.order_bytes(signed_order))
    return signed_order


def upload_request(addressed, private_key, data, **claims):
    """A whole upload in one message. `claims` change the hash before it is signed."""
    limit = addressed.limit
    done = PieceHash(
        **{"piece_id": limit.piece_id, "hash": hashlib.sha256(data).digest(), "piece_size": len(data)}
        | claims
    )
    done.signature = PieceKey.parse(private_key).sign(signed.piece_hash_bytes(done))
    return PieceUploadRequest(
        limit=limit, order=order(limit, private_key, len(data)), chunk={"data": data}, done=done
    )


def node_address(addressed):
    return Address(addressed.limit.storage_node_id, HostPort.parse(addressed.storage_node_address.address))


def send_upload(addressed, *requests):
    async def job(pool):
        async with pool.stream(node_address(addressed), PIECESTORE + "Upload") as stream:
            for request in requests:
                await stream.send(request.SerializeToString())
            await stream.close_send()
            return PieceUploadResponse.FromString(await stream.receive())

    return run(job)


def upload_result(number, addressed, private_key, data):
    receipt = send_upload(addressed, upload_request(addressed, private_key, data)).done
    return metainfo_pb2.SegmentPieceUploadResult(
        piece_num=number, node_id=addressed.limit.storage_node_id, hash=receipt
    )


def download_piece(addressed, private_key, offset, size):
    limit = addressed.limit
    request = PieceDownloadRequest(
        limit=limit, order=order(limit, private_key, size), chunk={"offset": offset, "chunk_size": size}
    )

    async def job(pool):
        data = b""
        async with pool.stream(node_address(addressed), PIECESTORE + "Download") as stream:
            await stream.send(request.SerializeToString())
            while len(data) < size:
                data += PieceDownloadResponse.FromString(await stream.receive()).chunk.data
        return data

    return run(job)
