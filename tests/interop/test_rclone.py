"""Stock rclone and a mount share one bucket at 29/35/80/110, on our server or on STORJFS_TEST_ACCESS."""

import filecmp
import json
import os
from datetime import datetime

import pytest

from storjfs.crypto.grant import Grant, Permission
from tests.support.mounts import noise, run, tree_of
from tests.support.network import Network
from tests.support.outside import StorjPlace

STRIPE = 29 * 256
SIZES = [0, 1, 4096, 4097, STRIPE, 64 << 20, (64 << 20) + 1]
MTIME_NS = 1_234_567_890_123_456_789


@pytest.fixture(scope="module")
def grant(tmp_path_factory):
    if given := os.environ.get("STORJFS_TEST_ACCESS"):
        yield given
        return
    with Network(tmp_path_factory.mktemp("interop") / "network", rs="29/35/80/110") as network:
        yield network.grant


@pytest.fixture
def place(grant):
    place = StorjPlace(grant).on_project("create_bucket")
    yield place
    place.on_project("delete_bucket", with_objects=True)


def make_files(folder, sizes):
    names = [f"größe {size} 文件.bin" for size in sizes]
    folder.mkdir(parents=True)
    for name, size in zip(names, sizes, strict=True):
        (folder / name).write_bytes(noise(size, size))
        os.utime(folder / name, ns=(0, MTIME_NS + size))
    return names


def assert_same(one, other, names):
    assert sorted(os.listdir(one)) == sorted(os.listdir(other)) == sorted(names)
    assert filecmp.cmpfiles(one, other, names, shallow=False)[0] == names
    assert [(one / n).stat().st_mtime_ns for n in names] == [(other / n).stat().st_mtime_ns for n in names]


def mount_writes_and_rclone_reads(mount, place, folder, sizes):
    names = make_files(folder / "source", sizes)
    (mount / "földer").mkdir()
    for name in names:
        run("cp", "-p", folder / "source" / name, mount / f"földer/{name}.part")
    mount.sync()
    for name in names:
        (mount / f"földer/{name}.part").rename(mount / f"földer/{name}")
    (mount / "földer").rename(mount / "папка")
    mount.sync()
    place.rclone("copy", "remote:папка", folder / "copy", "--exclude", ".file_placeholder")
    assert_same(folder / "source", folder / "copy", names)


def rclone_writes_and_mount_reads(mount, place, folder, sizes):
    names = make_files(folder / "source", sizes)
    place.rclone("copy", folder / "source", "remote:første")
    place.rclone("move", "remote:første", "remote:второй")
    mount.refresh()
    assert not (mount / "første").exists()
    assert_same(folder / "source", mount / "второй", names)


@pytest.mark.parametrize("direction", [mount_writes_and_rclone_reads, rclone_writes_and_mount_reads])
def test_each_reads_what_the_other_wrote_and_renamed(new_mount, place, tmp_path, direction):
    direction(new_mount(segment_size=None), place, tmp_path, SIZES)


@pytest.mark.parametrize("direction", [mount_writes_and_rclone_reads, rclone_writes_and_mount_reads])
def test_through_a_grant_restricted_to_a_prefix(new_mount, place, tmp_path, direction):
    narrow = Grant.parse(place.grant).restrict(Permission(), [(place.bucket, "shared/ö/".encode())])
    inside = StorjPlace(narrow.serialize(), bucket=place.bucket, prefix="shared/ö")
    direction(new_mount(inside, segment_size=None), inside, tmp_path, SIZES[:5])
    assert len(place.keys()) == 5
    assert all(key.startswith("shared/ö/") for key in place.keys())  # noqa: SIM118


def test_rclone_copies_a_tree_with_empty_folders_and_changed_attributes(new_mount, place, tmp_path):
    mount = new_mount()
    (mount / "empty").mkdir()
    (mount / "f").write_bytes(noise(3 << 20))
    mount.sync()
    (mount / "f").chmod(0o600)
    os.utime(mount / "f", (0, 1_000_000_000))
    mount.sync()
    place.rclone("copy", "remote:", tmp_path / "copy")
    assert tree_of(tmp_path / "copy") == {
        "f": noise(3 << 20),
        "empty/.file_placeholder": b"",
        ".file_placeholder": b"",
    }
    listed = json.loads(place.rclone("lsjson", "--files-only", "remote:f"))
    assert datetime.fromisoformat(listed[0]["ModTime"]).timestamp() == 1_000_000_000


@pytest.mark.parametrize("versioned", [False, True])
def test_removed_and_renamed_folders_stay_away(new_mount, place, versioned):
    """Go's satellite goes on listing a folder that holds only delete markers."""
    if versioned:
        place.on_project("set_versioning", True)
    place.put_many({"gone/sub/f": b"1", "old/sub/f": b"2"})
    mount = new_mount()
    run("rm", "-r", mount / "gone")
    (mount / "old").rename(mount / "new")
    mount.remount_afresh()
    assert os.listdir(mount.path) == ["new"]
    assert tree_of(mount.path) == {"new/sub/f": b"2"}
