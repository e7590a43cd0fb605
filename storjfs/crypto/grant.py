"""Access grants: a satellite's address, an API key and encryption keys in one string."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from google.protobuf.message import DecodeError

from storjfs.crypto import base58check, keys
from storjfs.crypto.ciphers import KEY_SIZE, Cipher
from storjfs.crypto.errors import CryptoError, FormatError, NoKeyError
from storjfs.crypto.macaroon import Macaroon
from storjfs.crypto.paths import KeyStore, PathKey, components
from storjfs.crypto.pb import access_pb2


@dataclass(frozen=True, slots=True)
class Permission:
    read: bool = True
    write: bool = True
    list: bool = True
    delete: bool = True
    not_before_ns: int | None = None
    not_after_ns: int | None = None
    max_object_ttl_ns: int | None = None


@dataclass(frozen=True, slots=True)
class Grant:
    satellite_address: str
    api_key: Macaroon
    keys: KeyStore

    @classmethod
    def from_passphrase(cls, satellite_address: str, api_key: Macaroon, passphrase: str, salt: bytes) -> Self:
        """`salt` is the project's, from the satellite."""
        return cls(satellite_address, api_key, _narrow(KeyStore(keys.root_key(passphrase, salt)), api_key))

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            scope = _parse_scope(base58check.decode(text))
            api_key = Macaroon.parse(scope.api_key)
            return cls(scope.satellite_address, api_key, _parse_keys(scope.encryption))
        except FormatError as error:
            raise FormatError(f"not a valid access grant: {error}") from None

    def serialize(self) -> str:
        scope = access_pb2.Scope(satellite_address=self.satellite_address, api_key=self.api_key.serialize())
        scope.encryption.root_key = self.keys.root_key or b""
        scope.encryption.path_cipher = self.keys.path_cipher
        for bucket, entry in self.keys.entries:
            scope.encryption.path_keys.add(
                bucket=bucket,
                plain_path=entry.plain_path,
                encrypted_path=entry.encrypted_path,
                key=entry.key,
                path_cipher=entry.cipher,
            )
        return base58check.encode(scope.SerializeToString())

    def restrict(self, permission: Permission, prefixes: Sequence[tuple[str, bytes]] = ()) -> Self:
        """A narrower grant. Given (bucket, prefix) pairs, it holds the keys to those prefixes alone."""
        caveat = _caveat(permission)
        for bucket, prefix in prefixes:
            place = self.keys.encrypt(bucket.encode(), prefix.removesuffix(b"/"))
            caveat.allowed_paths.add(bucket=bucket.encode(), encrypted_prefix=place.encrypted_path)
        api_key = self.api_key.restrict(caveat)
        narrowed = _narrow(self.keys, api_key)
        if prefixes and not narrowed.entries:
            raise NoKeyError("the access grant does not reach any of these prefixes")
        return type(self)(self.satellite_address, api_key, narrowed)


def _caveat(permission: Permission) -> access_pb2.Caveat:
    if not (permission.read or permission.write or permission.list or permission.delete):
        raise FormatError("a grant must allow at least one of read, write, list and delete")
    start, end = permission.not_before_ns, permission.not_after_ns
    if start is not None and end is not None and end < start:
        raise FormatError("the grant would expire before it becomes valid")
    if permission.max_object_ttl_ns is not None and permission.max_object_ttl_ns <= 0:
        raise FormatError("the lifetime of objects must be positive")
    caveat = access_pb2.Caveat(
        disallow_reads=not permission.read,
        disallow_writes=not permission.write,
        disallow_lists=not permission.list,
        disallow_deletes=not permission.delete,
        disallow_locks=True,
        disallow_put_retention=True,
        disallow_get_retention=True,
        disallow_put_legal_hold=True,
        disallow_get_legal_hold=True,
        disallow_retention_bypass=True,
        disallow_put_lock_settings=True,
        disallow_get_lock_settings=True,
        disallow_put_notifications=True,
        disallow_get_notifications=True,
        nonce=os.urandom(4),  # so that two equal grants can be revoked apart
    )
    try:
        if start is not None:
            caveat.not_before.FromNanoseconds(start)
        if end is not None:
            caveat.not_after.FromNanoseconds(end)
        if permission.max_object_ttl_ns is not None:
            caveat.max_object_ttl.FromNanoseconds(permission.max_object_ttl_ns)
    except ValueError:
        raise FormatError("a grant's times must lie between the years 1 and 9999") from None
    return caveat


def _narrow(store: KeyStore, api_key: Macaroon) -> KeyStore:
    """Keep only the keys to paths that every caveat allows."""
    groups = [caveat.allowed_paths for caveat in api_key.caveats if caveat.allowed_paths]
    if not groups:
        return store

    def allowed(bucket: bytes, path: bytes) -> bool:
        return all(
            any(bucket == limit.bucket and path.startswith(limit.encrypted_prefix) for limit in group)
            for group in groups
        )

    candidates = [(path.bucket, path.encrypted_prefix) for group in groups for path in group]
    candidates += [(bucket, entry.encrypted_path) for bucket, entry in store.entries]
    entries = []
    for bucket, path in dict.fromkeys(candidates):
        if allowed(bucket, path):
            try:
                entries.append((bucket, store.decrypt(bucket, path)))
            except CryptoError:
                continue  # a path under another passphrase
    return KeyStore(None, store.path_cipher, tuple(entries))


def _parse_scope(data: bytes) -> access_pb2.Scope:
    if data.startswith(b"\x02\x02"):
        raise FormatError("it is an API key, which needs a satellite and a passphrase to become a grant")
    try:
        scope = access_pb2.Scope.FromString(data)
    except DecodeError:
        raise FormatError("its content is malformed") from None
    if not scope.satellite_address:
        raise FormatError("it names no satellite")
    if not scope.HasField("encryption"):
        raise FormatError("it holds no encryption keys")
    return scope


def _parse_keys(access: access_pb2.EncryptionAccess) -> KeyStore:
    if len(access.root_key) not in (0, KEY_SIZE):
        raise FormatError("its root key has the wrong size")
    entries = []
    for entry in access.path_keys:
        plain, encrypted = components(entry.plain_path), components(entry.encrypted_path)
        if len(entry.key) != KEY_SIZE or len(plain) != len(encrypted):
            raise FormatError("one of its path keys is malformed")
        entries.append(
            (entry.bucket, PathKey(plain, encrypted, entry.key, Cipher.from_wire(entry.path_cipher)))
        )
    return KeyStore(access.root_key or None, Cipher.from_wire(access.path_cipher), tuple(entries))
