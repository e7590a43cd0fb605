"""The protocol that every object store is used through.

A remote is one bucket under one prefix. Keys are bytes, relative to that prefix. Every call ends within the
remote's timeout once progress stops, and fails only with a `RemoteError`. Calls may run concurrently: the
remote batches them, paces them under the store's rate limits, bounds its own sockets and memory, and retries
what is safe to retry.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from storjfs.remote.errors import RemoteError

Metadata = Mapping[str, str]
Deliver = Callable[[int, memoryview], None]  # takes a part, and where in the range it begins

# A pair that is not stored, but stands for the time at which the store deletes the object, in nanoseconds.
# Only `put` and `begin_upload` act on it. They leave out a time that the store refuses, such as a past one.
# A call that takes metadata gives this pair back as it got it; `stat` and listings tell what the store holds.
EXPIRES_KEY = "storjfs:expires"


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    key: bytes
    size: int
    # Opaque. Tells one content of this key from the next, and is the same from every call that reports that
    # content. A metadata update keeps it.
    version: str
    created_ns: int
    metadata: Metadata


@dataclass(frozen=True, slots=True)
class Page:
    """Part of a listing. It may be empty and still have a cursor.

    The order is not that of names, but the keys under one folder are adjacent, also across pages.
    """

    objects: Sequence[ObjectInfo]
    prefixes: Sequence[bytes]  # whole keys that end in "/"
    cursor: bytes | None  # None on the last page
    undecryptable: int = 0  # entries left out because they were written with another passphrase


@dataclass(frozen=True, slots=True)
class Version:
    """One entry in a key's history. `read` and `copy` accept `info.version`, also of a replaced one."""

    info: ObjectInfo
    is_delete_marker: bool
    is_latest: bool
    store_id: bytes = b""  # what the store needs to erase it, where `info.version` does not do
    # Two versions that share one have the same content. Those that do not may have it too.
    fingerprint: bytes | None = None


@dataclass(frozen=True, slots=True)
class VersionPage:
    versions: Sequence[Version]  # those of one key are adjacent, also across pages, and come newest first
    cursor: bytes | None
    prefixes: Sequence[bytes] = ()  # from `versions_in`: folders with any history; they may repeat
    damaged: Sequence[bytes] = ()  # keys with a version that was left out because it does not decrypt
    undecryptable: int = 0  # all the entries that were left out, also for their names


@dataclass(frozen=True, slots=True)
class UnfinishedUpload:
    key: bytes
    size: int  # stored so far


@dataclass(frozen=True, slots=True)
class PendingUpload:
    upload_id: str
    metadata: Metadata  # as given to `begin_upload` or `put`


@dataclass(frozen=True, slots=True)
class Traits:
    # Store, project, bucket and prefix: stable across renewed credentials, known offline, free of secrets.
    identity: str
    segment_size: int
    max_segments: int  # in one object
    max_move_segments: int  # the longest object that `move` takes
    enforces_replaces: bool  # False: only `replaces=None` is enforced, and not by `move`
    checks_deletes: bool = False  # `delete_many` compares versions, so a look before it would add nothing
    marks_folders: bool = False  # other clients see a folder only by an empty object at its own key, `d/`
    is_local: bool = False  # its objects lie on this machine, so reading one again costs little


@dataclass(slots=True)
class Traffic:
    """Running totals since the remote was opened."""

    requests: int = 0
    bytes_sent: int = 0
    bytes_fetched: int = 0
    bytes_copied: int = 0  # on the server, where that takes long enough to need a sign of progress
    online: bool = True  # whether the latest request was answered
    by_call: dict[str, int] = field(default_factory=dict)


class Source(Protocol):
    """Bytes to upload. They do not change, and may be read more than once, from any thread."""

    @property
    def size(self) -> int: ...

    def read_into(self, offset: int, buffer: memoryview) -> None:
        """Fill all of `buffer`. Blocks; whatever it raises reaches the uploader's caller unchanged."""


@dataclass(frozen=True, slots=True)
class BytesSource:
    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def read_into(self, offset: int, buffer: memoryview) -> None:
        buffer[:] = memoryview(self.data)[offset : offset + len(buffer)]


