"""Real gs:// mounts: other clients, appends, crashes, and the way to and from Storj."""

import json
import os
import signal
import threading

import pytest

from tests.apps.test_scenarios import make_tree
from tests.gcs.place import GcsPlace
from tests.gcs.strict_server import hang_up
from tests.support.mounts import SEGMENT, close_dead, eventually, noise, run
from tests.support.outside import StorjPlace

MTIME = 1_600_000_000_123_456_789

on_the_emulator = pytest.mark.parametrize("server", ["emulator"], indirect=True)


def described(root):
    def describe(path):
        status = path.lstat()
        if path.is_symlink():
            return os.readlink(path), status.st_mtime_ns
        xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path) if name.startswith("user.")}
        return status.st_mode, status.st_mtime_ns, xattrs, path.is_file() and path.read_bytes()

    return {str(path.relative_to(root)): describe(path) for path in root.rglob("*")}


@on_the_emulator
def test_stock_rclone_and_the_mount_read_each_other(new_mount, place, tmp_path):
    source = tmp_path / "source"
    (source / "d").mkdir(parents=True)
    for name, size in (("empty", 0), ("d/Grüße ?#%+.txt", 100), ("large", 2 * SEGMENT + 5)):
        (source / name).write_bytes(noise(size))
        os.utime(source / name, ns=(0, MTIME))
    expected = {name: entry for name, entry in described(source).items() if name != "d"}
    place.rclone("copy", source, "remote:theirs")
    mount = new_mount()
    assert "not encrypted end to end" in mount.said
    assert expected.items() <= described(mount / "theirs").items()

    run("cp", "-r", "--preserve=timestamps", source, mount / "ours")
    mount.sync()
    (mount / "ours").rename(mount / "renamed")
    mount.sync()
    place.rclone("copy", "remote:renamed", tmp_path / "back")
    assert expected.items() <= described(tmp_path / "back").items()
    assert not [name for name in place.names() if not name.startswith(("theirs/", "renamed/"))]

    os.utime(mount / "theirs/large", ns=(0, 10**18))
    mount.sync()
    assert json.loads(place.rclone("lsjson", "remote:theirs/large"))[0]["ModTime"].startswith("2001-09-0")


@on_the_emulator
def test_a_tree_survives_rsync_to_storj_and_back(new_mount, place, shared_network, tmp_path):
    source = make_tree(tmp_path / "source")
    for name in ("src/a.c", "src/deep/er/run.sh", "empty"):
        os.setxattr(source / name, "user.tag.team & cost", "Grüße=1".encode())
        os.setxattr(source / name, "user.tag.empty", b"")
        os.setxattr(source / name, "user.binary", b"\0\xff")
    in_storj = StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")
    gcs, storj = new_mount(), new_mount(in_storj)
    for origin, mount, name in (
        (source, gcs, "first"),
        (gcs / "first", storj, "copy"),
        (storj / "copy", gcs, "back"),
    ):
        run("rsync", "-aX", f"{origin}/", mount / name)
        mount.remount_afresh()
    assert described(gcs / "back") == described(storj / "copy") == described(source)
    tags = "empty=&team+%26+cost=Gr%C3%BC%C3%9Fe%3D1"
    assert in_storj.infos()["copy/src/a.c"].metadata["s3:tags"] == tags
    assert place.server.metadata(place.bucket, "back/src/a.c")["aws-tag-team & cost"] == "Grüße=1"


def test_an_append_neither_fetches_nor_resends_the_file(new_mount, place):
    data = bytearray(noise(old_size := 8 * SEGMENT + 123_456))
    place.store.store("log", bytes(data))
    mount = new_mount()
    for tail in (b"one line\n", noise(2 * SEGMENT)):
        with open(mount / "log", "ab") as log:
            log.write(tail)
        data += tail
        mount.sync()
        assert (place.store.live["log"].data == data, place.names()) == (True, ["log"])
    assert mount.status()["bytes_sent"] == len(data) - old_size
    assert place.counts()["bytes_out"] < SEGMENT

    with open(mount / "log", "r+b") as log:  # this one also changes the old last page
        log.seek(-4, os.SEEK_END)
        log.write(b"overlapping")
    mount.sync()
    assert place.store.live["log"].data == data[:-4] + b"overlapping"


def test_a_mount_killed_in_a_commit_leaves_nothing_behind(new_mount, strict):
    place = GcsPlace(strict, parts_bucket=strict.make_bucket())
    mount, data, reached = (
        new_mount(place, gcs_parts_bucket=place.parts_bucket),
        noise(3 * SEGMENT),
        threading.Event(),
    )
    strict.always["rewrite"] = lambda answer: reached.set() or hang_up(answer)
    (mount / "f").write_bytes(data)
    eventually(reached.is_set)
    mount.kill()
    assert strict.names(place.bucket) == []
    strict.always.clear()
    mount.start().sync()
    assert (place.store.live["f"].data == data, place.names()) == (True, ["f"])
    assert (mount.status()["bytes_sent"], strict.calls["compose"]) == (0, 1)


def test_a_change_at_the_last_moment_is_a_conflict(mount, place, strict):
    def overtaken(answer):
        place.store.store("f", b"theirs")
        return answer()

    (mount / "f").write_bytes(b"first")
    mount.sync()
    strict.next("insert", overtaken)
    (mount / "f").write_bytes(b"ours")
    mount.sync()
    contents = place.contents()
    assert (contents.pop("f"), list(contents.values())) == (b"theirs", [b"ours"])


def test_an_append_to_a_file_replaced_meanwhile_can_be_rescued(new_mount, place, tmp_path):
    place.store.store("log", noise(5 * SEGMENT))
    mount = new_mount(quiet_time=60)
    with open(mount / "log", "ab") as log:
        log.write(b"our tail")
    place.store.store("log", b"theirs")
    assert "storjfs rescue" in mount.command("sync", mount.path).stderr
    mount.succeed("rescue", mount.path, tmp_path / "saved")
    [saved] = (tmp_path / "saved").iterdir()
    assert saved.read_bytes().endswith(b"our tail")
    [ours] = mount.path.glob("log (conflict *")
    ours.unlink()
    mount.sync()
    assert (place.names(), place.get("log")) == (["log"], b"theirs")


@on_the_emulator
def test_rescue_needs_no_mount(new_mount, tmp_path):
    mount = new_mount()
    with open(mount / "unfinished", "wb", buffering=0) as file:
        file.write(b"half")
        mount.kill(signal.SIGTERM)
        close_dead(file)
    mount.succeed("rescue", mount.path, tmp_path / "rescued")
    assert (tmp_path / "rescued/unfinished").read_bytes() == b"half"
