"""Inode numbers and file handles are not node IDs."""

import ctypes
import errno
import os

import pytest

from tests.support.mounts import patched

NUMBERED_BY_MODE = """
from storjfs.fs.inodes import Inodes
plain = Inodes.entry
Inodes.entry = lambda self, node: (entry := plain(self, node))._replace(number=2**62 + entry.stat.mode)
"""


def test_every_reply_carries_the_inode_number(new_mount, place):
    place.put_many({"old/looked-up": b"1", "old/listed": b"2"})
    mount = new_mount(wrapper=patched(NUMBERED_BY_MODE))
    (mount / "made").touch()
    (mount / "changed").touch()
    (mount / "changed").chmod(0o600)
    (mount / "folder").mkdir(0o700)
    (mount / "symlink").symlink_to("made")
    os.mkfifo(mount / "fifo")
    nameless = os.open(mount.path, os.O_TMPFILE | os.O_WRONLY, 0o640)
    seen = [os.fstat(nameless), (mount / "old/looked-up").stat(), mount.path.stat()]
    os.link(f"/proc/self/fd/{nameless}", mount / "linked", src_dir_fd=nameless)
    os.close(nameless)
    seen += [(mount / name).lstat() for name in ("made", "changed", "folder", "symlink", "fifo", "linked")]
    for entry in [*os.scandir(mount.path), *os.scandir(mount / "old")]:
        seen.append(entry.stat(follow_symlinks=False))
        assert entry.inode() == seen[-1].st_ino
    assert [found.st_ino - 2**62 for found in seen] == [found.st_mode for found in seen]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may open a file by its handle")
def test_a_file_handle_of_an_earlier_mount_never_opens_another_file(new_mount, place):
    place.put_many({"alpha": b"alpha", "beta": b"beta"})
    libc, mount = ctypes.CDLL(None, use_errno=True), new_mount()
    handle = (ctypes.c_uint32 * 34)(128)

    def through_handle():
        folder = os.open(mount.path, os.O_RDONLY)
        descriptor = libc.open_by_handle_at(folder, handle, os.O_RDONLY)
        os.close(folder)
        if descriptor < 0:
            return ctypes.get_errno()
        with open(descriptor, "rb") as file:
            return file.read()

    assert libc.name_to_handle_at(0, bytes(mount / "alpha"), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    assert through_handle() == b"alpha"
    mount.remount_afresh()
    (mount / "beta").stat()
    assert through_handle() in (b"alpha", errno.ESTALE)