class Remote(Protocol):
    """`replaces` names the version that the written key should hold now; None means that it holds nothing."""

    @property
    def traits(self) -> Traits: ...

    @property
    def traffic(self) -> Traffic: ...

    def wrapping_key(self) -> bytes:
        """32 secret bytes that any credentials for this same place yield, to wrap the state folder's key."""

    def check_write(self, key: bytes, metadata: Metadata) -> None:
        """Raise, without any I/O, if this key or metadata can never be stored with these credentials."""

    def check_delete(self, key: bytes) -> None:
        """Raise, without any I/O, if these credentials can never delete, replace or move this key."""

    async def list_page(
        self, prefix: bytes, *, recursive: bool = False, cursor: bytes | None = None, limit: int = 1000
    ) -> Page:
        """List with metadata. `prefix` is empty or ends in "/"; a key equal to it is listed as an object."""

    async def stat(self, key: bytes) -> ObjectInfo: ...

    async def read(
        self, key: bytes, version: str, offset: int, length: int
    ) -> bytes | bytearray | memoryview:
        """Exactly that range of that version, which must lie within the object. Costs only that range."""

    async def put(self, key: bytes, source: Source, metadata: Metadata, replaces: str | None) -> ObjectInfo:
        """Store an object of at most one segment."""

    async def begin_upload(self, key: bytes, metadata: Metadata) -> str:
        """Start a multipart upload. Its ID stays valid across processes."""

    async def put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        """Store or replace one segment, in any order. All but the last must have the full segment size."""

    async def read_segment(
        self, key: bytes, upload_id: str, index: int, offset: int, length: int
    ) -> bytes | bytearray:
        """Read back a range of a segment that is not committed yet."""

    async def commit_upload(
        self, key: bytes, upload_id: str, metadata: Metadata, replaces: str | None
    ) -> ObjectInfo:
        """Publish every segment ever sent. After `DestinationChanged` the upload is still pending."""

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        """Succeeds also when the upload is gone already."""

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        """Uploads to this key that are neither committed nor aborted, those of an interrupted `put` too."""

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        """Rename on the server. No older version reappears under `key`.

        The version may change. Repeating a move that took effect, wholly or in part, completes it and gives
        the same result.
        """

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        """Copy on the server, metadata included."""

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> Sequence[RemoteError | None]:
        """Delete any number of (key, version), erasing no history. One result for each, in order.

        A missing key counts as deleted. The version is checked only where `traits.enforces_replaces` or
        `traits.checks_deletes` holds, and then another one stays and gives `DestinationChanged`.
        """

    async def set_metadata(self, key: bytes, version: str, metadata: Metadata) -> ObjectInfo:
        """Replace all metadata. Sends no content, and keeps what lies outside the pairs, such as an ETag."""

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        """The history of every key under `prefix`, which is empty or ends in "/", recursively."""


@runtime_checkable
class Archive(Remote, Protocol):
    """What some remotes offer besides: looking after all that a bucket is billed for."""

    async def keeps_versions(self) -> bool:
        """Whether what is replaced or deleted now is kept. Versions from earlier may be there anyhow."""

    async def versions_in(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        """Like `versions`, but the folders under `prefix` are only named."""

    async def erase(self, versions: Sequence[Version]) -> Sequence[RemoteError | None]:
        """Remove these for good, in no order. One result for each; what is gone counts as erased."""

    async def unfinished_uploads(self, prefix: bytes) -> Sequence[UnfinishedUpload]:
        """Any client's uploads under `prefix` that are neither committed nor aborted."""


@runtime_checkable
class UploadTimer(Protocol):
    """What remotes offer that date an object by the start of its upload."""

    async def finished_ns(self, version: Version) -> int:
        """When the last of its content was stored, and no earlier than `created_ns`."""


@runtime_checkable
class Streamer(Protocol):
    """What some remotes offer besides: using a long range while the rest of it still arrives."""

    async def read_in_parts(
        self, key: bytes, version: str, offset: int, length: int, part_size: int, deliver: Deliver
    ) -> None:
        """Like `read`, cut into parts that come in any order, and never after the call has ended.

        A part is authentic and the caller's to keep, even if the call then fails.
        """


@runtime_checkable
class Appender(Protocol):
    """What some remotes offer besides: extending an object without its bytes travelling."""

    async def commit_append(
        self,
        key: bytes,
        upload_id: str,
        base: ObjectInfo,
        seam: Source,
        metadata: Metadata,
        replaces: str | None,
    ) -> ObjectInfo:
        """Like `commit_upload`, but the segments that `base` reaches into are taken from it, and not sent.

        `seam` holds the rest of the last of them. `base` is left as it is; `ObjectNotFound` if it is gone.
        """


@runtime_checkable
class FolderMover(Protocol):
    """What some remotes offer besides: renaming a folder with all that is in it, atomically."""

    @property
    def moves_folders(self) -> bool:
        """Whether this bucket can. Known once something has been listed."""

    async def move_folder(self, prefix: bytes, new_prefix: bytes) -> None:
        """Versions may change. Only `Unavailable` leaves it open whether the call took effect."""
