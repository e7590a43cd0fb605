"""Keys as object names."""

from collections.abc import Callable

from storjfs.remote.errors import KeyTooLong, ObjectNotFound, Rejected
from storjfs.remote.gcs.options import MAX_BASE_NAME_SIZE, MAX_FOLDER_DEPTH, MAX_FOLDER_SIZE, MAX_NAME_SIZE

PARTS_PREFIX = ".storjfs-parts/"  # in the mounted prefix, and so hidden in every folder


class Names:
    def __init__(self, prefix: bytes, is_hierarchical: Callable[[], bool]) -> None:
        self._prefix = prefix
        self._is_hierarchical = is_hierarchical

    def checked(self, key: bytes) -> str:
        """Raises if no object can have this key. The empty key is the prefix's own marker."""
        whole = self._prefix + key
        if len(whole) > MAX_NAME_SIZE:
            raise KeyTooLong(f"Google Cloud Storage takes paths of at most {MAX_NAME_SIZE} bytes")
        if self._is_hierarchical() and not fits_hierarchy(whole):
            raise KeyTooLong(
                f"a hierarchical bucket takes {MAX_FOLDER_DEPTH} levels of folders, {MAX_FOLDER_SIZE} bytes "
                f"for the path of a folder, and {MAX_BASE_NAME_SIZE} for a name in it"
            )
        try:
            name = whole.decode()
        except UnicodeDecodeError:
            raise Rejected("Google Cloud Storage takes only UTF-8 names") from None
        if "\r" in name or "\n" in name:
            raise Rejected("Google Cloud Storage takes no line breaks in names")
        if name in ("", ".", "..") or name.startswith(".well-known/acme-challenge/"):
            raise Rejected("Google Cloud Storage reserves this name")
        if is_part(name):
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


def is_part(name: str) -> bool:
    return f"/{PARTS_PREFIX}" in f"/{name}"


def fits_hierarchy(name: bytes) -> bool:
    cut = name.rfind(b"/") + 1
    is_short = cut <= MAX_FOLDER_SIZE and len(name) - cut <= MAX_BASE_NAME_SIZE
    return is_short and name.count(b"/") <= MAX_FOLDER_DEPTH
