"""`copy_file_range`: when the server can do it."""

import errno
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from storjfs.fs.errors import refusal
from storjfs.fs.handles import Handles
from storjfs.remote.base import EXPIRES_KEY, ObjectInfo, Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.engine import Engine
from storjfs.writeback.files.settling import raise_failure
from storjfs.writeback.sending.landing import Replan
from storjfs.writeback.spool.content import Content
from storjfs.writeback.tree.nodes import File

# Programs that show progress copy by the MiB. One that asks for less is after a part, not the file.
SMALLEST_FIRST_CALL = 1 << 20
SMALL = 1 << 20  # if such a file is cached, copying its bytes spares the program a wait for the network


@dataclass(frozen=True)
class _UnderWay:
    """Consecutive calls that cover a file count as one copy."""

    source: ObjectInfo
    spare: File
    content: Content | None
    last: int


class Copies:
    def __init__(self, remote: Remote, engine: Engine, handles: Handles) -> None:
        self._remote = remote
        self._files = engine.files
        self._copies = engine.sender.steps.copies
        self._handles = handles
        self._under_way: WeakKeyDictionary[File, _UnderWay] = WeakKeyDictionary()

    async def copy(self, handle: int, offset: int, to_handle: int, to_offset: int, length: int) -> int:
        """How many bytes were copied. On EOPNOTSUPP the kernel copies them by reading."""
        file, target = self._handles.file_of(handle), self._handles.file_of(to_handle)
        await self._files.editing.wait_for_turn(target)
        source = None if file.content else file.base
        if not (source and offset == to_offset == target.size < source.size):
            raise refusal(errno.EOPNOTSUPP)
        spare = self._continued(target, source) if offset else await self._begun(target, source, length)
        if not (spare and _can_take_copy(target)):
            raise refusal(errno.EOPNOTSUPP)
        raise_failure(target)
        end = min(offset + length, source.size)
        self._copies.lend(spare, target, end)
        self._handles.note_modified(target)
        if content := target.content:
            self._under_way[target] = _UnderWay(source, spare, content, content.last)
        return end - offset

    def _continued(self, target: File, source: ObjectInfo) -> File | None:
        copy = self._under_way.pop(target, None)
        is_untouched = (
            copy and target.content and (copy.content, copy.last) == (target.content, target.content.last)
        )
        return copy.spare if copy and is_untouched and copy.source == source else None

    async def _begun(self, target: File, source: ObjectInfo, length: int) -> File | None:
        traits = self._remote.traits
        is_worth_it = length >= min(source.size, SMALLEST_FIRST_CALL) and (
            source.size >= SMALL or not self._files.reader.is_cached(source)
        )
        is_possible = (
            self._remote.traffic.online and source.size <= traits.segment_size * traits.max_move_segments
        )
        # A copy expires with its source, and an edit keeps a file's own expiry.
        expires = EXPIRES_KEY in source.metadata or EXPIRES_KEY in target.metadata
        if expires or not (is_worth_it and is_possible and _can_take_copy(target)):
            return None
        try:
            self._remote.check_delete(source.key)  # or the copy could not be moved to its name
            spare = await self._copies.make(source)
        except (RemoteError, Replan):
            return None
        return None if target.size else spare


def _can_take_copy(file: File) -> bool:
    """Nothing of it may be unsent or on its way, since its base is about to change."""
    content = file.content
    is_clean = not content or not content.checkpoint or (content.checkpoint.is_base and not content.evicted)
    return bool(file.entry) and is_clean and not (file.busy or file.intent or file.displaced or file.link)
