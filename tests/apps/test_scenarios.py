"""What ordinary programs do, and what has gone wrong when they did it on other mounts."""

import mmap
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.mounts import SEGMENT, eventually, hand_over, noise, run


def make_tree(root):
    for folder, mode in (("src/deep/er", 0o755), ("empty", 0o755), ("private", 0o700)):
        (root / folder).mkdir(parents=True, mode=mode)
    for number, (name, mode) in enumerate(
        (("src/a.c", 0o644), ("src/deep/er/run.sh", 0o755), ("private/key", 0o600), ("Grüße.txt", 0o444))
    ):
        (root / name).write_bytes(noise(number * 3000, number))
        (root / name).chmod(mode)
    (root / "link").symlink_to("src/a.c")
    (root / "src/dangling").symlink_to("../nowhere")
    for number, path in enumerate([root, *root.rglob("*")]):
        os.utime(path, ns=(0, 1_600_000_000_123_456_789 + number * 10**9), follow_symlinks=False)
    return root


def test_a1_download_renamed_over_its_placeholder(mount, place):
    data = noise(3 * SEGMENT + 5)
    (mount / "f.part").write_bytes(data)
    (mount / "f").touch()
    (mount / "f.part").rename(mount / "f")
    mount.sync()
    assert place.contents() == {"f": data}


def test_a2_office_style_saves(new_mount, place):
    place.put("doc", b"first")
    mount = new_mount(quiet_time=30)
    before = place.counts()
    for number in range(20):
        with open(mount / "doc", "r+b"):
            (mount / ".~lock.doc#").write_text("locked")
            (mount / "doc.tmp").write_text(f"version {number}")
            (mount / "doc.tmp").rename(mount / "doc")
            (mount / ".~lock.doc#").unlink()
    mount.sync()
    assert place.contents() == {"doc": b"version 19"}
    assert (place.counts() - before)["commits"] <= 2  # the folder's times may be one


@pytest.mark.parametrize("backupcopy", ["yes", "no"])
def test_a3_vim(new_mount, place, backupcopy):
    place.put("notes.txt", b"one\n")
    mount = new_mount()
    for line in ("two", "three"):
        edit = [
            "-c",
            f"set backupcopy={backupcopy} writebackup backupskip=",
            "-c",
            f"$put ='{line}'",
            "-c",
            "wq",
        ]
        assert run("vim", "-u", "NONE", "-N", "-i", "NONE", "-es", *edit, mount / "notes.txt") == ""
        mount.sync()
    assert place.contents() == {"notes.txt": b"one\ntwo\nthree\n"}


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_a3_libreoffice(mount, place, tmp_path):
    (tmp_path / "letter.txt").write_text("Dear reader\n")
    office = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    for _ in range(2):
        run(*office, "--convert-to", "odt", "--outdir", mount.path, tmp_path / "letter.txt")
    assert "Dear reader" in run(*office, "--cat", mount / "letter.odt")
    mount.sync()
    assert place.keys() == ["letter.odt"]


def test_a4_git(mount, tmp_path):
    def git(folder, *args):
        return run("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost", *args)

    source = make_tree(tmp_path / "source")
    git(source, "init")
    git(source, "add", ".")
    git(source, "commit", "-m", "first")
    git(mount.path, "clone", source, "clone")
    (mount / "clone/src/a.c").write_text("int main;")
    git(mount / "clone", "commit", "-am", "second")
    git(mount / "clone", "gc")
    mount.remount_afresh()
    assert git(mount / "clone", "fsck", "--full") == ""
    assert git(mount / "clone", "status", "--porcelain") == ""
    assert git(mount / "clone", "log", "--format=%s").split() == ["second", "first"]


INSERT_ROWS = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], timeout=120, isolation_level=None)
for number in range(100):
    db.execute("INSERT INTO rows VALUES (?, ?, randomblob(500))", (sys.argv[2], number))
