"""Object names: each component is encrypted under the key of its parent."""

import hmac
import re
from dataclasses import dataclass, field

from storjfs.crypto import keys
from storjfs.crypto.ciphers import Cipher
from storjfs.crypto.errors import DecryptionError, FormatError, NoKeyError

MAX_ENCRYPTED_PATH_SIZE = 64 * 1024  # far above any satellite's limit

_EMPTY, _MARKER = b"\x01", b"\x02"
_ESCAPES = {
    b"\x00": b"\x01\x01",
    b"\x01": b"\x01\x02",
    b"\x2e": b"\x2e\x01",
    b"\x2f": b"\x2e\x02",
    b"\xfe": b"\xfe\x01",
    b"\xff": b"\xfe\x02",
}
_UNESCAPES = {escaped: raw for raw, escaped in _ESCAPES.items()}
_SPECIAL = re.compile(rb"[\x00\x01\x2e\x2f\xfe\xff]")
_SPECIAL_AND_NEXT = re.compile(_SPECIAL.pattern + b".?", re.DOTALL)


@dataclass(frozen=True, slots=True)
class PathKey:
    """A place in a bucket, with the key to it and to all beneath it. The bucket's top has no components."""

    plain: tuple[bytes, ...] = field(repr=False)
    encrypted: tuple[bytes, ...]
    key: bytes = field(repr=False)
    cipher: Cipher

    @property
    def plain_path(self) -> bytes:
        return b"/".join(self.plain)

    @property
    def encrypted_path(self) -> bytes:
        return b"/".join(self.encrypted)

    @property
    def content_key(self) -> bytes:
        return keys.content_key(self.key)

    def child(self, name: bytes) -> "PathKey":
        key = keys.child_key(self.key, name)
        encrypted = name
        if self.cipher is not Cipher.NULL:
            nonce = hmac.digest(key, b"nonce", "sha512")[: self.cipher.nonce_size]
            raw = nonce + self.cipher.encrypt(self.key, nonce, name)
            encrypted = _MARKER + _SPECIAL.sub(lambda match: _ESCAPES[match[0]], raw)
        return PathKey((*self.plain, name), (*self.encrypted, encrypted), key, self.cipher)

    def decrypt_child(self, encrypted: bytes) -> "PathKey":
        name = self._decrypt_name(encrypted)
        if not name and self.child(name).encrypted[-1] != encrypted:
            # An empty name has no tag, so only its nonce shows whose it is.
            raise DecryptionError("the name was encrypted with another key")
        key = keys.child_key(self.key, name)
        return PathKey((*self.plain, name), (*self.encrypted, encrypted), key, self.cipher)

    def _decrypt_name(self, encrypted: bytes) -> bytes:
        if self.cipher is Cipher.NULL:
            return encrypted
        if len(encrypted) > MAX_ENCRYPTED_PATH_SIZE:
            raise FormatError("an encrypted name is too long")
        if encrypted in (b"", _EMPTY):
            return b""
        if not encrypted.startswith(_MARKER):
            raise FormatError("a name is not encrypted")
        try:
            raw = _SPECIAL_AND_NEXT.sub(lambda match: _UNESCAPES[match[0]], encrypted[1:])
        except KeyError:
            raise FormatError("an encrypted name holds an invalid escape") from None
        split = self.cipher.nonce_size
        name = self.cipher.decrypt(self.key, raw[:split], raw[split:])
        if b"/" in name:
            raise FormatError("an encrypted name hides a slash")
        return name


def components(path: bytes) -> tuple[bytes, ...]:
    """Empty components count: `a/` is `a` and an empty name."""
    return tuple(path.split(b"/")) if path else ()


@dataclass(frozen=True, slots=True)
class KeyStore:
    """The encryption keys of a grant: a root key for every bucket, keys to single paths, or both."""

    root_key: bytes | None = field(repr=False)
    path_cipher: Cipher = Cipher.AES_GCM
    entries: tuple[tuple[bytes, PathKey], ...] = ()  # with their buckets

    def encrypt(self, bucket: bytes, path: bytes) -> PathKey:
        names = components(path)
        place = self._deepest(bucket, [e for e in self.in_bucket(bucket) if names[: len(e.plain)] == e.plain])
        for name in names[len(place.plain) :]:
            place = place.child(name)
        return place

    def decrypt(self, bucket: bytes, encrypted_path: bytes) -> PathKey:
        if len(encrypted_path) > MAX_ENCRYPTED_PATH_SIZE:
            raise FormatError("an encrypted path is too long")
        names = components(encrypted_path)
        above = [e for e in self.in_bucket(bucket) if names[: len(e.encrypted)] == e.encrypted]
        place = self._deepest(bucket, above)
        for name in names[len(place.encrypted) :]:
            place = place.decrypt_child(name)
        return place

    def in_bucket(self, bucket: bytes) -> list[PathKey]:
        return [entry for name, entry in self.entries if name == bucket]

    def _deepest(self, bucket: bytes, above: list[PathKey]) -> PathKey:
        if above:
            return max(above, key=lambda entry: len(entry.plain))
        if self.root_key is None:
            raise NoKeyError("the access grant holds no encryption key for this path")
        return PathKey((), (), keys.child_key(self.root_key, bucket), self.path_cipher)
