"""Keys as object names."""

import mimetypes
import posixpath

from storjfs.remote.errors import KeyTooLong, ObjectNotFound, Rejected
from storjfs.remote.gcs.options import MAX_NAME_SIZE

# At the bucket's root whatever is mounted, so that every mount hides it and one lifecycle rule covers it.
PARTS_PREFIX = ".storjfs-parts/"


class Names:
    def __init__(self, prefix: bytes) -> None:
        self._prefix = prefix

    def checked(self, key: bytes) -> str:
        """Raises if no object can have this key. The empty key is the prefix's own marker."""
        whole = self._prefix + key
        if len(whole) > MAX_NAME_SIZE:
            raise KeyTooLong(f"Google Cloud Storage takes paths of at most {MAX_NAME_SIZE} bytes")
        try:
            name = whole.decode()
        except UnicodeDecodeError:
            raise Rejected("Google Cloud Storage takes only UTF-8 names") from None
        if "\r" in name or "\n" in name:
            raise Rejected("Google Cloud Storage takes no line breaks in names")
        if name in ("", ".", "..") or name.startswith(".well-known/acme-challenge/"):
            raise Rejected("Google Cloud Storage reserves this name")
        if name.startswith(PARTS_PREFIX):
            raise Rejected(f"storjfs keeps the parts of uploads under {PARTS_PREFIX}")
        return name

    def existing(self, key: bytes) -> str:
        try:
            return self.checked(key)
        except Rejected:
            raise ObjectNotFound("no object can have this name") from None

    def folder(self, prefix: bytes) -> str | None:
        """None if nothing can lie under it."""
        try:
            return self.checked(prefix) if self._prefix + prefix else ""
        except Rejected:
            return None

    def key(self, name: str) -> bytes:
        return name.encode()[len(self._prefix) :]


def content_type(name: str) -> str:
    return mimetypes.types_map.get(posixpath.splitext(name)[1].lower(), "application/octet-stream")