db.close()
"""


@pytest.mark.parametrize("journal_mode", ["delete", "wal"])
def test_a5_sqlite(mount, place, journal_mode):
    before = place.counts()
    run("sqlite3", mount / "db", f"PRAGMA journal_mode={journal_mode}; CREATE TABLE rows (who, number, data)")
    writers = [subprocess.Popen([sys.executable, "-c", INSERT_ROWS, mount / "db", who]) for who in "ab"]
    assert [writer.wait(200) for writer in writers] == [0, 0]
    mount.remount_afresh()
    assert place.keys() == ["db"]
    assert (place.counts() - before)["commits"] <= 8
    db = sqlite3.connect(mount / "db")
    assert db.execute("SELECT count(DISTINCT who || number) FROM rows").fetchone() == (200,)
    assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    db.close()


def test_a6_rsync_has_nothing_to_do_the_second_time(mount, place, tmp_path):
    command = ["rsync", "-a", "--itemize-changes", "--modify-window=-1", f"{make_tree(tmp_path / 'source')}/"]
    assert "src/a.c" in run(*command, mount / "copy")
    mount.remount_afresh()
    before = place.counts()
    assert run(*command, mount / "copy") == ""
    mount.sync()
    assert not place.counts() - before


def test_a7_tar(mount, tmp_path):
    run("tar", "--format=posix", "-cf", tmp_path / "tree.tar", "-C", make_tree(tmp_path / "source"), ".")
    run("tar", "-xpf", tmp_path / "tree.tar", "-C", mount.path)
    mount.remount_afresh()
    assert run("tar", "--compare", "-f", tmp_path / "tree.tar", "-C", mount.path) == ""
    assert os.listdir(mount / "empty") == []


def test_a8_header_patched_at_the_end(mount, place):
    data, before = bytearray(noise(4 * SEGMENT + 1000)), place.counts()
    with open(mount / "film", "w+b", buffering=0) as film:
        film.write(data)
        hand_over(film)
        eventually(lambda: (place.counts() - before)["segments"] == 4)
        os.posix_fadvise(film.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(film.fileno(), 5000, SEGMENT - 100) == data[SEGMENT - 100 : SEGMENT + 4900]
        data[:6] = b"header"
        os.pwrite(film.fileno(), b"header", 0)
    mount.sync()
    assert (place.counts() - before)["segments"] == 5 + 1 + (".file_placeholder" in place.infos())
    assert place.contents() == {"film": data}


def test_a9_torrent_client(mount, place):
    piece, data, before = SEGMENT // 4, noise(16 * SEGMENT), place.counts()
    starts = list(range(0, len(data), piece))
    random.Random(1).shuffle(starts)
    with open(mount / "iso", "w+b") as file:
        file.truncate(len(data))
        with mmap.mmap(file.fileno(), 0) as mapped:
            for start in starts:
                mapped[start : start + piece] = data[start : start + piece]
                mapped.flush(start, piece)
    mount.sync()
    assert (place.counts() - before)["segments"] <= 3 * 16
    assert place.get("iso") == data


def test_a10_samba_on_a_slow_link(new_mount, place):
    mount, data = new_mount(bwlimit="2M", quiet_time=0.05), noise(3 * SEGMENT)
    with open(mount / "f", "wb", buffering=0) as file:
        file.truncate(len(data))
        os.utime(file.fileno(), ns=(0, 10**18))
        os.close(os.dup(file.fileno()))
        time.sleep(1)
        assert place.keys() == []
        file.write(data)
    assert place.keys() == []  # so nothing waited for the upload, which takes seconds
    mount.sync()
    assert place.contents() == {"f": data}


def test_a11_gio_and_df(mount, tmp_path):
    env = {
        **os.environ,
        "HOME": str(tmp_path),
        "XDG_DATA_HOME": str(tmp_path / "data"),
        "GIO_USE_VFS": "local",
    }
    (tmp_path / "photo").write_bytes(noise(100_000))
    run("gio", "copy", "--preserve", tmp_path / "photo", mount / "photo", env=env)
    mount.sync()
    run("gio", "trash", mount / "photo", env=env)
    mount.remount_afresh()
    trash = mount / f".Trash-{os.getuid()}"
    assert os.listdir(mount.path) == [trash.name]
    assert "Path=photo" in (trash / "info/photo.trashinfo").read_text()
    run("gio", "move", trash / "files/photo", mount / "photo", env=env)
    assert (mount / "photo").read_bytes() == noise(100_000)
    assert int(run("df", "--output=avail", mount.path).split()[1]) > 1 << 30


def test_a12_thumbnailer(new_mount, place):
    data, count = noise(4 << 20), 12
    place.put_many({f"film-{number}": data for number in range(count)})
    mount = new_mount()

    def peek_at_all():
        before = place.counts()
        for film in mount.path.iterdir():
            with open(film, "rb") as file:
                assert file.read(4096) == data[:4096]
                file.seek(-4096, os.SEEK_END)
                assert file.read() == data[-4096:]
        return (place.counts() - before)["bytes_out"]

    assert 0 < peek_at_all() <= count << 20
    mount.unmount()
    mount.start()
    assert peek_at_all() == 0


def test_a13_keys_that_posix_cannot_name(new_mount, place):
    keys = ["d//x", "/y", "d/../z", "n" * 300, "n" * 301, "a", "a/b", "d/ok", "d/.", "nul\0l", "␛own", "d/␛"]
    place.put_many({key: key.encode() for key in keys})
    mount = new_mount()
    found = {
        os.path.relpath(f"{folder}/{name}", mount.path): Path(folder, name).read_bytes()
        for folder, _, files in os.walk(mount.path)
        for name in files
    }
    assert sorted(found.values()) == sorted(key.encode() for key in keys)
    assert (found["d/ok"], found["a/b"], found["␛=a"], found["d/␛../z"]) == (b"d/ok", b"a/b", b"a", b"d/../z")
    mount.remount_afresh()
    assert {path: (mount / path).read_bytes() for path in found} == found  # also with no listing first
    run("rm", "-r", *mount.path.iterdir())
    mount.sync()
    assert place.keys() == []


@pytest.mark.parametrize("stored", [0, 1000, 5 * SEGMENT], ids=["not stored", "small", "large"])
@pytest.mark.parametrize("fate", ["unlinked", "renamed", "replaced"])
def test_a14_open_file_outlives_its_name(new_mount, place, stored, fate):
    data = bytearray(noise(stored or 1000))
    if stored:
        place.put("f", bytes(data))
    mount = new_mount()
    with open(mount / "f", "r+b" if stored else "w+b", buffering=0) as file:
        if not stored:
            file.write(data)
        if fate == "unlinked":
            (mount / "f").unlink()
        elif fate == "renamed":
            (mount / "f").rename(mount / "g")
        else:
            (mount / "new").write_bytes(b"new")
            (mount / "new").rename(mount / "f")
        mount.sync()
        assert place.get("f") == (b"new" if fate == "replaced" else None)
        assert os.fstat(file.fileno()).st_nlink == (fate == "renamed")
        assert os.pread(file.fileno(), len(data), 0) == data
        data += b"more"
        os.pwrite(file.fileno(), b"more", len(data) - 4)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), len(data), 0) == data
    mount.unmount()
    assert place.contents() == {"unlinked": {}, "renamed": {"g": data}, "replaced": {"f": b"new"}}[fate]
