"""Key derivation: from a passphrase to the root key, and from each key to those below it."""

import hmac

from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from storjfs.crypto.ciphers import KEY_SIZE


def derive(key: bytes, purpose: bytes) -> bytes:
    return hmac.digest(key, purpose, "sha512")[:KEY_SIZE]


def child_key(key: bytes, name: bytes) -> bytes:
    """The key of a bucket under the root key, or of a path component under its parent."""
    return derive(key, b"path:" + name)


def content_key(path_key: bytes) -> bytes:
    return derive(path_key, b"content")


def root_key(passphrase: str, project_salt: bytes) -> bytes:
    secret = passphrase.encode(errors="surrogateescape")
    salt = hmac.digest(hmac.digest(secret, project_salt, "sha256"), b"", "sha256")
    return Argon2id(salt=salt, length=KEY_SIZE, iterations=1, lanes=8, memory_cost=64 * 1024).derive(secret)
