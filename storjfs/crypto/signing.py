"""Signatures over bytes: ECDSA for satellites and nodes, Ed25519 for a segment's piece key."""

import os
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from nacl.signing import SigningKey

from storjfs.crypto.errors import FormatError

_ECDSA = ec.ECDSA(hashes.SHA256())


def sign_ecdsa(key: ec.EllipticCurvePrivateKey, data: bytes) -> bytes:
    return key.sign(data, _ECDSA)


def verify_ecdsa(key: ec.EllipticCurvePublicKey, data: bytes, signature: bytes) -> bool:
    try:
        key.verify(signature, data, _ECDSA)
    except InvalidSignature:
        return False
    return True


class PieceKey:
    """Made by the satellite for one transfer. The client signs its orders and piece hashes with it."""

    def __init__(self, seed: bytes) -> None:
        # libsodium signs twice as fast as OpenSSL, and a small file takes eighty signatures.
        self._key = SigningKey(seed)

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(32))

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if len(data) != 64:
            raise FormatError("a piece key must have 64 bytes")
        return cls(data[:32])

    def serialize(self) -> bytes:
        return bytes(self._key) + self.public_key

    @property
    def public_key(self) -> bytes:
        return bytes(self._key.verify_key)

    def sign(self, data: bytes) -> bytes:
        return self._key.sign(data).signature


def verify_ed25519(public_key: bytes, data: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, data)
    except (InvalidSignature, ValueError):
        return False
    return True
