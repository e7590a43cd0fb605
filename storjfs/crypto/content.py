"""The encryption of a segment: in one piece when it is inline, else in blocks that decrypt on their own."""

from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storjfs.crypto.ciphers import NONCE_SIZE, Cipher
from storjfs.crypto.errors import DecryptionError, FormatError

BLOCK_SIZE = 7424  # encrypted; one stripe at Storj's default scheme
MAX_BLOCK_SIZE = 4 << 20

_PAD_COUNT_SIZE = 4


def padded_size(size: int, unit: int) -> int:
    return -(-(size + _PAD_COUNT_SIZE) // unit) * unit


def padding(size: int, unit: int) -> bytes:
    """What follows `size` bytes to fill the last unit: zeros, then the count of all bytes added."""
    count = padded_size(size, unit) - size
    return count.to_bytes(_PAD_COUNT_SIZE).rjust(count, b"\0")


class BlockError(DecryptionError):
    def __init__(self, block: int) -> None:
        super().__init__(f"block {block} of a segment is damaged")
        self.block = block


@dataclass(frozen=True, slots=True)
class SegmentCipher:
    """The nonces hold the segment's position, so that a satellite cannot reorder segments unnoticed."""

    key: bytes = field(repr=False)
    part: int
    index: int
    cipher: Cipher = Cipher.AES_GCM
    block_size: int = BLOCK_SIZE

    def __post_init__(self) -> None:
        if not self.cipher.tag_size < self.block_size <= MAX_BLOCK_SIZE:
            raise FormatError(f"an encryption block of {self.block_size} bytes is not supported")
        if self.part < 0 or self.index < 0:
            raise FormatError("a segment's position is negative")

    @property
    def plain_block_size(self) -> int:
        return self.block_size - self.cipher.tag_size

    def encrypted_size(self, plain_size: int) -> int:
        """Of a remote segment."""
        return padded_size(plain_size, self.plain_block_size) // self.plain_block_size * self.block_size

    def encrypt_inline(self, plain: bytes) -> bytes:
        return self.cipher.encrypt(self.key, self._counter(0).to_bytes(NONCE_SIZE, "little"), plain)

    def decrypt_inline(self, encrypted: bytes) -> bytes:
        return self.cipher.decrypt(self.key, self._counter(0).to_bytes(NONCE_SIZE, "little"), encrypted)

    def encrypt_blocks(self, first_block: int, plain: memoryview, out: memoryview) -> None:
        """Encrypt whole blocks of the padded segment into `out`."""
        step, out_step, counter = self.plain_block_size, self.block_size, self._counter(first_block)
        encrypt_into = AESGCM(self.key).encrypt_into if self.cipher is Cipher.AES_GCM else self._encrypt_other
        nonce_size, to = self.cipher.nonce_size, 0
        for at in range(0, len(plain) - step + 1, step):
            encrypt_into(
                counter.to_bytes(nonce_size, "little"), plain[at : at + step], None, out[to : to + out_step]
            )
            counter += 1
            to += out_step

    def decrypt_blocks(self, first_block: int, encrypted: memoryview, out: memoryview) -> None:
        """Decrypt whole blocks into `out`, which holds nothing of use after a `BlockError`."""
        step, out_step, counter = self.block_size, self.plain_block_size, self._counter(first_block)
        decrypt_into = AESGCM(self.key).decrypt_into if self.cipher is Cipher.AES_GCM else self._decrypt_other
        nonce_size, to = self.cipher.nonce_size, 0
        try:
            for at in range(0, len(encrypted) - step + 1, step):
                decrypt_into(
                    counter.to_bytes(nonce_size, "little"),
                    encrypted[at : at + step],
                    None,
                    out[to : to + out_step],
                )
                counter += 1
                to += out_step
        except (InvalidTag, DecryptionError):
            raise BlockError(first_block + to // out_step) from None

    def decrypt_range(self, offset: int, encrypted: memoryview, out: memoryview) -> None:
        """Fill `out` with the plaintext from `offset` on, given the blocks that it reaches into."""
        size = self.plain_block_size
        while out:
            block, skipped = divmod(offset, size)
            if skipped or len(out) < size:
                count, done = 1, min(size - skipped, len(out))
                plain = memoryview(bytearray(size))
                self.decrypt_blocks(block, encrypted[: self.block_size], plain)
                out[:done] = plain[skipped : skipped + done]
            else:
                count, done = len(out) // size, len(out) // size * size
                self.decrypt_blocks(block, encrypted[: count * self.block_size], out)
            offset, encrypted, out = offset + done, encrypted[count * self.block_size :], out[done:]

    def _encrypt_other(self, nonce: bytes, block: memoryview, _: None, out: memoryview) -> None:
        out[:] = self.cipher.encrypt(self.key, nonce, bytes(block))

    def _decrypt_other(self, nonce: bytes, block: memoryview, _: None, out: memoryview) -> None:
        out[:] = self.cipher.decrypt(self.key, nonce, bytes(block))

    def _counter(self, block: int) -> int:
        return (self.part << 32 | self.index + 1) + block
