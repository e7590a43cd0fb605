"""Three fsynced files are pending when the daemon is killed, and then the state folder is damaged."""

import os
import shutil
import signal

import pytest

from tests.support.mounts import Mount, noise, patched, tree_of
from tests.support.outside import StorjPlace

PART = 40_000
FILES = {"first": noise(3 * PART, 1), "folder/second": noise(3 * PART, 2), "third": noise(3 * PART, 3)}


@pytest.fixture(scope="module")
def killed_mount(shared_network, tmp_path_factory):
    place = StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")
    mount = Mount(place, tmp_path_factory.mktemp("killed"), quiet_time=3600)
    try:
        mount.start()
        (mount / "folder").mkdir()
        for name, data in FILES.items():
            with open(mount / name, "wb", buffering=0) as file:
                for start in range(0, len(data), PART):
                    file.write(data[start : start + PART])
                    os.fsync(file.fileno())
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


def flip(path, fraction):
    data = bytearray(path.read_bytes())
    data[int((len(data) - 1) * fraction)] ^= 1
    path.write_bytes(data)


def flip_last_frame(path):
    """The log may be longer than what it holds."""
    flip(path, (len(path.read_bytes().rstrip(b"\0")) - 100) / path.stat().st_size)


def zero_first_page(path):
    with open(path, "r+b") as file:
        file.write(bytes(4096))


def remove(state, pattern):
    assert [path.unlink() for path in state.glob(pattern)]


def spool_file(state):
    return max((path for path in (state / "spool").rglob("*") if path.is_file()), key=os.path.getsize)


def drain_then_rescue(mount, place, folder):
    """What `rescue` said, or None if everything arrived."""
    mount.start()
    syncing = mount.command("sync", mount.path)
    if place.files() == FILES and syncing.returncode == 0:
        return None
    assert syncing.returncode == 1 and "storjfs rescue" in syncing.stderr
    assert "safe in the state folder" not in syncing.stderr
    assert "storjfs rescue" in mount.log
    assert "everything is in the bucket" not in mount.succeed("status", mount.path)
    said = mount.succeed("rescue", mount.path, folder)
    mount.sync()
    return said


JOURNAL_DAMAGE = {
    "middle of the log": lambda state: flip(state / "journal.db-wal", 0.5),
    "last frame of the log": lambda state: flip_last_frame(state / "journal.db-wal"),
    "log deleted": lambda state: remove(state, "journal.db-wal"),
    "emptied": lambda state: os.truncate(state / "journal.db", 0),
    "deleted": lambda state: remove(state, "journal.db"),
    "deleted with its log": lambda state: remove(state, "journal.db*"),
    "overwritten": lambda state: [path.write_bytes(noise(9000)) for path in state.glob("journal.db*")],
}


@pytest.mark.parametrize("damage", JOURNAL_DAMAGE)
def test_w4_a_damaged_journal_costs_no_bytes(mount, place, tmp_path, damage):
    JOURNAL_DAMAGE[damage](mount.state_dir)
    drain_then_rescue(mount, place, tmp_path / "rescued")
    stored, rescued = place.files(), tree_of(tmp_path / "rescued")
    assert [name for name, data in FILES.items() if data not in (stored.get(name), rescued.get(name))] == []
    assert all(FILES[key].startswith(data) and len(data) % PART == 0 for key, data in stored.items())


