"""The locks that programs on this mount hold. The kernel keeps none once it passes them on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from storjfs.writeback.tree.nodes import File

LAST_BYTE = 2**63 - 1


@dataclass(frozen=True, slots=True)
class Lock:
    handle: int
    owner: int  # the kernel's name for a process, or for an open file
    pid: int = 0
    start: int = 0
    end: int = LAST_BYTE  # inclusive
    exclusive: bool = True
    is_flock: bool = False  # those and the locks of fcntl take no notice of each other

    def shares_owner_with(self, other: "Lock") -> bool:
        return (self.owner, self.is_flock) == (other.owner, other.is_flock)

    def overlaps(self, other: "Lock", margin: int = 0) -> bool:
        return self.start <= other.end + margin and other.start <= self.end + margin

    def excludes(self, other: "Lock") -> bool:
        is_rival = self.is_flock == other.is_flock and self.owner != other.owner
        return is_rival and (self.exclusive or other.exclusive) and self.overlaps(other)


class LockTable:
    def __init__(self) -> None:
        self._held: dict[File, list[Lock]] = {}
        self.awaited: list[tuple[File, Lock]] = []

    def on(self, file: File) -> list[Lock]:
        return self._held.get(file, [])

    def obstacle(self, file: File, wanted: Lock) -> Lock | None:
        return next((lock for lock in self.on(file) if lock.excludes(wanted)), None)

    def would_deadlock(self, file: File, wanted: Lock) -> bool:
        """Whether those that it would wait for are themselves waiting for its owner."""
        waits, seen = [(file, wanted)], set[int]()
        for awaited_file, awaited in waits:  # grows
            for owner in {lock.owner for lock in self.on(awaited_file) if lock.excludes(awaited)} - seen:
                seen.add(owner)
                waits += [wait for wait in self.awaited if wait[1].owner == owner and not wait[1].is_flock]
        return wanted.owner in seen and not wanted.is_flock

    def add(self, file: File, new: Lock) -> None:
        """It replaces what its owner had in that range, and joins its neighbours of the same kind."""
        for lock in self.on(file):
            if lock.shares_owner_with(new) and lock.exclusive == new.exclusive and lock.overlaps(new, 1):
                new = replace(new, start=min(new.start, lock.start), end=max(new.end, lock.end))
        self.clear(file, new)
        self._set(file, sorted([*self.on(file), new], key=lambda lock: lock.start))

    def clear(self, file: File, cut: Lock) -> None:
        """What its owner has in that range."""
        left = []
        for lock in self.on(file):
            if not (lock.shares_owner_with(cut) and lock.overlaps(cut)):
                left.append(lock)
                continue
            if lock.start < cut.start:
                left.append(replace(lock, end=cut.start - 1))
            if lock.end > cut.end:
                left.append(replace(lock, start=cut.end + 1))
        self._set(file, left)

    def remove(self, file: File, is_meant: Callable[[Lock], bool]) -> None:
        self._set(file, [lock for lock in self.on(file) if not is_meant(lock)])

    def _set(self, file: File, locks: list[Lock]) -> None:
        if locks:
            self._held[file] = locks
        else:
            self._held.pop(file, None)
