"""A lock in the bucket. Whoever wants it puts a flag of its own, and has it if it then sees no other.

Of two that try at once, at least one sees the other. No clocks are compared: a flag counts as dead once it
has been seen unchanged for the lease that its owner stated.
"""

import contextlib
import hashlib
import math
import secrets
from enum import StrEnum

import trio
from cachetools import LRUCache

from storjfs.cache.listing import split
from storjfs.remote.base import BytesSource, Metadata, ObjectInfo, Remote
from storjfs.remote.errors import DestinationChanged, ObjectNotFound
from storjfs.writeback.tree.markers import LOCKS_SLOT

_MODE = "storjfs:lock"
_LEASE = "storjfs:lease"
_RENEWAL = "storjfs:renewal"
_LONGEST_LEASE = 3600  # seconds, whatever a flag says
_MAX_FLAGS = 1000


class Mode(StrEnum):
    SHARED = "shared"
    EXCLUSIVE = "exclusive"


def folder_for(key: bytes) -> bytes:
    """Beside the file, so that mounts of different prefixes agree on it."""
    folder, slot = split(key)
    return folder + LOCKS_SLOT + hashlib.sha256(slot).hexdigest()[:32].encode() + b"/"


def new_key(folder: bytes) -> bytes:
    return folder + secrets.token_hex(8).encode()


class Flags:
    def __init__(self, remote: Remote, lease: float) -> None:
        self._remote = remote
        self._lease = lease
        self._seen: LRUCache[bytes, tuple[Metadata, float]] = LRUCache(4 * _MAX_FLAGS)

    async def rival(self, folder: bytes, ours: list[bytes], *, exclusive: bool) -> Mode | None:
        """That of a flag which is in the way. Dead ones are removed."""
        page = await self._remote.list_page(folder, limit=_MAX_FLAGS)
        for flag in page.objects:
            mode = Mode.SHARED if flag.metadata.get(_MODE) == Mode.SHARED else Mode.EXCLUSIVE
            if flag.key in ours or (mode is Mode.SHARED and not exclusive):
                continue
            if not self._is_dead(flag):
                return mode
            if error := (await self._remote.delete_many([(flag.key, flag.version)]))[0]:
                raise error
        return Mode.EXCLUSIVE if page.cursor is not None and page.objects else None

    def _is_dead(self, flag: ObjectInfo) -> bool:
        now = trio.current_time()
        metadata, since = self._seen.get(flag.key, (None, now))
        if metadata != flag.metadata:
            self._seen[flag.key] = flag.metadata, now
            return False
        lease = math.inf
        with contextlib.suppress(ValueError):
            lease = float(flag.metadata.get(_LEASE, ""))
        return now - since >= (lease if 0 < lease < _LONGEST_LEASE else _LONGEST_LEASE)

    async def put(self, key: bytes, *, exclusive: bool) -> None:
        metadata = {_MODE: str(Mode.EXCLUSIVE if exclusive else Mode.SHARED), _LEASE: f"{self._lease:g}"}
        with contextlib.suppress(DestinationChanged):  # by a repeat of this very call
            await self._remote.put(key, BytesSource(b""), metadata, None)

    async def renew(self, key: bytes) -> bool:
        """False: another mount has taken it for dead."""
        try:
            flag = await self._remote.stat(key)
            await self._remote.set_metadata(
                key, flag.version, {**flag.metadata, _RENEWAL: secrets.token_hex(4)}
            )
        except ObjectNotFound:
            return False
        return True

    async def remove(self, key: bytes) -> None:
        with contextlib.suppress(ObjectNotFound):
            flag = await self._remote.stat(key)
            if error := (await self._remote.delete_many([(key, flag.version)]))[0]:
                raise error
