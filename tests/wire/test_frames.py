"""DRPC framing and the hand-split piece messages, on seeded random input."""

import contextlib
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.wire import chunks, frames
from storjfs.wire.errors import RpcError
from storjfs.wire.frames import MAX_PACKET_SIZE, FrameError, Kind, Packet, PacketReader, varint
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadResponse, PieceUploadRequest

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)


def frame(kind, stream, message, body, *, last=True):
    return bytes([kind << 1 | last]) + varint(stream) + varint(message) + varint(len(body)) + body


def cut(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def read_all(pieces):
    reader = PacketReader()
    return [packet for piece in pieces for packet in reader.feed(piece)]


def test_the_bytes_are_those_of_drpc():
    assert frames.frame_header(Kind.INVOKE, 1, 1, 300) == bytes.fromhex("030101ac02")
    assert frames.frame_header(Kind.CANCEL, 2, 3, 0) == bytes.fromhex("89020300")
    assert frames.encode_error(RpcError(5, "gone")) == bytes(7) + b"\x05gone"
    assert isinstance(frames.decode_error(b"short"), FrameError)


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 2**40), st.sampled_from(Kind), st.binary(max_size=300)), max_size=8),
    st.integers(1, 400),
    st.integers(1, 400),
)
def test_packets_survive_any_cutting_into_frames_and_reads(specs, frame_size, read_size):
    data, expected, stream = b"", [], 1
    for message, (step, kind, body) in enumerate(specs, 1):
        stream += step
        *early, last = cut(body, frame_size) or [b""]
        data += b"".join(frame(kind, stream, message, part, last=False) for part in early)
        data += frames.frame_header(kind, stream, message, len(last)) + last
        expected.append(Packet(stream, kind, body))
    assert read_all(cut(data, read_size)) == expected


@seeded
@given(st.lists(st.sampled_from([0, 1, 2, 3, 4, 5, 0x7F, 0x80, 0x89, 0xFF]), max_size=60).map(bytes))
def test_rubbish_gives_packets_or_a_frame_error_however_it_is_cut(data):
    def outcome(pieces):
        try:
            return read_all(pieces)
        except FrameError as error:
            return error.text

    assert outcome([data]) == outcome(cut(data, 1))


def test_an_oversized_packet_is_refused_at_its_header():
    with pytest.raises(FrameError, match="larger than the limit"):
        PacketReader().feed(frames.frame_header(Kind.MESSAGE, 1, 1, MAX_PACKET_SIZE + 1))
    reader = PacketReader()
    assert reader.feed(frame(Kind.MESSAGE, 1, 1, bytes(MAX_PACKET_SIZE), last=False)) == []
    with pytest.raises(FrameError, match="larger than the limit"):
        reader.feed(frames.frame_header(Kind.MESSAGE, 1, 1, 1))


@pytest.mark.parametrize("read_size", [7, 1000, 100_000])
@pytest.mark.parametrize("frame_size", [4, 1280, 1500])
def test_a_run_of_equal_frames_is_one_packet_up_to_the_limit(read_size, frame_size):
    body = bytes(range(256)) * 20
    run = b"".join(frame(Kind.MESSAGE, 1, 1, part, last=False) for part in cut(body, frame_size))
    data = cut(run + frame(Kind.MESSAGE, 1, 1, b""), read_size)
    assert read_all(data) == [Packet(1, Kind.MESSAGE, body)]
    reader = PacketReader(max_size=len(body) - 1)
    with pytest.raises(FrameError, match="larger than the limit"):
        for piece in data:
            reader.feed(piece)


def test_endless_empty_frames_take_no_memory():
    reader, data = PacketReader(), frame(Kind.MESSAGE, 1, 1, b"", last=False) * 1000
    tracemalloc.start()
    try:
        for _ in range(40):
            reader.feed(data)
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (frame(2, 2, 1, b"") + frame(2, 1, 9, b""), "backwards"),
        (frame(2, 1, 1, b"") * 2, "backwards"),
        (frame(2, 1, 1, b"a", last=False) + frame(3, 1, 1, b"b"), "kind"),
        (frame(20, 1, 1, b""), "unknown kind"),
        (b"\x05" + b"\x80" * 10, "64 bits"),
    ],
)
def test_a_breach_of_the_protocol_is_named(data, text):
    with pytest.raises(FrameError, match=text):
        read_all([data])


def test_an_unfinished_packet_and_an_unknown_control_packet_are_skipped():
    data = frame(2, 1, 1, b"half", last=False) + frame(0x40 | 20, 1, 2, b"new") + frame(2, 2, 1, b"whole")
    assert read_all([data]) == [Packet(2, Kind.MESSAGE, b"whole")]


@seeded
@given(st.integers(0, 2**62), st.binary(max_size=300), st.integers(0, 2**40))
def test_chunks_agree_with_protobuf(offset, data, amount):
    chunk = {"offset": offset, "data": data}
    assert PieceUploadRequest.FromString(
        chunks.upload_prefix(offset, len(data)) + data
    ) == PieceUploadRequest(chunk=chunk)
    response = PieceDownloadResponse.FromString(chunks.download_prefix(offset, len(data)) + data)
    assert response == PieceDownloadResponse(chunk=chunk)
    assert chunks.split_download(response.SerializeToString()) == (offset, data)
    others = {"order": {"amount": amount}, "done": {"hash": data}, "hash_algorithm": 1}
    split = chunks.split_upload(PieceUploadRequest(chunk=chunk, **others).SerializeToString())
    assert split == ((offset, data), PieceUploadRequest(**others).SerializeToString())


@seeded
@given(st.lists(st.sampled_from([0, 1, 2, 3, 8, 0x12, 0x1A, 0x1B, 0x1D, 0xFF]), max_size=20).map(bytes))
def test_rubbish_in_a_piece_message_gives_only_a_frame_error(data):
    with contextlib.suppress(FrameError):
        chunk, rest = chunks.split_upload(data)
        assert len(rest) + (len(chunk.data) if chunk else 0) <= len(data)
