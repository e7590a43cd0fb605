"""Shrinks the commits of small files: Storj's segment ID repeats every order limit, in 37 kB."""

from storjfs.wire.channel import METAINFO, parse_answer
from storjfs.wire.errors import TransportError
from storjfs.wire.pb import metainfo_pb2 as pb

RPC = METAINFO + "CompressedBatch"

_LONG_SEGMENT_ID = 8192
_LAST_RAW_BLOCK = 0b001


def is_worthwhile(batch: pb.BatchRequest) -> bool:
    return any(len(item.segment_commit.segment_id) >= _LONG_SEGMENT_ID for item in batch.requests)


def pack(batch: pb.BatchRequest) -> bytes:
    """The header is a raw block: compressed beside what nodes wrote, the API key could show in the size."""
    import zstandard  # most commands never get here

    body = pb.BatchRequest(requests=batch.requests).SerializeToString()
    header = pb.BatchRequest(header=batch.header).SerializeToString()
    compressor = zstandard.ZstdCompressor(level=1).compressobj()
    frame = compressor.compress(body) + compressor.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
    frame += (len(header) << 3 | _LAST_RAW_BLOCK).to_bytes(3, "little") + header
    return pb.CompressedBatchRequest(selected=pb.CompressedBatchRequest.ZSTD, data=frame).SerializeToString()


def unpack(answer: bytes) -> bytes:
    response = parse_answer(RPC, answer, pb.CompressedBatchResponse)
    if response.selected != pb.CompressedBatchRequest.NONE:
        raise TransportError("the satellite compressed an answer without being asked to")
    return response.data
