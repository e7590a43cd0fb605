"""A hypothesis state machine that holds a filesystem, and its bucket, against a plain local directory."""

import ctypes
import os
import random
import reprlib
import shutil
import stat
import tempfile
import time
from pathlib import Path

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


def renameat2(old, new, flags):
    if _libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Local:
    """The calls of `Direct`, on a real directory."""

    pread, pwrite, ftruncate, fsync, close = map(
        staticmethod, (os.pread, os.pwrite, os.ftruncate, os.fsync, os.close)
    )

    def __init__(self, root):
        self.root = root

    def __getattr__(self, name):
        return lambda path, *args: getattr(os, name)(self.root / path, *args)

    def open(self, path, flags):
        return os.open(self.root / path, flags, 0o644)

    def symlink(self, target, path):
        os.symlink(target, self.root / path)

    def rename(self, old, new, flags=0):
        renameat2(self.root / old, self.root / new, flags)

    def mode(self, path):
        return os.lstat(self.root / path).st_mode

    def xattrs(self, path):
        return {name: os.getxattr(self.root / path, name) for name in os.listxattr(self.root / path)}

    def read(self, path):
        return (self.root / path).read_bytes()

    def write(self, path, data):
        (self.root / path).write_bytes(data)


def describe(fs, path=""):
    """Every path with its mode, content and extended attributes."""
    found = {}
    listed = fs.listdir(path)
    assert len(listed) == len(set(listed))
    for name in listed:
        child = f"{path}/{name}".lstrip("/")
        mode = fs.mode(child)
        if stat.S_ISLNK(mode):
            found[child] = (mode, fs.readlink(child).encode(), {})
        else:
            found[child] = (mode, None if stat.S_ISDIR(mode) else fs.read(child), fs.xattrs(child))
        if stat.S_ISDIR(mode):
            found |= describe(fs, child)
    return found


def differences(got, expected):
    return {
        path: (reprlib.repr(got.get(path)), reprlib.repr(expected.get(path)))
        for path in got.keys() | expected.keys()
        if got.get(path) != expected.get(path)
    }


def outcome(function, *args):
    try:
        return function(*args), 0
    except OSError as error:
        return None, error.errno


picks = st.integers(0, 1 << 16)
names = st.sampled_from(["a", "b", "c", "é"])


