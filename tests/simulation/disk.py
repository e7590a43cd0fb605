"""The disk under a state folder: it fails, fills up, loses what was not flushed, and rots.

The files are real. Faults enter at the standard library's calls, and flushing is only bookkeeping.
"""

import contextvars
import errno
import os
import re
import sqlite3
import types

from tests.simulation.host import LIFE, clock

PAGE = 4096
PLENTY = 1 << 40
WAL_HEADER = 32
_NEWER_FORMAT = re.compile(rb'{"format": [3-9],')

# The cells that the running task is writing, so that damage to a file can be traced to them.
CARRIED = contextvars.ContextVar("carried", default=None)

_CALLS = (
    "open close write pwrite fsync fdatasync unlink rename replace statvfs posix_fallocate truncate ftruncate"
)
real = types.SimpleNamespace(connect=sqlite3.connect, **{name: getattr(os, name) for name in _CALLS.split()})
_paths = {}  # of descriptors in state folders


def _read(path):
    """A large file that was only allocated is given as its size."""
    descriptor = real.open(path, os.O_RDONLY)
    try:
        status = os.fstat(descriptor)
        return (
            status.st_size if status.st_size and not status.st_blocks else os.read(descriptor, status.st_size)
        )
    finally:
        real.close(descriptor)


def _shared_length(old, new):
    low, high = 0, min(len(old), len(new))
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if old[low:middle] == new[low:middle] else (low, middle - 1)
    return low


class Disk:
    def __init__(self, folder, random, report):
        self.folder = folder
        self.random = random
        self.report = report
        self.slow = False
        self.room = 0  # blocks for the spool and the cache, if not plenty
        self.failures = []  # [calls to let pass, errno]
        self.trouble, self.trouble_until = None, 0  # "full", "crowded" or "broken"
        self.free = 0  # while it is full
        self.refusals = 0
        self.cells_in = {}  # path: the cells written to it; None stands for any
        self._flushed = {}  # path: content
        self._flushed_names = set()
        self._unlinked = {}  # path: content, until its folder is flushed

    def delays(self):
        pause = self.random.choice((0, 0.003, 0.05)) if self.slow else 0
        return pause * self.random.random(), pause

    def heal(self):
        self.failures.clear()
        self.trouble_until = 0

    @property
    def is_full(self):
        return clock.now < self.trouble_until and self.trouble != "broken"

    def free_bytes(self):
        if self.is_full or not self.room:
            return self.free if self.is_full else PLENTY
        taken = sum(
            _rounded(entry.stat().st_size)
            for folder in os.scandir(self.folder)
            if folder.is_dir()
            for entry in os.scandir(folder)
        )
        return max(self.room * PAGE - taken, 0)

    def admit(self, what, path, growth=0):
        """Raise what this write is to fail with."""
        code = None
        for failure in self.failures:
            failure[0] -= 1
        if due := next((failure for failure in self.failures if failure[0] < 0), None):
            self.failures.remove(due)
            code = due[1]
            self.report(f"{errno.errorcode[code]} on {what} {os.path.basename(path)}", "disk write fails")
        elif clock.now < self.trouble_until:
            if self.trouble == "broken":
                code = errno.EIO
            elif growth > self.free:
                code = errno.ENOSPC
            else:
                self.free -= max(growth, 0)
        if code:
            self.refusals += 1
            raise OSError(code, os.strerror(code))

    def give_back(self, size):
        """On a crowded disk, another program takes at once whatever is freed."""
        if self.trouble == "full":
            self.free += _rounded(size)

    def flush(self, path):
        if os.path.isdir(path):
            self._flushed_names |= {entry.path for entry in os.scandir(path)}
            self._unlinked = {k: v for k, v in self._unlinked.items() if os.path.dirname(k) != path}
        elif os.path.exists(path):
            self._flushed[path] = _read(path)
            if path.endswith("-wal"):
                self.flush(path.removesuffix("-wal"))

    def forget(self, path, *, for_good=False):
        content = self._flushed.pop(path, None)
        if path in self._flushed_names and content is not None and not for_good:
            self._unlinked[path] = content
        self._flushed_names.discard(path)

    def renamed(self, old, new):
        self._flushed[new] = self._flushed.pop(old, b"")
        self._flushed_names.discard(old)
        self.cells_in[new] = self.cells_in.pop(old, set())

    def image(self):
        """Every file, as it is at this instant."""
        return {
            path: _read(path)
            for folder, _, names in os.walk(self.folder)
            for path in sorted(f"{folder}/{name}" for name in names)
        }

    def restore(self, image):
        for folder, _, names in os.walk(self.folder):
            for name in names:
                real.unlink(f"{folder}/{name}")
        for age, path in enumerate(sorted(image)):
            descriptor = real.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            if isinstance(content := image[path], int):
                real.ftruncate(descriptor, content)
            else:
                real.write(descriptor, content)
            os.utime(descriptor, (age, age))
            real.close(descriptor)

    def after_power_loss(self, image):
        harsh = self.random.random() < 0.5
        left = {path: content for path, content in self._unlinked.items() if self.random.random() < 0.5}
        for path, content in image.items():
            is_sqlite = path.endswith("-wal") or _is_database(content)
            if is_sqlite or path in self._flushed_names or self.random.random() < (0.3 if harsh else 0.8):
                left[path] = self._cut(path, content, image, harsh)
        self.settle(left)
        return left

    def _cut(self, path, content, image, harsh):
        flushed = self._flushed.get(path, b"")
        if isinstance(content, int) or isinstance(flushed, int) or _is_database(content):
            return content
        kept = _shared_length(flushed, content)
        if path.endswith("-wal"):
            database = path.removesuffix("-wal")
            if image.get(database) != self._flushed.get(database):  # a checkpoint has flushed the log
                return content
            kept = min(max(kept, WAL_HEADER), len(content))
        elif kept < len(flushed):
            return flushed if harsh or self.random.random() < 0.5 else content
        return content[: kept if harsh else self.random.randint(kept, len(content))]

    def settle(self, image):
        self._flushed, self._flushed_names, self._unlinked = dict(image), set(image), {}

    def damage(self, image, target, how):
        """Change one file of the image. Returns its path, or None if there is none of that kind."""
        paths = [path for path in sorted(image) if image[path] and target in path[len(self.folder) :]]
        paths = [path for path in paths if path.endswith(target)] or paths
        if not paths:
            return None
        path = self.random.choice(paths)
        content = image[path]
        if how == "missing":
            del image[path]
        elif how == "empty" or isinstance(content, int):
            image[path] = b""
        elif how == "short":
            image[path] = content[: self.random.randrange(len(content))]
        else:
            # Most of a database is padding, in which a flip would go unnoticed.
            at = max((self.random.randrange(len(content)) for _ in range(8)), key=lambda i: content[i] > 0)
            image[path] = (
                content[:at] + bytes([content[at] ^ 1 << self.random.randrange(8)]) + content[at + 1 :]
            )
            if _NEWER_FORMAT.match(image[path]):  # the mount refuses it, and tells the user to move it away
                del image[path]
        self.settle(image)
        return path


