"""Blocks of objects on disk, by key and version, encrypted and authenticated. Safe to call from any thread.

Each 16 MiB of an object is one sparse file with a fixed place for every block, so no index is needed: a block
that is missing or damaged does not open, and is fetched again.
"""

import contextlib
import os
import threading
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

from storjfs.cache.sealing import NONCE_SIZE, OVERHEAD, Damaged, StateKeys
from storjfs.remote.base import ObjectInfo

BLOCK_SIZE = 128 << 10
FILE_BLOCKS = 128
MAX_FILES = 50_000  # beside held ones. Each takes memory, and time at a start.
_SLOT_SIZE = BLOCK_SIZE + OVERHEAD
_WRITE_SIZE = 8 * BLOCK_SIZE
_DISK_BLOCK = 4096

_FileId = tuple[str, int]


def block_count(size: int) -> int:
    return -(-size // BLOCK_SIZE)


def _disk_bytes(size: int) -> int:
    """An upper bound for one run of blocks, which may begin and end within a block of the disk."""
    return size + block_count(size) * OVERHEAD + 2 * _DISK_BLOCK


@dataclass(slots=True)
class _File:
    size: int
    present: int | None  # a bit for each block; None until somebody asks


@dataclass(eq=False)
class Hold:
    """Keeps an object's blocks from being evicted, and room for them."""

    name: str
    size: int
    count: int = 1


class BlockCache:
    def __init__(self, path: Path, keys: StateKeys) -> None:
        self.limit = 0
        self.hold_limit = 0
        self.held = 0
        self._path = os.fspath(path)
        self._keys = keys
        self._sealer = keys.sealer(b"blocks")
        self._lock = threading.RLock()
        self._holds: dict[str, Hold] = {}
        found = []
        for entry in os.scandir(path):
            name, _, number = entry.name.partition(".")
            if number.isdecimal():
                stat = entry.stat()
                found.append((stat.st_mtime, (name, int(number)), stat.st_blocks * 512))
        self._files = OrderedDict((file_id, _File(size, None)) for _, file_id, size in sorted(found))
        self.used = sum(file.size for file in self._files.values())

    def name_of(self, info: ObjectInfo) -> str:
        return self._keys.blind(b"%d:%s%s" % (len(info.key), info.key, info.version.encode())).hex()

    def set_limit(self, limit: int) -> None:
        self.limit = limit
        if self.used > limit:
            with self._lock:
                self._make_room(0)

    def hold(self, info: ObjectInfo) -> Hold | None:
        """None if that would hold too much of the state folder."""
        name = self.name_of(info)
        with self._lock:
            if hold := self._holds.get(name):
                hold.count += 1
            elif self.held + _disk_bytes(info.size) <= self.hold_limit:
                hold = self._holds[name] = Hold(name, _disk_bytes(info.size))
                self.held += hold.size
            return hold

    def release(self, hold: Hold) -> None:
        with self._lock:
            hold.count -= 1
            if not hold.count:
                if self._holds.get(hold.name) is hold:
                    del self._holds[hold.name]
                self.held -= hold.size

    def has(self, name: str, index: int) -> bool:
        number, place = divmod(index, FILE_BLOCKS)
        file = self._files.get((name, number))
        return file is not None and bool(self._present((name, number), file) >> place & 1)

    def read(self, name: str, info: ObjectInfo, index: int) -> bytes | None:
        if not self.has(name, index):
            return None
        number, place = divmod(index, FILE_BLOCKS)
        length = min(BLOCK_SIZE, info.size - index * BLOCK_SIZE)
        try:
            descriptor = os.open(self._file_path((name, number)), os.O_RDONLY)
            try:
                sealed = os.pread(descriptor, length + OVERHEAD, place * _SLOT_SIZE)
            finally:
                os.close(descriptor)
            block = self._sealer.open(sealed, _context(info, index))
        except (OSError, Damaged):
            block = None
        with self._lock:
            if file := self._files.get((name, number)):
                self._files.move_to_end((name, number))
                if block is None and file.present:
                    file.present &= ~(1 << place)
        return block

    def write(self, info: ObjectInfo, first: int, data: memoryview) -> bool:
        """Store whole blocks from `first` on. False if there was no room for them all."""
        name = self.name_of(info)
        while data:
            number, place = divmod(first, FILE_BLOCKS)
            count = min(FILE_BLOCKS - place, block_count(len(data)))
            if not self._write_run((name, number), info, first, data[: count * BLOCK_SIZE]):
                return False
            first, data = first + count, data[count * BLOCK_SIZE :]
        return True

    def move(self, old: ObjectInfo, new: ObjectInfo) -> None:
        """Keep the blocks of an object that has moved."""
        if old.version != new.version:
            return
        old_name, new_name = self.name_of(old), self.name_of(new)
        with self._lock:
            self.drop(new)
            if hold := self._holds.pop(old_name, None):
                hold.name = new_name
                self._holds[new_name] = hold
            for file_id in self._file_ids(old):
                self._files[new_name, file_id[1]] = self._files.pop(file_id)
                with contextlib.suppress(OSError):
                    os.rename(self._file_path(file_id), self._file_path((new_name, file_id[1])))

    def drop(self, info: ObjectInfo) -> None:
        with self._lock:
            for file_id in self._file_ids(info):
                if file_id[0] not in self._holds:
                    self._evict(file_id)

    def _file_ids(self, info: ObjectInfo) -> list[_FileId]:
        name = self.name_of(info)
        numbers = range(block_count(info.size) // FILE_BLOCKS + 1)
        return [(name, number) for number in numbers if (name, number) in self._files]

    def _file_path(self, file_id: _FileId) -> str:
        return f"{self._path}/{file_id[0]}.{file_id[1]}"

    def _present(self, file_id: _FileId, file: _File) -> int:
        if file.present is None:
            present = 0
            with contextlib.suppress(OSError), open(self._file_path(file_id), "rb", buffering=0) as stream:
                for place in range(-(-os.fstat(stream.fileno()).st_size // _SLOT_SIZE)):
                    present |= any(os.pread(stream.fileno(), NONCE_SIZE, place * _SLOT_SIZE)) << place
            file.present = present
        return file.present

    def _write_run(self, file_id: _FileId, info: ObjectInfo, first: int, data: memoryview) -> bool:
        needed = _disk_bytes(len(data))
        with self._lock:
            self._limit_count()
            if not self._make_room(needed):
                return False
            file = self._files.setdefault(file_id, _File(0, 0))
            try:
                descriptor = os.open(self._file_path(file_id), os.O_WRONLY | os.O_CREAT, 0o600)
            except OSError:
                return False
            self._files.move_to_end(file_id)
            file.size += needed
            self.used += needed
        written = 0
        scratch = memoryview(bytearray(min(len(data), _WRITE_SIZE) + _WRITE_SIZE // BLOCK_SIZE * OVERHEAD))
        with contextlib.suppress(OSError):
            for start in range(0, len(data), _WRITE_SIZE):
                part, index = data[start : start + _WRITE_SIZE], first + start // BLOCK_SIZE
                sealed = self._seal(info, index, part, scratch)
                if os.pwrite(descriptor, sealed, index % FILE_BLOCKS * _SLOT_SIZE) < len(sealed):
                    break
                written |= (1 << block_count(len(part))) - 1 << index % FILE_BLOCKS
        slack = max(os.fstat(descriptor).st_blocks * 512, _DISK_BLOCK)
        os.close(descriptor)
        with self._lock:
            if self._files.get(file_id) is not file:
                return False
            file.present = self._present(file_id, file) | written
            if slack < file.size:
                self.used -= file.size - slack
                file.size = slack
        return written.bit_count() == block_count(len(data))

    def _seal(self, info: ObjectInfo, first: int, data: memoryview, scratch: memoryview) -> memoryview:
        size = 0
        for index, start in enumerate(range(0, len(data), BLOCK_SIZE), first):
            block = data[start : start + BLOCK_SIZE]
            self._sealer.seal_into(block, _context(info, index), scratch[size : size + len(block) + OVERHEAD])
            size += len(block) + OVERHEAD
        return scratch[:size]

    def _make_room(self, needed: int) -> bool:
        for _ in range(len(self._files)):
            if self.used + needed <= self.limit:
                break
            self._evict_oldest()
        return self.used + needed <= self.limit

    def _limit_count(self) -> None:
        """A few at a time, since an earlier release may have left any number."""
        for _ in range(4):
            if len(self._files) - len(self._holds) >= MAX_FILES:
                self._evict_oldest()

    def _evict_oldest(self) -> None:
        oldest = next(iter(self._files))
        if oldest[0] in self._holds:
            self._files.move_to_end(oldest)
        else:
            self._evict(oldest)

    def _evict(self, file_id: _FileId) -> None:
        self.used -= self._files.pop(file_id).size
        with contextlib.suppress(OSError):
            os.unlink(self._file_path(file_id))


def _context(info: ObjectInfo, index: int) -> bytes:
    return f"{index}:{info.size}:{info.version}".encode()
