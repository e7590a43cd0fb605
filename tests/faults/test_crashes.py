"""The daemon dies, or is sent away, with work pending."""

import os
import signal
import subprocess
import time

import pytest

from storjfs.crypto.grant import Grant, Permission
from tests.support.mounts import SEGMENT, close_dead, eventually, hand_over, noise, run, tree_of
from tests.support.outside import StorjPlace

OLD, NEW = noise(5000, 1), noise(SEGMENT + 5000, 2)


def save_steps(mount, by_rename):
    """Yields the open file after each step."""
    file = open(mount / ("f.tmp" if by_rename else "f"), "wb", buffering=0)  # noqa: SIM115
    yield file
    file.write(NEW[:SEGMENT])
    hand_over(file)
    yield file
    file.write(NEW[SEGMENT:])
    hand_over(file)
    yield file
    file.close()
    yield file
    if by_rename:
        (mount / "f.tmp").rename(mount / "f")
        yield file


@pytest.mark.parametrize("by_rename", [True, False])
def test_f1_a_save_is_whole_or_not_at_all(new_mount, place, by_rename):
    mount, last = new_mount(quiet_time=30), 5 if by_rename else 4
    for steps in range(1, last + 1):
        (mount / "f.tmp").unlink(missing_ok=True)
        (mount / "f").write_bytes(OLD)
        mount.sync()
        saving = save_steps(mount, by_rename)
        file = [next(saving) for _ in range(steps)][-1]
        mount.kill()
        close_dead(file)
        assert place.get("f") == OLD
        mount.start().sync()
        assert place.get("f") == (mount / "f").read_bytes() == (NEW if steps == last else OLD)
    assert place.keys() == ["f"]
    assert place.network.pending_uploads() == 0


def test_a_file_renamed_over_another_before_it_is_closed_does_not_take_it_along(new_mount, place):
    mount = new_mount(quiet_time=30)
    (mount / "f").write_bytes(OLD)
    with open(mount / "f.tmp", "wb", buffering=0) as file:
        file.write(NEW[:100])
        hand_over(file)
        (mount / "f.tmp").rename(mount / "f")
        mount.kill()
        close_dead(file)
    mount.start().sync()
    assert place.contents() == {"f": OLD}


def test_unfinished_bytes_are_kept_for_rescue(new_mount, place, tmp_path):
    place.put("d/f", OLD)
    mount = new_mount()
    with open(mount / "d/f", "r+b", buffering=0) as file:
        file.write(b"saved")
        os.fsync(file.fileno())
        file.write(b"unsaved")
        hand_over(file)
        mount.kill()
        close_dead(file)
    mount.start().crash()
    assert [notice["path"] for notice in mount.status()["rescuable"]] == ["d/f"]
    mount.sync()
    assert place.get("d/f") == b"saved" + OLD[5:]
    mount.succeed("rescue", mount.path, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"d/f": b"savedunsaved" + OLD[12:]}


@pytest.mark.parametrize("way", ["storjfs unmount", "fusermount3", "SIGTERM"])
def test_f2_unmounting_at_once_sends_everything(new_mount, place, way):
    mount, files = new_mount(quiet_time=30), {f"f{n}": noise(n * 60, n) for n in range(100)}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    if way == "storjfs unmount":
        mount.unmount()
    elif way == "fusermount3":
        run("fusermount3", "-u", mount.path)
    else:
        mount.kill(signal.SIGTERM)
    assert mount.wait() == 0
    assert place.contents() == files


def test_f2_unmounting_offline_says_what_is_pending(new_mount, place, network):
    mount = new_mount(timeout=2)
    network.stop()
    (mount / "f").write_bytes(OLD)
    done = mount.command("unmount", mount.path)
    assert done.returncode == 1
    assert "Not sent: f" in done.stderr
    network.start()
    mount.wait()
    mount.start().sync()
    assert place.contents() == {"f": OLD}


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("network", [{"storj_limits": True}], indirect=True)
def test_f7_folder_rename(new_mount, place, network, killed):
    files = {f"{'sub/' * (n % 3)}f{n}": b"%d" % n for n in range(300)}
    network.storj_limits = False
    network.restart()
    place.put_many({f"old/{name}": data for name, data in files.items()})
    network.storj_limits = True  # so that the moves take seconds
    network.restart()
    mount = new_mount(quiet_time=0.05)
    (mount / "old").rename(mount / "new")

    def halfway():
        assert os.listdir(mount.path) == ["new"]
        assert len(os.listdir(mount / "new")) == 101
        return network.counters().calls["FinishMoveObject"] >= 100

    eventually(halfway)
    if killed:
        mount.crash()
        assert halfway()
    mount.sync()
    assert place.keys() == sorted(f"new/{name}" for name in files)
    assert (mount / "new/sub/sub/f299").read_bytes() == b"299"


