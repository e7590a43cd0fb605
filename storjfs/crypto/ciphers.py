"""Storj's cipher suites on whole messages, and the wrapping of one key under another."""

import enum
import os
from dataclasses import dataclass
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.exceptions import CryptoError as SecretboxError
from nacl.secret import SecretBox

from storjfs.crypto.errors import DecryptionError, FormatError

KEY_SIZE = 32
NONCE_SIZE = 24  # on the wire; AES-GCM uses the first 12
TAG_SIZE = 16
ZERO_NONCE = bytes(NONCE_SIZE)


class Cipher(enum.IntEnum):
    NULL = 1
    AES_GCM = 2
    SECRETBOX = 3

    @classmethod
    def from_wire(cls, value: int) -> "Cipher":
        """An unset suite means AES-GCM."""
        try:
            return cls(value or cls.AES_GCM)
        except ValueError:
            raise FormatError(f"cipher suite {value} is unknown") from None

    @property
    def nonce_size(self) -> int:
        return 12 if self is Cipher.AES_GCM else NONCE_SIZE

    @property
    def tag_size(self) -> int:
        return 0 if self is Cipher.NULL else TAG_SIZE

    def encrypt(self, key: bytes, nonce: bytes, plain: bytes) -> bytes:
        """Empty input gives empty output, with no tag."""
        if not plain or self is Cipher.NULL:
            return plain
        if self is Cipher.AES_GCM:
            return AESGCM(key).encrypt(nonce[:12], plain, None)
        return SecretBox(key).encrypt(plain, nonce).ciphertext

    def decrypt(self, key: bytes, nonce: bytes, encrypted: bytes) -> bytes:
        if not encrypted or self is Cipher.NULL:
            return encrypted
        try:
            if self is Cipher.AES_GCM:
                return AESGCM(key).decrypt(nonce[:12], encrypted, None)
            return SecretBox(key).decrypt(encrypted, nonce)
        except (InvalidTag, SecretboxError, ValueError):
            raise DecryptionError("the key is wrong or the data is damaged") from None


def random_key() -> bytes:
    return os.urandom(KEY_SIZE)


@dataclass(frozen=True, slots=True)
class WrappedKey:
    """A segment's or the metadata's key, encrypted under the object's content key."""

    encrypted: bytes
    nonce: bytes

    @classmethod
    def wrap(
        cls, key: bytes, content_key: bytes, cipher: Cipher = Cipher.AES_GCM, label: bytes = b""
    ) -> Self:
        """`label` ends the nonce. It takes at most the half that AES-GCM does not use."""
        assert len(label) <= NONCE_SIZE // 2
        nonce = os.urandom(NONCE_SIZE - len(label)) + label
        return cls(cipher.encrypt(content_key, nonce, key), nonce)

    def unwrap(self, content_key: bytes, cipher: Cipher = Cipher.AES_GCM) -> bytes:
        if cipher is Cipher.NULL:  # the satellite names the cipher, and with this one could make up content
            raise DecryptionError("the object is not encrypted")
        key = cipher.decrypt(content_key, self.nonce or ZERO_NONCE, self.encrypted)
        if len(key) != KEY_SIZE:
            raise DecryptionError("a wrapped key has the wrong size")
        return key

    def rewrap(self, content_key: bytes, new_content_key: bytes, cipher: Cipher = Cipher.AES_GCM) -> Self:
        """The same key for an object's new name."""
        return self.wrap(self.unwrap(content_key, cipher), new_content_key, cipher)
