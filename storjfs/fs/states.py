"""Whether each file is in the bucket, on its way, or in trouble. No answer holds all changes at once."""

import itertools
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Literal

import trio

from storjfs.cache.listing import folders_above, split
from storjfs.fs import names
from storjfs.fs.errors import as_os_errors
from storjfs.fs.paths import Paths
from storjfs.fs.pins import Pins
from storjfs.writeback.engine import Engine
from storjfs.writeback.state.row import Kind
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import File, Folder, Node

MAX_SORTED = 10_000  # entries of one folder
_NODES_PER_TURN = 100
_COPY_NAMED = 'our version is now "'


class State(StrEnum):
    """Where several hold, the first."""

    ERROR = "error"
    CONFLICT = "conflict"
    SENDING = "sending"
    PENDING = "pending"
    PINNED = "pinned"
    CACHED = "cached"
    STORED = "stored"


@dataclass(frozen=True)
class FileState:
    path: bytes
    kind: Literal["file", "folder", "deletion"]
    state: State
    size: int = 0
    percent: int | None = None
    pinned: bool = False
    cached: bool = False
    message: str | None = None


class FileStates:
    def __init__(self, engine: Engine, paths: Paths, pins: Pins) -> None:
        self._engine = engine
        self._tree = engine.tree
        self._paths = paths
        self._pins = pins

    async def of(self, paths: Iterable[bytes]) -> AsyncIterator[FileState]:
        """Leaves out a path that does not exist."""
        survey = _Survey(self._engine, self._pins)
        for path in paths:
            with suppress(FileNotFoundError, NotADirectoryError):
                yield survey.state_of(await self._resolve(path), path)

    async def within(self, path: bytes) -> AsyncIterator[FileState]:
        """A folder's entries, or a file itself."""
        node = await self._resolve(path)
        if not isinstance(node, Folder):
            yield _Survey(self._engine, self._pins).state_of(node, path)
            return
        with as_os_errors():
            if listing := self._tree.listing_of(node):
                await self._tree.listings.complete(listing.prefix)
            survey, slots = _Survey(self._engine, self._pins), self._slots(node)
            for slot in itertools.chain(sorted(itertools.islice(slots, MAX_SORTED)), slots):
                if self._tree.is_entry(node, slot) and (child := await self._paths.child(node, slot)):
                    is_shadowed = isinstance(child, File) and self._tree.has(node, slot + b"/")
                    name = names.name_of(slot.removesuffix(b"/"), beside_folder=is_shadowed)
                    yield survey.state_of(child, path + b"/" + name if path else name)

    async def unsent(self, path: bytes) -> AsyncIterator[FileState]:
        """Every change at or under a path that the bucket lacks. The path may be one that was deleted."""
        survey, files = _Survey(self._engine, self._pins), self._engine.files
        for key, reason in survey.set_aside.items():
            if _is_under(shown := names.path_of(key), path):
                yield FileState(shown, "file", State.ERROR, message=reason)
        unchanged = [file for file in files.opening.being_written if file.entry and not _is_pending(file)]
        with as_os_errors():
            for count, node in enumerate(self._tree.store.all_nodes(), 1):
                if _is_pending(node) and not self._is_replaced(node):
                    for shown in survey.paths_of(node, under=path):
                        yield survey.state_of(node, shown)
                if not count % _NODES_PER_TURN:
                    await trio.lowlevel.checkpoint()
        for file in unchanged:
            for shown in survey.paths_of(file, under=path):
                yield survey.state_of(file, shown)

    def _is_replaced(self, node: Node) -> bool:
        """Its deletion is part of its successor's upload."""
        successor = None if node.entry else self._tree.file_wanting(node.last_key)
        return bool(successor and _is_pending(successor) and not self._engine.drain.problem_of(node))

    async def _resolve(self, path: bytes) -> Node:
        with as_os_errors():
            return await self._paths.resolve(path)

    def _slots(self, folder: Folder) -> Iterator[bytes]:
        """Tracked ones first, so that a file which is sent meanwhile is not missed."""
        for kind in (Kind.FOLDER, Kind.FILE):
            yield from self._tree.store.child_slots(folder, kind)
        if listing := self._tree.listing_of(folder):
            listed = list(self._tree.listed_slots(listing))
            yield from (slot for slot in listed if not self._tree.tracked_child(folder, slot))