def test_f8_recovery_offline_and_interrupted(new_mount, place, network):
    place.put_many({"kept": OLD, "doomed": b"x", "d/moved": b"y"})
    mount = new_mount(quiet_time=30, timeout=4)
    assert len(tree_of(mount.path)) == 3
    (mount / "doomed").unlink()
    (mount / "d").rename(mount / "e")
    (mount / "e/new").write_bytes(NEW)
    expected = {"kept": OLD, "e/moved": b"y", "e/new": NEW}
    mount.kill()
    network.stop()
    mount.start()
    assert "offline" in mount.said
    assert tree_of(mount.path) == expected
    mount.kill()
    network.start()
    for delay in (0.3, 0.6, 0.9, 1.2):
        mount.options["quiet_time"] = 0
        mount.spawn()
        time.sleep(delay)
        mount.kill()
    mount.start().sync()
    assert place.contents() == tree_of(mount.path) == expected


def test_f14_a_multipart_upload_resumes(new_mount, place, network):
    mount, data = new_mount(bwlimit="2M", quiet_time=0), noise(5 * SEGMENT)
    (mount / "f").write_bytes(data)
    # Three segments go at once, and their bytes count as they leave. These are of the last two.
    eventually(lambda: place.counts()["segments"] >= 3 and mount.status()["pending_bytes"] < 1.9 * SEGMENT)
    mount.kill()
    before = place.counts()
    assert (place.keys(), network.pending_uploads()) == ([], 1)
    mount.start(bwlimit=None).sync()
    assert (place.counts() - before)["segments"] <= 3
    assert place.get("f") == data
    assert network.pending_uploads() == 0


def test_an_upload_that_a_crash_abandoned_is_aborted(mount, place, network):
    with open(mount / "f", "wb", buffering=0) as file:
        file.write(noise(3 * SEGMENT))
        hand_over(file)
        eventually(lambda: place.counts()["segments"])
        mount.kill()
        close_dead(file)
    mount.start().sync()
    assert (place.keys(), network.pending_uploads()) == ([], 0)


@pytest.mark.parametrize("killed", [False, True])
def test_f18_a_slow_redirection_never_shows_an_empty_file(new_mount, place, killed):
    place.put("f", b"old\n")
    mount = new_mount(quiet_time=0.02)
    shell = subprocess.Popen(["sh", "-c", '(read line; echo new) > "$0"', mount / "f"], stdin=subprocess.PIPE)
    eventually(lambda: (mount / "f").stat().st_size == 0)
    time.sleep(1)
    assert place.get("f") == b"old\n"
    if killed:
        mount.kill()
    shell.communicate(b"\n", timeout=60)
    (mount.start() if killed else mount).sync()
    assert place.get("f") == (b"old\n" if killed else b"new\n")


def test_only_sync_publishes_a_file_that_is_being_written(new_mount, place):
    place.put("d/f", OLD)
    mount = new_mount(quiet_time=0.02)
    # Another process, as each of our own children would close a duplicate of the file, and so acknowledge it.
    with subprocess.Popen(["dd", f"of={mount / 'd/f'}", "bs=4", "status=none"], stdin=subprocess.PIPE) as dd:
        os.write(dd.stdin.fileno(), b"half")
        eventually(lambda: (mount / "d/f").read_bytes() == b"half")
        mount.succeed("share", mount / "d")
        assert mount.command("unmount", mount.path).returncode == 1  # it is busy
        assert mount.kill(signal.SIGTERM) == os.EX_TEMPFAIL
    mount.start().sync()
    assert place.contents() == {"d/f": OLD}
    assert [notice["path"] for notice in mount.status()["rescuable"]] == ["d/f"]


def test_f22_a_state_folder_serves_only_its_own_bucket(new_mount, place, network):
    mount = new_mount(quiet_time=30)
    (mount / "f").write_bytes(OLD)
    mount.kill()
    state = tree_of(mount.state_dir)
    other = StorjPlace(network.grant, network).on_project("create_bucket")
    stranger = new_mount(other, start=False, state_dir=mount.state_dir)
    done = stranger.command(*stranger.mount_arguments())
    assert done.returncode != 0
    assert "belongs to another bucket" in done.stderr
    assert (tree_of(mount.state_dir), other.keys()) == (state, [])
    renewed = Grant.parse(place.grant).restrict(Permission(), [(place.bucket, b"")]).serialize()
    mount.place = StorjPlace(renewed, network, place.bucket)
    mount.start().sync()
    assert place.contents() == {"f": OLD}