def _is_database(content):
    return isinstance(content, bytes) and content.startswith(b"SQLite format 3")


def _rounded(size):
    return -(-size // PAGE) * PAGE


def _disk_for(path):
    """The daemon may die here. What it does from then on is thrown away."""
    life = LIFE.get()
    if not (life and path and path.startswith(life.machine.disk.folder)):
        return None
    life.step()
    return None if life.dead else life.machine.disk


def _open(path, flags, *args, **kwargs):
    name = os.fsdecode(path)
    if flags & os.O_CREAT and not os.path.exists(name) and (disk := _disk_for(name)):
        disk.admit("create", name)
    descriptor = real.open(path, flags, *args, **kwargs)
    _paths[descriptor] = name
    return descriptor


def _close(descriptor):
    _paths.pop(descriptor, None)
    real.close(descriptor)


def _pwrite(descriptor, data, offset):
    if disk := _disk_for(path := _paths.get(descriptor)):
        disk.cells_in.setdefault(path, set()).update(CARRIED.get() or (None,))
        size = os.fstat(descriptor).st_size
        try:
            disk.admit("write", path, _rounded(offset + len(data)) - _rounded(size))
        except OSError:
            if offset >= size and len(data) > 1 and disk.random.random() < 0.3:
                return real.pwrite(descriptor, data[: disk.random.randrange(1, len(data))], offset)
            raise
    return real.pwrite(descriptor, data, offset)


def _write(descriptor, data):
    if disk := _disk_for(path := _paths.get(descriptor)):
        disk.admit("write", path, _rounded(len(data)))
    return real.write(descriptor, data)


def _fsync(descriptor):
    if disk := _disk_for(path := _paths.get(descriptor)):
        disk.admit("fsync", path)
        disk.flush(path)


def _resize(descriptor, size):
    if disk := _disk_for(path := _paths.get(descriptor)):
        growth = size - os.fstat(descriptor).st_size
        disk.admit("resize", path, growth)
        disk.give_back(max(-growth, 0))
    real.ftruncate(descriptor, size)


def _truncate(path, size):
    descriptor = _open(path, os.O_WRONLY)
    try:
        _resize(descriptor, size)
    finally:
        _close(descriptor)


def _allocate(descriptor, offset, length):
    _resize(descriptor, max(offset + length, os.fstat(descriptor).st_size))


def _unlink(path, **kwargs):
    if os.path.exists(name := os.fsdecode(path)) and (disk := _disk_for(name)):
        disk.admit("unlink", name)
        disk.give_back(os.stat(name).st_size)
        disk.forget(name)
    real.unlink(path, **kwargs)


def _rename(old, new, **kwargs):
    if os.path.exists(name := os.fsdecode(old)) and (disk := _disk_for(name)):
        disk.admit("rename", name)
        disk.renamed(name, os.fsdecode(new))
    real.rename(old, new, **kwargs)


def _statvfs(path):
    life = LIFE.get()
    free = (life.machine.disk.free_bytes() if life else PLENTY) // PAGE
    return os.statvfs_result((PAGE, PAGE, PLENTY // PAGE, free, free, 1 << 20, 1 << 20, 1 << 20, 0, 255))


class _Connection(sqlite3.Connection):
    """Fails where SQLite would write to its log: as a rule at the commit, and now and then in a statement."""

    path = ""
    written = 0  # `total_changes` when the last transaction ended
    reusable = 0  # of the log, after a checkpoint

    def _admit(self, what):
        if not (disk := _disk_for(self.path)):
            return
        try:
            self.reusable -= 2 * PAGE
            disk.admit(what, self.path, 2 * PAGE if self.reusable < 0 else 0)
        except OSError as cause:
            if what == "commit" or disk.random.random() < 0.5:
                self.rollback()
            full = cause.errno == errno.ENOSPC
            error = sqlite3.OperationalError("database or disk is full" if full else "disk I/O error")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL if full else sqlite3.SQLITE_IOERR_WRITE
            error.sqlite_errorname = "SQLITE_FULL" if full else "SQLITE_IOERR_WRITE"
            raise error from None

    def _before(self, statement):
        verb = statement.lstrip()[:6].upper()
        if verb == "COMMIT":
            self._before_commit()
        elif verb in ("INSERT", "UPDATE", "DELETE", "REPLAC"):
            alone = not self.in_transaction and self.isolation_level is None
            life = LIFE.get()
            if alone or (life and life.machine.disk.failures and life.machine.disk.random.random() < 0.2):
                self._admit("statement")

    def _before_commit(self):
        if self.in_transaction and self.total_changes != self.written:
            self.written = self.total_changes
            self._admit("commit")

    def execute(self, statement, *args):
        self._before(statement)
        cursor = super().execute(statement, *args)
        if statement.startswith("PRAGMA wal_checkpoint") and (disk := _disk_for(self.path)):
            disk.flush(self.path + "-wal")
            self.reusable = disk.random.choice((0, 8 * PAGE))
        return cursor

    def executemany(self, statement, *args):
        self._before(statement)
        return super().executemany(statement, *args)

    def commit(self):
        self._before_commit()
        super().commit()

    def __exit__(self, kind, *_):
        if kind:
            self.rollback()
        else:
            self.commit()

    def close(self):
        super().close()
        life = LIFE.get()
        if life and not life.dead:
            life.machine.disk.flush(self.path)
            life.machine.disk.forget(self.path + "-wal", for_good=True)


def _connect(path, *args, **kwargs):
    connection = real.connect(path, *args, **kwargs, factory=_Connection)
    connection.path = os.fsdecode(path)
    return connection


def take_over():
    os.open, os.close, os.write, os.pwrite = _open, _close, _write, _pwrite
    os.fsync = os.fdatasync = _fsync
    os.truncate, os.ftruncate, os.posix_fallocate = _truncate, _resize, _allocate
    os.unlink = os.remove = _unlink
    os.rename = os.replace = _rename
    os.statvfs = _statvfs
    sqlite3.connect = _connect
