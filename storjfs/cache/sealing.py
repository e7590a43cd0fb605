"""The keys under which everything in the state folder is named, encrypted and authenticated."""

import hashlib
import json
import os
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storjfs.remote.base import ObjectInfo

NONCE_SIZE = 12
TAG_SIZE = 16
OVERHEAD = NONCE_SIZE + TAG_SIZE
_JSON = json.JSONEncoder(check_circular=False, separators=(",", ":"))


class Damaged(Exception):
    """Bytes in the state folder are missing, or are not what was written."""


class Sealer:
    """AES-GCM with a random nonce in front. `context` binds a value to the place where it is kept."""

    def __init__(self, key: bytes) -> None:
        self._cipher = AESGCM(key)

    def seal(self, plain: bytes, context: bytes) -> bytes:
        nonce = os.urandom(NONCE_SIZE)
        return nonce + self._cipher.encrypt(nonce, plain, context)

    def seal_into(self, plain: bytes | memoryview, context: bytes, out: memoryview) -> None:
        out[:NONCE_SIZE] = nonce = os.urandom(NONCE_SIZE)
        self._cipher.encrypt_into(nonce, plain, context, out[NONCE_SIZE:])

    def open(self, sealed: bytes, context: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed[:NONCE_SIZE], memoryview(sealed)[NONCE_SIZE:], context)
        except (InvalidTag, ValueError):
            raise Damaged("a value in the state folder is damaged") from None

    def seal_json(self, value: Any, context: bytes) -> bytes:
        return self.seal(_JSON.encode(value).encode(), context)

    def open_json(self, sealed: bytes, context: bytes) -> Any:
        return json.loads(self.open(sealed, context))


class StateKeys:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def derive(self, purpose: bytes, material: bytes = b"", size: int = 32) -> bytes:
        return hashlib.blake2b(material, key=self._key, person=purpose, digest_size=size).digest()

    def sealer(self, purpose: bytes) -> Sealer:
        return Sealer(self.derive(purpose))

    def blind(self, name: bytes) -> bytes:
        """A stand-in for a name, which can be looked up but not read."""
        return self.derive(b"name", name, 16)


def text(raw: bytes) -> str:
    """Any bytes as a JSON string, one code point each."""
    return raw.decode("latin-1")


def raw(text: str) -> bytes:
    return text.encode("latin-1")


def info_to_json(info: ObjectInfo) -> list[Any]:
    return [text(info.key), info.size, info.version, info.created_ns, dict(info.metadata)]


def info_from_json(fields: list[Any]) -> ObjectInfo:
    return ObjectInfo(raw(fields[0]), *fields[1:])