class _Survey:
    """What one answer needs to know of the whole mount, worked out once and only if asked for."""

    def __init__(self, engine: Engine, pins: Pins) -> None:
        self._engine = engine
        self._files = engine.files
        self._pins = pins.status()

    def _keys_of(self, node: Node) -> list[bytes]:
        others = self._files.links.groups.lagging_names(node) if isinstance(node, File) else []
        return [node.last_key, *others]

    def paths_of(self, node: Node, *, under: bytes) -> list[bytes]:
        return [path for path in map(names.path_of, self._keys_of(node)) if _is_under(path, under)]

    def state_of(self, node: Node, path: bytes) -> FileState:
        pinned = any(_is_under(path, pin) for pin in self._pins.paths)
        if isinstance(node, Folder):
            return FileState(path, "folder", self._of_folder(node, pinned), pinned=pinned)
        assert isinstance(node, File)
        state, message = self._trouble_of(node) or self._progress_of(node)
        if not node.entry:
            return FileState(path, "deletion", state, message=message)
        if node.entry.slot in MARKER_SLOTS and not node.size:
            return FileState(path, "folder", state, pinned=pinned, message=message)
        file = node.identity
        cached = not (file.needs_base and file.base) or self._files.reader.is_cached(file.base)
        cached &= not (file.content and file.content.evicted)
        if state is State.STORED and cached:
            state = State.PINNED if pinned else State.CACHED
        percent = self._percent_of(file) if state is State.SENDING else None
        return FileState(path, "file", state, file.size, percent, pinned, cached, message)

    def _trouble_of(self, file: File) -> tuple[State, str] | None:
        key, failure = file.last_key, file.opens.failure
        problem = self._engine.drain.problem_of(file) if self._has_lasting_problem(file) else None
        if message := problem or (failure and failure.strerror) or self.set_aside.get(key):
            return State.ERROR, message
        if file.entry and (message := self._conflicts.get(_lossy(key))):
            return State.CONFLICT, message
        return None

    def _has_lasting_problem(self, node: Node) -> bool:
        """A silent network is not the file's fault, and needs nothing of the user."""
        task = self._engine.sender.agenda.task_of(node)
        return bool(task and task.problem and not task.problem.passing)

    def _progress_of(self, file: File) -> tuple[State, str | None]:
        problem = self._engine.drain.problem_of(file)
        is_between_calls = file.busy and file.content and file.ticket is not None and not problem
        if file.entry and (self._files.transfers.is_sending(file) or is_between_calls):
            return State.SENDING, None
        if file.identity.opens.writers:  # the kernel may hold writes that we have not seen
            return State.PENDING, problem or "it is open for writing"
        if _is_pending(file) or _is_pending(file.identity):
            return State.PENDING, problem
        if self._is_moving(file):
            return State.PENDING, "its folder is being renamed"
        return State.STORED, None

    def _percent_of(self, file: File) -> int:
        left = file.unsent_bytes - self._files.transfers.bytes_of(file)
        return min(99, 100 * (file.size - left) // file.size) if file.size else 0

    def _is_moving(self, node: Node) -> bool:
        return self._engine.tree.mover_of(node) is not None

    def _of_folder(self, folder: Folder, pinned: bool) -> State:
        marked, is_complete = self._marked_folders
        if state := marked.get(_lossy(folder.last_key)):
            return state
        if (folder.id and not is_complete) or self._is_moving(folder):
            return State.PENDING
        is_filled = not self._pins.problem and self._pins.cached_bytes == self._pins.total_bytes
        return State.PINNED if pinned and is_filled else State.STORED

    @cached_property
    def set_aside(self) -> dict[bytes, str]:
        leftovers = self._files.leftovers.by_id.values()
        return {each.key: f"{each.reason}; see `storjfs rescue`" for each in leftovers}

    @cached_property
    def _conflicts(self) -> dict[bytes, str]:
        """Those of both sides: the name, and the copy that was made beside it."""
        found = {}
        for key, message in self._files.changes.conflicts.listed:
            found[_lossy(key)] = message
            if copy := message.partition(_COPY_NAMED)[2].removesuffix('"'):
                found[_lossy(split(key)[0]) + copy.encode()] = message
        return found

    @cached_property
    def _marked_folders(self) -> tuple[dict[bytes, State], bool]:
        """By prefix, and whether that is all. The agenda is bounded, so more may wait in the journal."""
        tasks = self._engine.sender.agenda.tasks.values()
        pending = [task.node for task in tasks if _is_pending(task.node)]
        written = [file for file in self._files.opening.being_written if file.entry]
        refused = [node.last_key for node in pending if self._has_lasting_problem(node)]
        marked: dict[bytes, State] = {}
        for state, keys in (
            (State.PENDING, [key for node in (*pending, *written) for key in self._keys_of(node)]),
            (State.CONFLICT, list(self._conflicts)),
            (State.ERROR, [*refused, *self.set_aside]),
        ):
            for parent in {_lossy(key[: key.rfind(b"/") + 1]) for key in keys}:
                marked |= dict.fromkeys((b"", *folders_above(parent)), state)
        return marked, len(pending) >= self._engine.tree.store.journal.totals.pending


def _is_pending(node: Node) -> bool:
    return bool(node.row and node.row.pending)


def _is_under(path: bytes, top: bytes) -> bool:
    return not top or path == top or path.startswith(top + b"/")


def _lossy(key: bytes) -> bytes:
    """As a conflict's message spells a name."""
    return key.decode(errors="replace").encode()
