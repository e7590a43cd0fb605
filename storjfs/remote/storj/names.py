"""From a remote's keys to the satellite's encrypted ones, and what the grant allows on them."""

import functools

from cachetools import LRUCache

from storjfs.crypto.errors import NoKeyError
from storjfs.crypto.grant import Grant
from storjfs.crypto.macaroon import Action, Operation
from storjfs.crypto.paths import PathKey
from storjfs.remote.errors import KeyTooLong, PermissionDenied, Rejected
from storjfs.remote.storj.options import MAX_ENCRYPTED_KEY_SIZE

_FOLDERS_CACHED = 1024
_KEYS_CACHED = 1024  # one call asks for its key several times
_COMPONENT_OVERHEAD = 41  # at most: a marker, a nonce and a tag


class Names:
    def __init__(self, grant: Grant, bucket: str, prefix: bytes) -> None:
        self.bucket = bucket.encode(errors="surrogateescape")
        self.prefix = prefix if not prefix or prefix.endswith(b"/") else prefix + b"/"
        self.max_object_ttl_ns = grant.api_key.max_object_ttl_ns
        self.may_list = not any(caveat.disallow_lists for caveat in grant.api_key.caveats)
        self._grant = grant
        self._own_keys = {entry.plain: entry for entry in grant.keys.in_bucket(self.bucket)}
        self._folders: LRUCache[bytes, PathKey] = LRUCache(_FOLDERS_CACHED)
        self._located = functools.lru_cache(_KEYS_CACHED)(self._locate_afresh)
        has_paths = any(caveat.allowed_paths for caveat in grant.api_key.caveats)
        changing = () if has_paths else (Operation.WRITE, Operation.DELETE)
        self._allowed_anywhere = {operation for operation in changing if self._allows(operation, b"")}
        try:
            self.root = self.folder(b"")
        except NoKeyError:
            raise PermissionDenied(
                "the access grant is limited to other buckets or folders: name one of them, as BUCKET/PREFIX"
            ) from None

    def folder(self, prefix: bytes) -> PathKey:
        if prefix and not prefix.endswith(b"/"):
            raise Rejected("a prefix must be empty or end in a slash")
        if prefix not in self._folders:
            path = self.prefix + prefix
            place = self._grant.keys.encrypt(self.bucket, path[:-1])
            self._folders[prefix] = place.child(b"") if path == b"/" else place
        return self._folders[prefix]

    def locate(self, key: bytes) -> PathKey:
        if not key and not self.prefix:
            raise Rejected("an object's name cannot be empty")
        return self._located(key)

    def _locate_afresh(self, key: bytes) -> PathKey:
        parent, slash, name = key.rpartition(b"/")
        return self._preferring_own_key(self.folder(parent + slash).child(name))

    def decrypt_child(self, folder: PathKey, encrypted_name: bytes) -> PathKey:
        for entry in self._own_keys.values():
            if entry.encrypted == (*folder.encrypted, encrypted_name):
                return entry
        return folder.decrypt_child(encrypted_name)

    def key_of(self, place: PathKey) -> bytes:
        return place.plain_path[len(self.prefix) :]

    def surely_allows(self, operation: Operation, key: bytes) -> bool:
        """Without encrypting the key, which each call of a program would wait for."""
        path = self.prefix + key
        longest = 2 * (len(path) + _COMPONENT_OVERHEAD * (path.count(b"/") + 1))  # with every byte escaped
        return bool(key) and operation in self._allowed_anywhere and longest <= MAX_ENCRYPTED_KEY_SIZE

    def writable(self, key: bytes) -> PathKey:
        place = self.locate(key)
        # The satellite does not check this on a move or copy, and could then never be asked for the object.
        if (size := len(place.encrypted_path)) > MAX_ENCRYPTED_KEY_SIZE:
            raise KeyTooLong(
                f"the path takes {size} bytes when encrypted; Storj allows {MAX_ENCRYPTED_KEY_SIZE}"
            )
        self.require(Operation.WRITE, place)
        return place

    def require(self, operation: Operation, place: PathKey) -> None:
        if not self._allows(operation, place.encrypted_path):
            raise PermissionDenied(f"the access grant gives no permission to {operation.value} here")

    def _allows(self, operation: Operation, encrypted_path: bytes) -> bool:
        """Ignores the grant's times: work done under an expired grant can be sent under its renewal."""
        api_key = self._grant.api_key
        while_valid = api_key.not_before_ns or api_key.not_after_ns or 0
        return api_key.allows(Action(operation, while_valid, self.bucket, encrypted_path))

    def _preferring_own_key(self, place: PathKey) -> PathKey:
        # A grant can give a path a key that is not derived from its parent's.
        return self._own_keys.get(place.plain, place)


def listing_prefix(folder: PathKey) -> bytes:
    return folder.encrypted_path + b"/" if folder.encrypted else b""
