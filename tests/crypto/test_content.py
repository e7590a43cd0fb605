import os

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storjfs.crypto.ciphers import ZERO_NONCE, Cipher, WrappedKey
from storjfs.crypto.content import BlockError, SegmentCipher, padding
from storjfs.crypto.errors import DecryptionError
from storjfs.crypto.metadata import ObjectMetadata, SealedMetadata, seal, unseal
from storjfs.crypto.pb.stream_pb2 import SegmentMeta, StreamInfo, StreamMeta, UserMetadata

KEY, OTHER_KEY = b"k" * 32, b"o" * 32


def encrypt(segment, plain):
    out = bytearray(segment.encrypted_size(len(plain)))
    segment.encrypt_blocks(
        0, memoryview(plain + padding(len(plain), segment.plain_block_size)), memoryview(out)
    )
    return out


def test_padding_always_ends_in_its_own_length():
    assert padding(4, 8) == b"\0\0\0\x04"
    assert padding(5, 8) == bytes(10) + b"\x0b"


def test_a_blocks_nonce_counts_up_from_the_segments_position():
    plain = os.urandom(20_000)
    encrypted = encrypt(SegmentCipher(KEY, part=2, index=5), plain)
    nonce = bytes([7, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0])
    assert AESGCM(KEY).decrypt(nonce, bytes(encrypted[7424:14848]), None) == plain[7408:14816]


@pytest.mark.parametrize("cipher", [Cipher.AES_GCM, Cipher.SECRETBOX])
def test_blocks_decrypt_alone_and_damage_is_located(cipher):
    segment, plain = SegmentCipher(KEY, 0, 0, cipher, block_size=116), os.urandom(450)
    encrypted, out = memoryview(encrypt(segment, plain)), bytearray(200)
    segment.decrypt_blocks(2, encrypted[232:464], memoryview(out))
    assert out == plain[200:400]
    encrypted[400] ^= 1
    with pytest.raises(BlockError) as caught:
        segment.decrypt_blocks(2, encrypted[232:464], memoryview(out))
    assert caught.value.block == 3


@pytest.mark.parametrize("cipher", [Cipher.AES_GCM, Cipher.SECRETBOX])
def test_every_range_decrypts_from_the_blocks_that_it_reaches_into(cipher):
    segment, plain = SegmentCipher(KEY, 0, 0, cipher, block_size=24), bytes(range(35))
    encrypted = memoryview(encrypt(segment, plain))
    for start in range(len(plain)):
        for end in range(start + 1, len(plain) + 1):
            out = bytearray(end - start)
            segment.decrypt_range(start, encrypted[start // 8 * 24 : -(-end // 8) * 24], memoryview(out))
            assert out == plain[start:end]


def test_an_inline_segment_is_bound_to_its_position():
    encrypted = SegmentCipher(KEY, 0, 0).encrypt_inline(b"data")
    assert SegmentCipher(KEY, 0, 0).decrypt_inline(encrypted) == b"data"
    assert SegmentCipher(KEY, 0, 0).encrypt_inline(b"") == b""
    with pytest.raises(DecryptionError):
        SegmentCipher(KEY, 0, 1).decrypt_inline(encrypted)


def test_a_rewrapped_key_opens_under_the_new_name_only():
    moved = WrappedKey.wrap(b"x" * 32, KEY).rewrap(KEY, OTHER_KEY)
    assert moved.unwrap(OTHER_KEY) == b"x" * 32
    with pytest.raises(DecryptionError):
        moved.unwrap(KEY)


def test_a_key_that_is_not_encrypted_is_not_trusted():
    with pytest.raises(DecryptionError, match="not encrypted"):
        WrappedKey(OTHER_KEY, ZERO_NONCE).unwrap(KEY, Cipher.NULL)


@pytest.mark.parametrize("metadata", [ObjectMetadata(), ObjectMetadata({"é": "", "b": "\udcff"}, b"etag")])
def test_metadata_is_sealed_under_a_fresh_key_each_time(metadata):
    first, second = seal(metadata, KEY), seal(metadata, KEY)
    assert first.stream_meta != second.stream_meta
    assert unseal(first, KEY) == (metadata, 0)
    with pytest.raises(DecryptionError):
        unseal(first, OTHER_KEY)


def test_metadata_in_the_oldest_layout_is_read():
    user = UserMetadata(content_type="text/plain").SerializeToString()
    info = StreamInfo(segments_size=100, last_segment_size=7, metadata=user).SerializeToString()
    wrapped = WrappedKey.wrap(OTHER_KEY, KEY, Cipher.SECRETBOX)
    meta = StreamMeta(
        encrypted_stream_info=Cipher.SECRETBOX.encrypt(OTHER_KEY, ZERO_NONCE, info),
        encryption_type=Cipher.SECRETBOX,
        last_segment_meta=SegmentMeta(encrypted_key=wrapped.encrypted, key_nonce=wrapped.nonce),
        number_of_segments=3,
    )
    metadata, size = unseal(SealedMetadata(meta.SerializeToString(), WrappedKey(b"", b"")), KEY)
    assert (metadata.pairs, size) == ({"content-type": "text/plain"}, 207)
