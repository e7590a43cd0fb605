"""What docs/semantics.md promises, on a real mount."""

import errno
import fcntl
import mmap
import os
import socket
import stat
import subprocess
import sys

import pytest

from tests.support.model import RENAME_EXCHANGE, RENAME_NOREPLACE, renameat2
from tests.support.mounts import SEGMENT, errno_of, eventually, noise, run, tree_of

is_root = os.getuid() == 0


def summary(path):
    s = os.lstat(path)
    return s.st_mode, s.st_uid, s.st_gid, s.st_rdev, s.st_size, s.st_atime_ns, s.st_mtime_ns


def test_types_and_attributes_survive_and_cost_no_content(mount, place, monkeypatch):
    monkeypatch.chdir(mount.path)
    (mount / "file").write_bytes(noise(100_000))
    os.mkdir("folder")
    (mount / "folder/inside").touch()
    os.chmod("folder", 0o750)
    os.symlink(b"to/\xff nowhere", "link")
    os.mkfifo("fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    if is_root:
        os.mknod("char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        os.mknod("block", stat.S_IFBLK | 0o660, os.makedev(259, 70000))
    monkeypatch.undo()
    mount.sync()
    before, paths = place.counts(), sorted(mount.path.iterdir())
    for number, path in enumerate(paths):
        if is_root:
            os.lchown(path, 1000 + number, 2000)
        if not path.is_symlink():
            path.chmod(0o2751)
        os.utime(path, ns=(-(10**18) - 1, 4_102_444_800_000_000_001 + number), follow_symlinks=False)
    for name in ("file", "folder"):
        os.setxattr(mount / name, "user.binary", bytes(range(256)))
        os.setxattr(mount / name, "user.tag.colour", "grün & blau".encode())
        os.setxattr(mount / name, "user.gone", b"")
        os.removexattr(mount / name, "user.gone")
    expected = [summary(path) for path in paths]
    assert expected[0][-2:] == (-(10**18) - 1, 4_102_444_800_000_000_001)
    mount.remount_afresh()
    assert [summary(path) for path in paths] == expected
    assert not place.counts() - before
    assert os.readlink(os.fsencode(mount / "link")) == b"to/\xff nowhere"
    for name in ("file", "folder"):
        assert sorted(os.listxattr(mount / name)) == ["user.binary", "user.tag.colour"]
        assert os.getxattr(mount / name, "user.binary") == bytes(range(256))
    assert place.infos()["file"].metadata["s3:tags"] == "colour=gr%C3%BCn+%26+blau"


def test_what_cannot_be_kept_fails_at_once(mount):
    (file := mount / "f").touch()
    assert errno_of((mount / ".storjfs-links").mkdir) == errno.EINVAL
    assert errno_of(os.setxattr, file, "user.big", bytes(2000)) == errno.ENOSPC
    assert errno_of(os.setxattr, file, "trusted.x", b"") in (errno.ENOTSUP, errno.EPERM)
    assert errno_of(os.truncate, file, 1 << 60) == errno.EFBIG
    assert errno_of((mount / ("n" * 256)).touch) == errno.ENAMETOOLONG
    assert errno_of((mount / ".file_placeholder").touch) == errno.EINVAL
    assert errno_of(os.makedirs, mount / "/".join("d" * 200)) == errno.ENAMETOOLONG
    assert errno_of((mount / "d").rename, mount / ("n" * 255)) == errno.ENAMETOOLONG
    mount.sync()


def test_inode_size_and_times_stay_when_the_upload_finishes(new_mount):
    mount = new_mount(dir_cache_time=0)
    (mount / "d").mkdir()
    with open(mount / "d/f", "wb") as file:
        file.write(b"abc")
    before = [os.stat(mount / name) for name in ("d", "d/f")]
    mount.sync()
    after = [os.stat(mount / name) for name in ("d", "d/f")]
    assert [(s, s.st_mtime_ns, s.st_ctime_ns) for s in after] == [
        (s, s.st_mtime_ns, s.st_ctime_ns) for s in before
    ]


def test_open_flags_holes_and_mmap(new_mount, place):
    place.put_many({"log": b"one\n", "cut": b"long content", "mapped": bytes(8192)})
    mount = new_mount()
    with open(mount / "log", "ab", buffering=0) as one, open(mount / "log", "ab", buffering=0) as other:
        one.write(b"two\n")
        other.write(b"three\n")
    assert errno_of(os.open, mount / "log", os.O_CREAT | os.O_EXCL | os.O_WRONLY) == errno.EEXIST
    os.close(os.open(mount / "cut", os.O_WRONLY | os.O_TRUNC))
    with open(mount / "sparse", "wb") as file:
        file.seek(3 * SEGMENT)
        file.write(b"end")
    with open(mount / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[5000:5005] = b"dirty"
        mount.sync()
        assert place.get("mapped")[5000:5005] == b"dirty"
        mapped[:5] = b"later"
    mount.sync()
    assert place.contents() == {
        "log": b"one\ntwo\nthree\n",
        "cut": b"",
        "sparse": bytes(3 * SEGMENT) + b"end",
        "mapped": b"later" + bytes(4995) + b"dirty" + bytes(3187),
    }


def test_writing_and_truncating_move_the_mtime(new_mount, place):
    names = ["written", "truncated", "emptied", "untouched"]
    place.put_many(dict.fromkeys(names, b"abc"), {"rclone:mtime": "2001-01-01T00:00:00Z"})
    mount = new_mount()
    with open(mount / "written", "r+b") as file, open(mount / "untouched", "r+b"):
        file.write(b"x")
    os.truncate(mount / "truncated", 1)
    (mount / "emptied").write_bytes(b"")
    mount.remount_afresh()
    assert [(mount / name).stat().st_mtime > 1e9 for name in names] == [True, True, True, False]


def test_rename_flags(new_mount, place):
    place.put_many({"file": b"file", "folder/inside": b"inside"})
    mount = new_mount()
    assert errno_of(renameat2, mount / "file", mount / "folder", RENAME_NOREPLACE) == errno.EEXIST
    renameat2(mount / "file", mount / "folder", RENAME_EXCHANGE)
    mount.sync()
    assert place.contents() == tree_of(mount.path) == {"folder": b"file", "file/inside": b"inside"}


def test_locks_hold_between_processes(mount):
    (mount / "f").touch()
    for lock in ("flock", "lockf"):
        rival = f"import fcntl, sys; fcntl.{lock}(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
        with open(mount / "f", "r+") as file:
            getattr(fcntl, lock)(file, fcntl.LOCK_EX)
            done = subprocess.run([sys.executable, "-c", rival, mount / "f"], capture_output=True)
            assert b"BlockingIOError" in done.stderr
        run(sys.executable, "-c", rival, mount / "f")


def test_a_listing_is_stable_while_the_folder_changes(new_mount, place):
    stable = {f"keep{n}" for n in range(700)}
    place.put_many(dict.fromkeys([*stable, *(f"drop{n}" for n in range(700))], b""))
    mount, seen = new_mount(), []
    for number, entry in enumerate(os.scandir(mount.path)):
        seen.append(entry.name)
        if number < 700:
            (mount / f"drop{number}").unlink()
        if number % 100 == 0:
            (mount / f"new{number}").touch()
    assert len(seen) == len(set(seen))
    assert stable <= set(seen)


def test_other_tools_names_markers_and_metadata(new_mount, place):
    theirs = {"content-type": "text/plain", "X-Amz-Meta-Owner": "them"}
    place.put_many({"console/.file_placeholder": b"", "s3/": b"", "doc": b"old"}, theirs)
    mount = new_mount()
    assert {name: os.listdir(mount / name) for name in ("console", "s3")} == {"console": [], "s3": []}
    (mount / "doc").write_bytes(b"new")
    mount.sync()
    (mount / "doc").chmod(0o600)
    (mount / "doc").rename(mount / os.fsdecode(b"latin-\xe9"))
    (mount / "s3").rename(mount / "moved")
    (mount / "console").rmdir()
    mount.remount_afresh()
    assert sorted(os.listdir(os.fsencode(mount.path))) == [b"latin-\xe9", b"moved"]
    infos = place.infos()
    del infos[".file_placeholder"]
    assert sorted(infos) == [os.fsdecode(b"latin-\xe9"), "moved/.file_placeholder"]
    assert all(theirs.items() <= info.metadata.items() for info in infos.values())


def test_an_object_of_a_newer_format_is_refused_and_left_alone(new_mount, place):
    place.put("f", b"?", {"storjfs:format": "2"})
    mount = new_mount()
    assert errno_of((mount / "f").read_bytes) == errno.EPROTONOSUPPORT
    assert errno_of((mount / "f").chmod, 0o600) == errno.EPROTONOSUPPORT
    assert "Upgrade storjfs" in mount.log


@pytest.mark.parametrize("cache_time", ["1h", 0.5])
def test_outside_changes_show_on_refresh_or_in_time(new_mount, place, cache_time):
    place.put_many({"d/changed": b"old", "d/deleted": b"x", "d/folder/gone": b"x"})
    mount = new_mount(dir_cache_time=cache_time)
    assert len(tree_of(mount.path)) == 3
    assert not (mount / "d/added").exists()
    place.put_many({"d/changed": b"newer", "d/added": b"new"})
    place.delete("d/deleted")
    place.delete("d/folder/gone")

    def is_current():
        return [(mount / f"d/{name}").exists() for name in ("added", "deleted", "folder")] == [
            True,
            False,
            False,
        ]

    if cache_time == "1h":
        assert (mount / "d/changed").read_bytes() == b"old"
        mount.refresh("d")
        assert is_current()
    else:
        eventually(is_current)
    assert (mount / "d/changed").stat().st_size == 5
    assert tree_of(mount.path) == {"d/changed": b"newer", "d/added": b"new"}


def test_read_only(new_mount, place):
    place.put("f", b"x")
    mount = new_mount(read_only=True)
    assert (mount / "f").read_bytes() == b"x"
    assert errno_of((mount / "f").unlink) == errno.EROFS
