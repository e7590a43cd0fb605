"""Files and folders: where each should be, and what the bucket holds of it."""

from dataclasses import dataclass, field
from enum import StrEnum

import trio

from storjfs.cache.blocks import Hold
from storjfs.cache.listing import NEVER
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.content import Content
from storjfs.writeback.spool import Upload

PLACEHOLDER = b".file_placeholder"
MARKER_SLOTS = (PLACEHOLDER, b"")  # an empty object in either slot stands for its folder
SPARE_PREFIX = b".storjfs-spare-"

# Metadata that is added to whatever is stored.
FORMAT_KEY = "storjfs:format"
FORMAT = "1"
TOKEN_KEY = "storjfs:write"  # random for each upload, so that we know our own after a lost reply
TOKEN_LENGTH = 16


def stamped(metadata: Metadata, token: str) -> Metadata:
    return {**metadata, FORMAT_KEY: FORMAT, TOKEN_KEY: token}


def is_marker(slot: bytes, size: int) -> bool:
    return size == 0 and slot in MARKER_SLOTS


def is_bare(metadata: Metadata) -> bool:
    return metadata.keys() <= {FORMAT_KEY, TOKEN_KEY}


class Call(StrEnum):
    PUT = "put"
    MOVE = "move"
    COPY = "copy"


@dataclass(eq=False)
class Intent:
    """A call that writes to `key`. Once `attempted`, only a look at the bucket says whether it did."""

    call: Call
    key: bytes
    replaces: str | None = None
    token: str = ""
    last: int = 0  # the latest record that a put holds
    attempted: bool = False


@dataclass(frozen=True)
class Problem:
    step: str
    message: str
    error: Exception
    passing: bool  # it may go away with no help from the user
    at: float
    attempts: int


@dataclass(eq=False, slots=True)
class Node:
    parent: "Folder | None"  # None: removed, or the root
    slot: bytes
    id: int = 0  # its journal row; 0 while it is a plain copy of the bucket ("untracked")
    journalled: bool = False
    inode: int = 0
    uses: int = 0  # by the kernel and by open handles
    stale: bool = False  # what it stood for was replaced or removed, and cannot be opened again
    changed_ns: int = 0  # a ctime that is worth no request of its own

    pending_since: float | None = None  # of the oldest change that is not in the bucket
    changed_at: float = NEVER
    busy: bool = False
    hurried: bool = False
    problem: Problem | None = None
    retry_at: float = NEVER

    @property
    def key(self) -> bytes:
        """Where it should be."""
        slots = []
        node: Node | None = self
        while node:
            slots.append(node.slot)
            node = node.parent
        return b"".join(reversed(slots))

    @property
    def last_key(self) -> bytes:
        """For messages, also about what is removed."""
        return self.key


@dataclass(eq=False, slots=True)
class Folder(Node):
    # The prefix whose objects show here, but for those that a tracked file has claimed. None: all that is
    # here is tracked. A removed folder hides this prefix until nothing under it is claimed any more.
    source: bytes | None = None
    children: dict[bytes, Node] = field(default_factory=dict)
    tracked_children: dict[Node, None] = field(default_factory=dict)
    tracked_folders: set[bytes] = field(default_factory=set)
    review: bool = False  # it may need a marker, or have one that it no longer needs
    born_ns: int = 0
    modified_ns: int = 0  # by a change of entries, which is worth no request
    denied: dict[bytes, float] = field(default_factory=dict)  # names the kernel takes as absent, until when
    replaced: set[bytes] = field(default_factory=set)  # slots whose old node the kernel may still hold


@dataclass(eq=False, slots=True)
class File(Node):
    metadata: Metadata = field(default_factory=dict)
    stored: ObjectInfo | None = None  # the object that is this file's to move, replace or delete
    base: ObjectInfo | None = None  # where unchanged bytes are read: `stored`, unless that was taken from us
    content: Content | None = None
    hold: Hold | None = None  # on the base's blocks
    base_cached: bool = False
    handles: int = 0
    writers: int = 0
    failure: OSError | None = None  # a write was lost, so nothing more is accepted until the last close

    intent: Intent | None = None
    doubt: Intent | None = None  # seemed not to have taken effect, but the server may just have been slow
    upload: Upload | None = None
    retired: tuple[Upload, ...] = ()  # to be aborted
    sending: trio.CancelScope | None = None
    squeezed: bool = False  # room is short, so unfinished segments are sent too
    displaced: "File | None" = None  # what it was renamed over before it had content of its own

    @property
    def size(self) -> int:
        if self.content:
            return self.content.layout.size
        return self.base.size if self.base else 0

    @property
    def last_key(self) -> bytes:
        return self.stored.key if self.stored and not self.parent else self.key

    @property
    def unsent_bytes(self) -> int:
        if not (self.content and self.parent):
            return 0
        sent = sum(part[1] for part in self.upload.sent.values() if part) if self.upload else 0
        return max(self.size - sent, 0)

    @property
    def needs_base(self) -> bool:
        return bool(self.content.layout.base_limit if self.content else self.size)
