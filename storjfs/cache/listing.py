"""What is known of one folder in the bucket, and since when.

A slot is an entry's key relative to its folder: `name` for an object and `name/` for a subfolder.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from storjfs.remote.base import ObjectInfo
from storjfs.remote.errors import RemoteError

NEVER = -math.inf


def split(key: bytes) -> tuple[bytes, bytes]:
    """An object's folder and its slot there."""
    cut = key.rfind(b"/") + 1
    return key[:cut], key[cut:]


def split_folder(prefix: bytes) -> tuple[bytes, bytes]:
    """A folder's parent and its slot there."""
    parent, name = split(prefix[:-1])
    return parent, name + b"/"


def folders_above(key: bytes) -> list[bytes]:
    """Every prefix of `key` that ends in "/", the shortest first."""
    prefixes = []
    end = 0
    while end := key.find(b"/", end) + 1:
        prefixes.append(key[:end])
    return prefixes


class News(NamedTuple):
    """A slot that one complete listing has and the one before lacked, or the reverse."""

    slot: bytes
    added: ObjectInfo | None  # None for a folder, and for what has gone


class Sighting(NamedTuple):
    marked_ns: int = 0  # the time in the folder's marker, as last listed
    changed_ns: int = 0  # of a change since then that only this state folder knows of


@dataclass(eq=False)
class Request:
    """A call that runs in the background, so that it outlives a caller who stops waiting."""

    done: trio.Event = field(default_factory=trio.Event)
    error: RemoteError | None = None


@dataclass(eq=False)
class Scan:
    """One pass through a folder, page by page."""

    started: float
    advanced: float = NEVER
    cursor: bytes | None = None
    order: list[bytes] = field(default_factory=list)
    seen: set[bytes] = field(default_factory=set)
    news: list[News] = field(default_factory=list)  # some of it
    undecryptable: int = 0
    stamp: int = field(default_factory=time.time_ns)


@dataclass(eq=False)
class Listing:
    prefix: bytes
    files: dict[bytes, ObjectInfo] = field(default_factory=dict)
    folders: set[bytes] = field(default_factory=set)
    whole: bool = False  # it was complete at some time, so it can stand in while the remote does not answer
    checked_at: float = NEVER  # when the latest finished scan began
    distrusted_at: float = NEVER  # nothing learnt earlier counts as fresh
    # When single slots were learnt by our own change or a lookup. A page asked for earlier cannot undo those.
    learnt: dict[bytes, float] = field(default_factory=dict)
    scan: Scan | None = None
    scans: tuple[Scan, ...] = ()  # unfinished ones that have added to it, those of walks too
    request: Request | None = None
    mirrored: bool = False  # the copy on disk equals this one
    browsed_at: float = NEVER
    subfolder_misses: int = 0
    # When the latest of its objects arrived, and the latest that this mount did not put there.
    newest_ns: int = 0
    newest_foreign_ns: int = 0
    sighting: Sighting | None = None  # None: not read from disk yet

    def __len__(self) -> int:
        return len(self.files) + len(self.folders)

    def __bool__(self) -> bool:
        return True

    def holds(self, slot: bytes) -> bool:
        return slot in self.files or slot in self.folders

    def known_at(self, slot: bytes) -> float:
        """Since when it is known whether the slot is filled."""
        known = max(self.checked_at, self.learnt.get(slot, NEVER))
        if self.scan and slot in self.scan.seen:
            return max(known, self.scan.started)
        return known

    def knows(self, name: bytes, since: float) -> bool:
        """Whether a name, of a file or a folder, can be answered for."""
        if self.checked_at >= since:
            return True
        known = [slot for slot in (name, name + b"/") if self.known_at(slot) >= since]
        return len(known) == 2 or any(map(self.holds, known))

    def lacks(self, slot: bytes) -> bool:
        return not self.holds(slot) and (self.whole or slot in self.learnt)
