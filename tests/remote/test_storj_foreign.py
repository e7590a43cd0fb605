"""Objects that other clients wrote, in shapes that we never write."""

import numpy as np
import pytest

from storjfs.crypto.ciphers import Cipher, WrappedKey, random_key
from storjfs.crypto.content import SegmentCipher
from storjfs.crypto.metadata import ObjectMetadata, seal
from storjfs.remote.base import BytesSource
from storjfs.remote.storj import Options, records
from storjfs.remote.storj.links import open_links
from storjfs.remote.storj.satellite import Satellite
from storjfs.remote.storj.segment_upload import SegmentUpload, buffer_size
from storjfs.wire.address import Address
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import EncryptionParameters
from tests.remote.contract import content, listing, read_all


@pytest.fixture
async def links(grant):
    async with open_links(Address.parse(grant.satellite_address), grant.api_key, Options()) as links:
        yield links


@pytest.fixture
def write(links, grant, bucket):
    """Stores segments, given by (part, index), as `f`."""

    async def write(segments, metadata=None, suite=Cipher.AES_GCM, block_size=7424):
        run, place = links.satellite.run, grant.keys.encrypt(bucket.encode(), b"f")
        encryption = EncryptionParameters(cipher_suite=suite, block_size=block_size)
        name = {"bucket": bucket.encode(), "encrypted_object_key": place.encrypted_path}
        [begun] = await run([pb.BeginObjectRequest(encryption_parameters=encryption, **name)])
        for (part, index), data in segments.items():
            cipher = SegmentCipher(random_key(), part, index, suite, block_size)
            where = {
                "stream_id": begun.stream_id,
                "position": pb.SegmentPosition(part_number=part, index=index),
            }
            if len(data) <= 4096:
                inline = cipher.encrypt_inline(data)
                request = pb.MakeInlineSegmentRequest(
                    encrypted_inline_data=inline, plain_size=len(data), **where
                )
            else:
                size = cipher.encrypted_size(len(data))
                [segment] = await run([pb.BeginSegmentRequest(max_order_limit=size, **where)])
                upload = SegmentUpload(links.satellite, links.uploads, segment)
                request = await upload.send(cipher, BytesSource(data), np.empty(buffer_size(size), np.uint8))
            wrapped = WrappedKey.wrap(cipher.key, place.content_key, suite)
            request.encrypted_key, request.encrypted_key_nonce = wrapped.encrypted, wrapped.nonce
            await run([request])
        fields = records.metadata_fields(seal(metadata, place.content_key, suite)) if metadata else {}
        await run([pb.CommitObjectRequest(stream_id=begun.stream_id, **fields)])
        return b"".join(segments.values())

    return write


async def test_uneven_parts_with_inline_tails(remote, write):
    sizes = {(2, 0): 5 << 20, (2, 1): 77, (2, 2): 0, (7, 0): 9000, (7, 1): 4096, (7, 2): 12_345, (7, 3): 1}
    data = await write({position: content(size) for position, size in sizes.items()})
    info = await remote.stat(b"f")
    for offset, length in [(0, len(data)), ((5 << 20) - 3, 10_000), ((5 << 20) + 77, 1), (len(data) - 2, 2)]:
        assert await remote.read(b"f", info.version, offset, length) == data[offset : offset + length]


@pytest.mark.parametrize(("suite", "block_size"), [(Cipher.SECRETBOX, 7424), (Cipher.AES_GCM, 1000)])
async def test_other_ciphers_and_block_sizes_survive_every_change(remote, write, suite, block_size):
    data = await write(
        {(0, 0): content(300_000), (0, 1): b"tail"}, ObjectMetadata({"a": "b"}), suite, block_size
    )
    info = await remote.stat(b"f")
    assert info.metadata == {"a": "b"}
    info = await remote.set_metadata(b"f", info.version, {"c": "d"})
    info = await remote.move(b"f", info.version, b"g", None)
    info = await remote.copy(b"g", info.version, b"h", None)
    assert (await remote.stat(b"h")).metadata == {"c": "d"}
    assert await read_all(remote, info) == data
    assert await remote.read(b"h", info.version, 123_456, 20_000) == data[123_456:143_456]


async def test_an_object_without_metadata_is_copied_and_moved(remote, write):
    await write({(0, 0): b"bare"})
    info = await remote.stat(b"f")
    copied = await remote.copy(b"f", info.version, b"g", None)
    moved = await remote.move(b"f", info.version, b"h", None)
    assert await listing(remote) == ({b"g": copied, b"h": moved}, [])
    assert [await read_all(remote, each) for each in (copied, moved)] == [b"bare"] * 2


async def test_a_metadata_update_keeps_the_etag(remote, write, links, grant, bucket):
    await write({(0, 0): b"data"}, ObjectMetadata({"a": "b"}, etag=b"8d777f38"))
    await remote.set_metadata(b"f", (await remote.stat(b"f")).version, {"c": "d"})
    place = grant.keys.encrypt(bucket.encode(), b"f")
    request = pb.GetObjectRequest(
        bucket=bucket.encode(), encrypted_object_key=place.encrypted_path, redundancy_scheme_per_segment=True
    )
    [found] = await links.satellite.run([request])
    assert records.open_metadata(place, found.object)[0] == ObjectMetadata({"c": "d"}, etag=b"8d777f38")


async def test_an_object_whose_size_only_its_metadata_records(remote, write, monkeypatch):
    segments = {(0, 0): content(10_000, 0), (0, 1): content(10_000, 1), (0, 2): b"tail"}
    data = await write(segments, ObjectMetadata(segment_size=10_000, last_segment_size=4))
    real_call = Satellite.call

    async def call_without_sizes(*arguments, **options):
        response = await real_call(*arguments, **options)
        if hasattr(response, "object"):
            response.object.plain_size = 0
        return response

    monkeypatch.setattr(Satellite, "call", call_without_sizes)
    info = await remote.stat(b"f")
    assert info.size == len(data)
    assert await remote.read(b"f", info.version, 9_990, 10_012) == data[9_990:20_002]
