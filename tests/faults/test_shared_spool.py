"""Small files in bulk share spool files. They are pending when the daemon is killed."""

import os
import shutil

import pytest

from tests.support.mounts import Mount, eventually, noise, tree_of
from tests.support.outside import StorjPlace

FILES = {f"file-{number}": noise(300, number) for number in range(600)}
DELETED = list(FILES)[301::7]
KEPT = {name: data for name, data in FILES.items() if name not in DELETED}


def shared_files(state):
    return sorted((path for path in (state / "spool").iterdir() if "." not in path.name), key=os.path.getsize)


@pytest.fixture(scope="module")
def killed_mount(shared_network, tmp_path_factory):
    place = StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")
    mount = Mount(place, tmp_path_factory.mktemp("killed"), quiet_time=3600)

    def erased():
        return sum(path.read_bytes().count(bytes(10)) for path in shared_files(mount.state_dir))

    try:
        mount.start()
        for name, data in FILES.items():
            (mount / name).write_bytes(data)
        for name in DELETED:
            (mount / name).unlink()
        eventually(lambda: erased() == len(DELETED))
    finally:
        mount.close()
    assert place.keys() == []
    return mount


@pytest.fixture
def place(killed_mount):
    return killed_mount.place.on_project("delete_bucket", with_objects=True).on_project("create_bucket")


@pytest.fixture
def mount(killed_mount, new_mount):
    """Not started yet."""
    mount = new_mount(start=False)
    shutil.copytree(killed_mount.state_dir, mount.state_dir)
    return mount


def test_they_take_little_room_arrive_and_leave_nothing(mount, place):
    alone = [path for path in (mount.state_dir / "spool").iterdir() if "." in path.name]
    taken = sum(path.stat().st_blocks * 512 for path in shared_files(mount.state_dir))
    assert len(alone) <= 200 and taken < 600 * (len(FILES) - len(alone))
    assert tree_of(mount.start().path) == KEPT
    mount.sync()
    assert place.files() == KEPT
    eventually(lambda: not os.listdir(mount.state_dir / "spool"))


def test_without_the_journal_all_are_rescued_but_not_the_deleted(mount, place, tmp_path):
    for path in mount.state_dir.glob("journal.db*"):
        path.unlink()
    assert mount.start().command("sync", mount.path).returncode == 1
    mount.succeed("rescue", mount.path, tmp_path / "rescued", "--discard")
    assert tree_of(tmp_path / "rescued") == KEPT
    eventually(lambda: not os.listdir(mount.state_dir / "spool"))


def test_a_lost_page_costs_only_the_files_in_it(mount, place, tmp_path):
    with open(shared_files(mount.state_dir)[-1], "r+b") as file:
        os.pwrite(file.fileno(), bytes(4096), 8192)
    assert mount.start().command("sync", mount.path).returncode == 1
    said, stored = mount.command("rescue", mount.path, tmp_path / "rescued").stdout, place.files()
    missing = KEPT.keys() - stored.keys()
    assert stored.items() <= KEPT.items() and 0 < len(missing) <= 11
    assert [name for name in missing if name not in said] == []