class Model(RuleBasedStateMachine):
    """Subclasses set `fs` and `unit`, the segment size, and give the methods that reach beyond the calls."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(prefix="storjfs-model-"))
        (self.folder / "model").mkdir()
        self.local = Local(self.folder / "model")
        self.handles = []  # pairs
        self.umask = os.umask(0o022)

    def teardown(self):
        try:
            self.drain()
        finally:
            os.umask(self.umask)
            self.stop()
            shutil.rmtree(self.folder)

    def existing(self, pick, kinds=(stat.S_ISREG, stat.S_ISDIR, stat.S_ISLNK)):
        paths = sorted(
            str(path.relative_to(self.local.root))
            for path in self.local.root.rglob("*")
            if any(kind(path.lstat().st_mode) for kind in kinds)
        )
        return paths[pick % len(paths)] if paths else "absent"

    def place(self, pick, name):
        """Somewhere new, or taken."""
        folder = self.existing(pick, [stat.S_ISDIR])
        return name if pick % 3 == 0 or folder == "absent" else f"{folder}/{name}"

    def is_link(self, path):
        return (self.local.root / path).is_symlink()

    def amount(self, pick):
        rng = random.Random(pick)
        return max(rng.choice([0, 0, 0, 1, 2]) * self.unit + rng.choice([-1, 0, 1, 7, 5000]), 0)

    def data(self, pick):
        return random.Random(pick).randbytes(self.amount(pick))

    def both(self, call, *args):
        expected = outcome(getattr(self.local, call), *args)
        assert outcome(getattr(self.fs, call), *args) == expected

    @rule(pick=picks, name=names, data=picks)
    def write(self, pick, name, data):
        if not self.is_link(path := self.place(pick, name)):
            self.both("write", path, self.data(data))

    @rule(pick=picks, name=names, mode=st.sampled_from([0o755, 0o755, 0o700]))
    def mkdir(self, pick, name, mode):
        self.both("mkdir", self.place(pick, name), mode)

    @rule(pick=picks, name=names)
    def symlink(self, pick, name):
        self.both("symlink", f"nowhere/{pick}", self.place(pick, name))

    @rule(pick=picks)
    def remove(self, pick):
        path = self.existing(pick)
        self.both("rmdir" if (self.local.root / path).is_dir() else "unlink", path)

    @rule(
        pick=picks, to=picks, name=names, flags=st.sampled_from([0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE])
    )
    def rename(self, pick, to, name, flags):
        old = self.existing(pick)
        new = self.existing(to) if flags == RENAME_EXCHANGE else self.place(to, name)
        if not (f"{new}/".startswith(f"{old}/") or f"{old}/".startswith(f"{new}/")):  # the kernel's to refuse
            self.both("rename", old, new, flags)

    @rule(pick=picks, mode=st.sampled_from([0o755, 0o700, 0o750]))
    def chmod(self, pick, mode):
        self.both("chmod", self.existing(pick, [stat.S_ISREG, stat.S_ISDIR]), mode)

    @rule(pick=picks, value=st.binary(max_size=8))
    def setxattr(self, pick, value):
        self.both("setxattr", self.existing(pick, [stat.S_ISREG, stat.S_ISDIR]), "user.x", value)

    @rule(pick=picks, size=picks)
    def truncate(self, pick, size):
        self.both("truncate", self.existing(pick, [stat.S_ISREG]), self.amount(size))

    @rule(pick=picks, name=names, create=st.booleans(), truncate=st.booleans())
    def open(self, pick, name, create, truncate):
        path = self.place(pick, name) if create else self.existing(pick, [stat.S_ISREG])
        if not self.is_link(path) and not (self.local.root / path).is_dir():
            flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC * (truncate and create)
            self.handles.append((self.local.open(path, flags), self.fs.open(path, flags)))

    @precondition(lambda self: self.handles)
    @rule(
        pick=picks,
        call=st.sampled_from(["pwrite", "pwrite", "ftruncate", "fsync", "pread"]),
        a=picks,
        b=picks,
    )
    def use_handle(self, pick, call, a, b):
        ours, theirs = self.handles[pick % len(self.handles)]
        args = {
            "pwrite": (self.data(a) or b"x", self.amount(b)),
            "ftruncate": (self.amount(a),),
            "fsync": (),
            "pread": (4 * self.unit, self.amount(a)),
        }[call]
        expected, got = getattr(self.local, call)(ours, *args), getattr(self.fs, call)(theirs, *args)
        assert call != "pread" or got == expected

    @precondition(lambda self: self.handles)
    @rule(pick=picks)
    def close(self, pick):
        ours, theirs = self.handles.pop(pick % len(self.handles))
        assert self.fs.pread(theirs, 8 * self.unit, 0) == self.local.pread(ours, 8 * self.unit, 0)
        self.local.close(ours)
        self.fs.close(theirs)

    def close_all(self):
        while self.handles:
            self.close(0)

    @rule()
    def compare(self):
        assert differences(describe(self.fs), describe(self.local)) == {}

    @rule()
    def sync_with_open_files(self):
        self.sync()

    @rule()
    def drain(self):
        self.close_all()
        self.sync()
        self.compare()
        model, bucket = describe(self.local), self.bucket()
        markers = {
            key.removesuffix("/.file_placeholder") for key in bucket if key.endswith(".file_placeholder")
        }
        files = {key: data for key, data in bucket.items() if not key.endswith(".file_placeholder")}
        expected = {path: data for path, (_, data, _) in model.items() if data is not None}
        assert differences(files, expected) == {}
        folders = {path for path, (_, data, _) in model.items() if data is None}
        empty = {path for path in folders if not os.listdir(self.local.root / path)}
        assert empty <= markers <= folders

    @rule(afresh=st.booleans())
    def remount(self, afresh):
        self.close_all()
        if afresh:
            self.sync()
            self.remount_afresh()
        else:
            self.crash()

    @rule(pick=picks, name=names, data=picks)
    def write_outside(self, pick, name, data):
        path = self.place(pick, name)
        if self.is_link(path) or (self.local.root / path).is_dir():
            return
        self.close_all()
        self.sync()
        (self.local.root / path).unlink(missing_ok=True)
        self.local.write(path, self.data(data))
        self.put_outside(path, self.data(data))


def play(machine, seed, steps):
    """Longer runs than hypothesis makes, with renames and open files weighted up."""
    rng = random.Random(seed)

    def pick():
        return rng.randrange(1 << 16)

    def name():
        return rng.choice("abc")

    def coin():
        return rng.random() < 0.5

    calls = ["pwrite", "pwrite", "pwrite", "ftruncate", "fsync", "pread"]
    weighted = {
        lambda: machine.write(pick(), name(), pick()): 10,
        lambda: machine.mkdir(pick(), name(), rng.choice([0o755, 0o755, 0o700])): 7,
        lambda: machine.symlink(pick(), name()): 1,
        lambda: machine.remove(pick()): 7,
        lambda: machine.rename(pick(), pick(), name(), rng.choice([0, 0, 0, 1, 2])): 20,
        lambda: machine.chmod(pick(), rng.choice([0o755, 0o700])): 3,
        lambda: machine.setxattr(pick(), rng.randbytes(4)): 1,
        lambda: machine.truncate(pick(), pick()): 2,
        lambda: machine.open(pick(), name(), coin(), coin()): 6,
        lambda: machine.handles and machine.use_handle(pick(), rng.choice(calls), pick(), pick()): 15,
        lambda: machine.handles and machine.close(pick()): 4,
        lambda: time.sleep(rng.random() * 0.02): 8,
        lambda: machine.write_outside(pick(), name(), pick()): 0.5,
        lambda: machine.remount(coin()): 2,
        machine.compare: 3,
        machine.sync: 3,
        machine.drain: 1,
    }
    try:
        for action in rng.choices(list(weighted), list(weighted.values()), k=steps):
            action()
    finally:
        machine.teardown()
