"""What the kernel asks of the daemon, and what it leaves to it."""

import ctypes
import errno
import os
import resource
import stat
import tempfile

from tests.cli.user import needs_root
from tests.support.mounts import errno_of, noise

OWNER, STRANGER = 54321, 54322


def test_small_writes_cost_no_call_each(mount):
    def waits():
        return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw

    data, before = noise(4096), waits()
    with open(mount / "f", "wb", buffering=0) as file:
        for _ in range(1000):
            file.write(data)
    assert waits() - before < 200
    mount.sync()
    assert mount.place.get("f") == data * 1000


def test_the_largest_requests_and_replies_get_through(new_mount, place):
    names = {f"{number:0200}" for number in range(900)}
    mount = new_mount(quiet_time="1h")
    for name in names:
        os.mknod(mount / name)
    folder, buffer, listed = os.open(mount.path, os.O_RDONLY), ctypes.create_string_buffer(1 << 20), set()
    while size := ctypes.CDLL(None).getdents64(folder, buffer, len(buffer)):
        assert size > 0
        listed |= {name for name in names if name.encode() + b"\0" in buffer[:size]}
    os.close(folder)
    assert listed == names
    assert errno_of(os.setxattr, mount / min(names), "user.large", bytes(64 << 10)) == errno.ENOSPC


def write(path, flags=0):
    file = os.open(path, os.O_WRONLY | flags)
    if not flags:
        os.write(file, b"x")
    os.close(file)


def allocate(path):
    with open(path, "r+b") as file:
        os.posix_fallocate(file.fileno(), 0, 10)


ACTIONS = {
    "write": write,
    "open": lambda path: write(path, os.O_APPEND),
    "open to truncate": lambda path: write(path, os.O_TRUNC),
    "fallocate": allocate,
    "truncate": lambda path: os.truncate(path, 1),
    "chown": lambda path: os.chown(path, OWNER, -1),
    "chown to nobody new": lambda path: os.chown(path, -1, -1),
    "utime": os.utime,
}


def outcomes(folder):
    """By case: the errno, and the mode afterwards."""
    found, outside = {}, os.open(".", os.O_PATH)
    os.chdir(folder)  # the other users cannot pass the folders above it
    try:
        for name, action in ACTIONS.items():
            for user in (0, OWNER, STRANGER):
                for mode in (0o4777, 0o2777, 0o6777, 0o2766):
                    with open(path := f"{name}, user {user}, mode {mode:o}", "wb") as file:
                        file.write(b"old")
                    os.chown(path, OWNER, 0)
                    os.chmod(path, mode)
                    found[path] = attempt(user, action, path), stat.S_IMODE(os.stat(path).st_mode)
    finally:
        os.fchdir(outside)
        os.close(outside)
    return found


def attempt(user, action, path):
    os.seteuid(user)
    try:
        return action(path)
    except OSError as error:
        return error.errno
    finally:
        os.seteuid(0)


@needs_root
def test_setuid_and_setgid_bits_are_cleared_as_on_a_local_disk(new_mount):
    mount = new_mount(allow_other=True)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as local:
        os.chmod(local, 0o755)
        expected = outcomes(local)
    assert expected[f"write, user {STRANGER}, mode 6777"] == (None, 0o777)
    assert outcomes(mount.path) == expected
    mount.remount_afresh()
    stored = {path.name: stat.S_IMODE(path.stat().st_mode) for path in mount.path.iterdir()}
    assert stored == {name: mode for name, (_, mode) in expected.items()}


def test_a_place_in_a_folder_stays_put_after_a_seek_to_its_start(new_mount, place):
    place.put_many(dict.fromkeys("bdf", b""))
    mount, buffer = new_mount(), ctypes.create_string_buffer(32)  # for one entry

    def entry_at(offset):
        os.lseek(folder, offset, os.SEEK_SET)
        if ctypes.CDLL(None).getdents64(folder, buffer, len(buffer)) > 0:
            return buffer[19:].partition(b"\0")[0]
        return None

    folder = os.open(mount.path, os.O_RDONLY)
    before = [entry_at(offset) for offset in range(5)]
    (mount / "a").touch()
    after = [entry_at(offset) for offset in range(6)]
    os.close(folder)
    assert sorted(before) == [b".", b"..", b"b", b"d", b"f"]
    assert after == [*before, b"a"]
