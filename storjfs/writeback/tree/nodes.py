"""Files and folders: where each is, and what the bucket holds of it.

Fields marked as journalled change only inside a transaction, after `Tree.edit`.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple
from weakref import WeakValueDictionary

import trio

from storjfs.cache.listing import NEVER
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.writeback.links.records import name_in
from storjfs.writeback.spool.content import Content, Mark
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.state.row import Row
from storjfs.writeback.tree.identity import derived_number, is_member, membership_of
from storjfs.writeback.tree.markers import LINKS_SLOT, SPARE_PREFIX, TOKEN_KEY


@dataclass(frozen=True, slots=True)
class Root:
    pass


@dataclass(frozen=True, slots=True)
class Entry:
    """In a folder, which is the root or an entry itself. Only these two places have a key."""

    folder: "Folder"
    slot: bytes

    @property
    def key(self) -> bytes:
        slots, place = [self.slot], self.folder.place
        while isinstance(place, Entry):
            slots.append(place.slot)
            place = place.folder.place
        assert isinstance(place, Root)
        return b"".join(reversed(slots))


@dataclass(frozen=True, slots=True)
class Unlinked:
    """Removed here, or not given a name yet. Its object is ours to delete."""

    left: bytes = b""  # the key that it had, for messages


@dataclass(frozen=True, slots=True)
class Displaced:
    """Renamed over by a file that is still being written. It comes back if that one is never finished."""

    left: bytes


@dataclass(frozen=True, slots=True)
class Vanished:
    """Removed or replaced by another client. Only the kernel still holds it, and the journal never does."""

    folder: "Folder"
    slot: bytes


Place = Root | Entry | Unlinked | Displaced | Vanished


class Call(StrEnum):
    PUT = "put"
    MOVE = "move"
    COPY = "copy"
    LINK = "link"  # a copy of another node's object
    DELETE = "delete"


@dataclass(frozen=True, slots=True)
class Intent:
    """A call that changes `key`. Once it is journalled, only a look at the bucket says whether it did."""

    call: Call
    key: bytes
    replaces: str | None = None
    token: str = ""
    last: int = 0  # the latest record that a put holds


class Move(NamedTuple):
    """A folder was renamed, and not all that is in it knows so yet."""

    source: bytes | None  # the prefix whose objects are to follow, if any


class Link(NamedTuple):
    """What one name of a hard-linked file knows."""

    group: int
    rank: int = 0
    changed_ns: int = 0  # when it was given
    records: tuple[ObjectInfo, ...] | None = None  # those that are this name's to delete. None: not asked yet

    @classmethod
    def claimed_by(cls, info: ObjectInfo) -> "Link | None":
        return cls(found.group) if (found := membership_of(info)) else None


def group_claim(group: int) -> bytes:
    return LINKS_SLOT + b"%x" % group


@dataclass(eq=False, slots=True, weakref_slot=True)
class Node:
    # Journalled:
    place: Place
    id: int = 0  # its row; 0 while it is a plain copy of the bucket ("untracked")
    ticket: int | None = None  # the number of its oldest change that is not in the bucket
    row: Row | None = None  # as the journal has it

    inode: int = 0
    changed_ns: int = 0  # a ctime that is worth no request of its own
    changed_at: float = NEVER  # its latest change
    unsent_since: float = NEVER  # its oldest unsent one
    busy: bool = False  # a step is running

    @property
    def entry(self) -> Entry | None:
        place = self.place
        return place if type(place) is Entry else None

    @property
    def identity(self) -> "Node":
        """What a program gets by this name."""
        return self

    @property
    def is_bookkeeping(self) -> bool:
        """Whether all that it has to send is a time that no program set."""
        return False

    @property
    def is_placed(self) -> bool:
        return isinstance(self.place, (Entry, Root))

    @property
    def last_key(self) -> bytes:
        """Where it is or was. For messages and for finding its way back, never for a call."""
        match self.place:
            case Entry():
                return self.place.key
            case Root():
                return b""
            case Unlinked(left) | Displaced(left):
                return left
            case Vanished(folder, slot):
                return folder.last_key + slot


@dataclass(eq=False, slots=True)
class Folder(Node):
    # Journalled:
    move: Move | None = None
    review: bool = False  # it may need a marker, or have one that it no longer needs
    made_here: bool = False  # all that we know to be in it is tracked

    children: "WeakValueDictionary[bytes, Node]" = field(default_factory=WeakValueDictionary)  # in memory
    rowless: set[bytes] = field(default_factory=set)  # some slots of which the journal has nothing
    unlisted_until: float = NEVER  # it is so new that the bucket is not asked what it holds
    derived_ns: int = 0  # the latest time that it has shown for want of a stored one
    crowd: int = 0  # changes of names in quick succession,
    crowded_at: float = NEVER  # and when the latest was
    last_number: int = 0  # as shown, for after it has gone
    denied: dict[bytes, float] = field(default_factory=dict)  # names the kernel takes as absent, until when
    replaced: set[bytes] = field(default_factory=set)  # slots whose old node the kernel may still hold
    subfolders: tuple[object, int] = (None, 0)  # a count, and what it holds for
    subfolder_changes: int = 0

    @property
    def prefix(self) -> bytes | None:
        return self.last_key if self.is_placed else None


@dataclass(slots=True)
class Opens:
    """How programs hold a file."""

    handles: int = 0
    writers: int = 0
    appenders: int = 0  # those of the writers that have O_APPEND
    acknowledged: bool = False  # by a close or an fsync, since the first of the writers came
    written: bool = False  # since the last close, fsync or emptying
    replaces: bool = False  # it was renamed onto another file, and has not been finished since
    follows: bool = False  # it was locked across mounts, so it takes on others' versions in place
    is_nameless: bool = False  # made with O_TMPFILE, and not linked yet
    failure: OSError | None = None  # a write was lost, so nothing more is accepted until the last close


@dataclass(eq=False, slots=True)
class File(Node):
    # Journalled:
    metadata: Metadata = field(default_factory=dict)
    stored: ObjectInfo | None = None  # the object that is this file's to move, replace or delete
    base: ObjectInfo | None = None  # where unchanged bytes are read: `stored`, unless that was taken from us
    content: Content | None = None
    intent: Intent | None = None
    upload: Upload | None = None
    retired: tuple[Upload, ...] = ()  # to be aborted
    displaced: "File | None" = None
    lent_to: int = 0  # the row of a file that may have this one's object as its base
    copies: tuple[int, ...] = ()  # the rows of the names that are owed a copy of its object
    copy_of: "File | None" = None  # it is such a name of that file
    link: Link | None = None
    number: int = 0  # its inode number, once shown or tracked
    new_id: int = 0  # for its next upload or update to store
    id_key: bytes = b""  # the only key at which that holds, if it follows from a name or was sent there
    optional: bool = False  # its change of metadata is only bookkeeping, which a refusal may drop

    shares: "File | None" = None  # the node that stands for all names of its file, unless it is that itself
    opens: Opens = field(default_factory=Opens)
    base_cached: bool = False
    grown_at: float | None = None  # when a log first grew past its finished state
    doubted: bool = False  # a look has shown no sign of the intent,
    late_until: float | None = None  # but until then the server may just be slow. None: not our call
    sending: trio.CancelScope | None = None
    squeezed: bool = False  # room is short, so unfinished segments are sent too
    is_expiring: bool = False  # its pending upload needs a sign of life

    @property
    def identity(self) -> "File":
        return self.copy_of or self.shares or self

    @property
    def is_bookkeeping(self) -> bool:
        return bool(self.optional and self.entry and (not self.stored or self.stored.key == self.entry.key))

    @property
    def id_to_store(self) -> int:
        has_moved = self.new_id and self.id_key and self.id_key != self.last_key
        return derived_number(self.new_id, self.last_key) if has_moved else self.new_id

    @property
    def has_unsent_attributes(self) -> bool:
        return not self.stored or self.stored.metadata != self.metadata

    @property
    def has_borrowed_attributes(self) -> bool:
        """As a copy on the server has, at its spare key."""
        if not (self.stored and self.stored.key.startswith(SPARE_PREFIX)):
            return False
        if self.content:  # its times may never rest
            return self.stored.metadata.get(TOKEN_KEY) != self.metadata.get(TOKEN_KEY)
        return self.has_unsent_attributes or (bool(self.link) and not self.is_stored_as_linked)

    @property
    def is_stored_as_linked(self) -> bool:
        return bool(self.link and is_member(self.stored, self.link.group))

    @property
    def holds_changes(self) -> bool:
        """To the file, and not just to this name of it."""
        return not self.copy_of and bool(self.content or self.copies or self.has_unsent_attributes)

    @property
    def needs_record(self) -> bool:
        if not (self.link and self.entry):
            return False
        return self.last_key not in map(name_in, self.link.records or ())

    @property
    def has_old_records(self) -> bool:
        is_in_place = self.stored and self.stored.key == self.last_key and not self.needs_record
        return bool(self.link and is_in_place and len(self.link.records or ()) > 1)

    @property
    def size(self) -> int:
        if self.content:
            return self.content.layout.size
        return self.base.size if self.base else 0

    @property
    def is_stale(self) -> bool:
        """It cannot be opened again."""
        return isinstance(self.place, Vanished) or not (self.entry or self.opens.handles)

    @property
    def unsent_bytes(self) -> int:
        if not (self.content and self.entry):
            return 0
        sent = sum(part[1] for part in self.upload.sent.values() if part) if self.upload else 0
        return max(self.size - sent, 0)

    def is_stored_as(self, mark: Mark) -> bool:
        return mark.is_base and bool(self.base and self.stored)

    @property
    def needs_base(self) -> bool:
        return bool(self.content.layout.base_limit if self.content else self.size)


JOURNALLED: dict[type[Node], tuple[str, ...]] = {
    Folder: ("place", "id", "ticket", "row", "move", "review", "made_here"),
    File: (
        "place",
        "id",
        "ticket",
        "row",
        "metadata",
        "stored",
        "base",
        "content",
        "intent",
        "upload",
        "retired",
        "displaced",
        "lent_to",
        "copies",
        "copy_of",
        "link",
        "number",
        "new_id",
        "id_key",
        "optional",
    ),
}