SPOOL_DAMAGE = {  # and how many of the file's three parts it leaves intact
    "first bit": (lambda path: flip(path, 0), 2),
    "first page": (zero_first_page, 3),
    "middle": (lambda path: flip(path, 0.5), 3),
    "cut short": (lambda path: os.truncate(path, path.stat().st_size - PART // 2), 2),
    "deleted": (os.unlink, 0),
}


@pytest.mark.parametrize("damage", SPOOL_DAMAGE)
def test_w4_a_damaged_spool_file_is_named_and_the_rest_of_it_is_kept(mount, place, tmp_path, damage):
    harm, intact_parts = SPOOL_DAMAGE[damage]
    harm(spool_file(mount.state_dir))
    said = drain_then_rescue(mount, place, tmp_path / "rescued")
    stored = place.files()
    if said is None:
        assert damage == "first bit"  # which need not be content
        return
    (name,) = (name for name, data in FILES.items() if stored.get(name) != data)
    assert name in said
    assert FILES[name].startswith(stored.get(name, b""))
    saved = tree_of(tmp_path / "rescued").get(name, b"")
    right = sum(ours == theirs for ours, theirs in zip(saved, FILES[name], strict=False))
    assert right >= intact_parts * PART - 4096  # a page that two parts share is written twice


BAD_SECTOR = """
import errno, os
def pread(descriptor, length, at, real=os.pread):
    if os.readlink(f"/proc/self/fd/{{descriptor}}") == {path!r} and at - 4096 < {start} < at + length:
        raise OSError(errno.EIO, "Input/output error")
    return real(descriptor, length, at)
os.pread = pread
"""


@pytest.mark.parametrize("start", [0, 16 * 4096])
def test_w4_a_sector_that_cannot_be_read_costs_only_its_own_bytes(mount, place, tmp_path, start):
    mount.wrapper = patched(BAD_SECTOR.format(path=str(spool_file(mount.state_dir)), start=start))
    assert "Saved in part" in drain_then_rescue(mount, place, tmp_path / "rescued")
    ((name, saved),) = tree_of(tmp_path / "rescued").items()
    assert sum(ours != theirs for ours, theirs in zip(saved, FILES[name], strict=True)) <= 4096
    assert place.files() == {key: data for key, data in FILES.items() if key != name}


def test_w4_a_spool_file_that_nothing_can_be_made_of_is_kept(mount, place, tmp_path):
    renamed = (path := spool_file(mount.state_dir)).rename(f"{path}.bak")  # its key comes from its name
    drain_then_rescue(mount, place, tmp_path / "rescued")
    mount.unmount()
    assert renamed.exists()


def test_w4_a_file_of_which_nothing_is_left_is_not_saved_as_zeros(mount, place, tmp_path):
    shutil.rmtree(mount.state_dir / "spool")
    said = mount.command("rescue", mount.state_dir, tmp_path / "rescued", "--bucket", place.bucket).stdout
    assert all(f"Not saved: {name}" in said for name in FILES) and tree_of(tmp_path / "rescued") == {}


def test_w4_damage_is_reported_until_it_is_discarded(mount, place):
    flip(spool_file(mount.state_dir), 0.5)
    unmounting = mount.start().command("unmount", mount.path)
    assert unmounting.returncode == 1 and "storjfs rescue" in unmounting.stderr
    assert "safe in the state folder" not in unmounting.stderr
    assert mount.wait() == os.EX_TEMPFAIL
    assert "1 saved file cannot be sent" in mount.start().said
    assert mount.kill(signal.SIGTERM) == os.EX_TEMPFAIL
    mount.succeed("rescue", mount.path, "--discard")
    mount.start().unmount()
    assert sum(place.get(name) == data for name, data in FILES.items()) == 2


@pytest.mark.parametrize("damage", ["flipped", "deleted"])
def test_w4_either_copy_of_the_key_will_do_and_mends_the_other(mount, place, damage):
    harm = os.unlink if damage == "deleted" else lambda path: flip(path, 0.8)
    harm(mount.state_dir / "state.json")
    mount.start(quiet_time=3600).kill()
    harm(mount.state_dir / "state.copy.json")
    (mount.state_dir / "listings.db").write_bytes(noise(9000))
    mount.start().sync()
    assert place.files() == FILES


def test_w4_without_its_key_the_state_folder_is_refused_and_left_alone(mount):
    remove(mount.state_dir, "state*.json")
    before = tree_of(mount.state_dir)
    done = mount.command(*mount.mount_arguments())
    assert done.returncode == 1 and str(mount.state_dir) in done.stderr
    assert tree_of(mount.state_dir) == before
