"""The disk under the state folder, or the state folder itself, has no room."""

import contextlib
import errno
import os
import resource
import stat
import subprocess
import time

import pytest

from tests.support.model import RENAME_EXCHANGE, renameat2
from tests.support.mounts import errno_of, eventually, noise, run, tree_of

MIB = 1 << 20
needs_root = pytest.mark.skipif(os.getuid() != 0, reason="mounting a tmpfs needs root")


@pytest.fixture
def place(cheapest_place):
    return cheapest_place


class Disk:
    def __init__(self, path):
        self.path = path

    def fill(self):
        """To the last page, including whatever was freed since the last time."""
        with open(self.path / "filler", "ab", buffering=0) as filler:
            assert errno_of(lambda: [filler.write(bytes(MIB)) for _ in range(100)]) == errno.ENOSPC

    def free(self):
        (self.path / "filler").unlink()


@pytest.fixture
def disk(tmp_path):
    (path := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", path)
    yield Disk(path)
    run("umount", "--lazy", path)


def record_until_the_disk_fills(mount, disk, new_program):
    recorder = new_program(mount.path)
    recorder.do(
        "data = noise(15 << 20); f = open('recording', 'wb', 0); f.write(data[: 5 << 20]); hand_over(f)"
    )
    disk.fill()
    recorder.begin("f.write(data[5 << 20 :]); hand_over(f)")
    return recorder


@needs_root
def test_w2_writers_wait_out_a_second_of_full_disk(disk, new_program, new_mount, place, network):
    mount = new_mount(state_dir=disk.path / "state", segment_size=None)
    network.freeze_satellite()  # or sending would make room
    recorder = record_until_the_disk_fills(mount, disk, new_program)
    for _ in range(20):
        disk.fill()
        time.sleep(0.05)
    disk.free()
    assert recorder.outcome() == 0
    recorder.do("f.close()")
    network.thaw_satellite()
    mount.sync()
    assert place.contents() == {"recording": noise(15 * MIB)}


@needs_root
@pytest.mark.parametrize("killed", [False, True])
def test_w2_if_room_never_comes_what_was_accepted_is_rescued(
    disk, new_program, new_mount, place, network, tmp_path, killed
):
    place.put("recording", b"yesterday's")
    mount = new_mount(state_dir=disk.path / "state", segment_size=None, timeout=1)
    assert (mount / "recording").read_bytes() == b"yesterday's"
    network.stop()
    recorder = record_until_the_disk_fills(mount, disk, new_program)
    assert errno.ENOSPC in (recorder.outcome(), recorder.attempt("f.close()"))
    eventually(lambda: mount.status()["rescuable"], 20)
    if killed:
        mount.kill()
    disk.free()
    network.start()
    if killed:
        mount.start()
    assert "storjfs rescue" in mount.succeed("sync", mount.path)
    assert place.contents() == {"recording": b"yesterday's"}
    mount.command("rescue", mount.path, tmp_path / "rescued")
    saved = (tmp_path / "rescued/recording").read_bytes()
    assert saved[: 5 * MIB] == noise(15 * MIB)[: 5 * MIB]


@needs_root
def test_w2_status_tells_of_an_open_file_whose_write_failed(disk, new_program, new_mount):
    mount = new_mount(state_dir=disk.path / "state", timeout=0.5)
    service = new_program(mount.path)
    service.do("log = open('log', 'ab', 0); log.write(b'line'); os.fsync(log.fileno())")
    mount.sync()
    disk.fill()
    assert service.attempt("log.write(bytes(4 << 20)); os.fsync(log.fileno())") == errno.ENOSPC
    disk.free()
    (error,) = mount.status()["errors"]
    assert error["path"] == "log" and "until it is closed" in error["message"]


def open_with(flags):
    def call(path):
        descriptor = os.open(path, os.O_WRONLY | flags, 0o644)
        try:
            os.fsync(descriptor)
        except OSError as error:
            raise Unsettled from error
        finally:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    return call


class Unsettled(Exception):
    """The open worked and the fsync did not, so the change may stay or go."""


# Each works on a folder that holds the files `f` and `g`, the folder `d` with a file, and the empty `e`.
CALLS = {
    "rename": lambda at: os.rename(at / "f", at / "f.bak"),
    "rename over": lambda at: os.rename(at / "f", at / "g"),
    "rename into": lambda at: os.rename(at / "f", at / "e/f"),
    "rename folder": lambda at: os.rename(at / "d", at / "d.bak"),
    "rename over folder": lambda at: os.rename(at / "d", at / "e"),
    "exchange": lambda at: renameat2(at / "f", at / "g", RENAME_EXCHANGE),
    "mkdir": lambda at: os.mkdir(at / "new", 0o700),
    "symlink": lambda at: os.symlink("f", at / "new"),
    "mkfifo": lambda at: os.mkfifo(at / "new", 0o600),
    "create": lambda at: open_with(os.O_CREAT)(at / "new"),
    "open to empty": lambda at: open_with(os.O_TRUNC)(at / "f"),
    "truncate": lambda at: os.truncate(at / "f", 2),
    "chmod": lambda at: os.chmod(at / "f", 0o600),
    "chmod folder": lambda at: os.chmod(at / "d", 0o700),
    "chown": lambda at: os.chown(at / "f", -1, os.getgid() or 7),
    "utime": lambda at: os.utime(at / "f", (1, 1)),
    "setxattr": lambda at: os.setxattr(at / "f", "user.new", b"value"),
    "removexattr": lambda at: os.removexattr(at / "f", "user.old"),
    "unlink": lambda at: os.unlink(at / "f"),
    "rmdir": lambda at: os.rmdir(at / "e"),
}


def furnish(root):
    for name in CALLS:
        (root / name / "d").mkdir(parents=True)
        (root / name / "e").mkdir()
        for file in ("f", "g", "d/inner"):
            (root / name / file).write_text(f"{name} {file}")
    os.setxattr(root / "removexattr/f", "user.old", b"value")


def described(root, names):
    def describe(path):
        found = path.lstat()
        if stat.S_ISLNK(found.st_mode):
            return os.readlink(path)
        content = path.read_bytes() if stat.S_ISREG(found.st_mode) else None
        return oct(found.st_mode), found.st_gid, found.st_mtime == 1, os.listxattr(path), content

    return {
        str(path.relative_to(root)): describe(path) for name in names for path in (root / name).rglob("*")
    }


def make_calls(mount, model, before_each):
    """Repeats in `model` those that succeed. Returns the errno, or 0, of each call that was not left open."""
    outcomes = {}
    for name, call in CALLS.items():
        before_each()
        try:
            call(mount / name)
        except Unsettled:
            continue
        except OSError as error:
            outcomes[name] = error.errno
        else:
            outcomes[name] = 0
            call(model / name)
    return outcomes


@needs_root
@pytest.mark.parametrize(
    "fault, stored, killed",
    [("full", True, False), ("full", False, True), ("broken", True, False)],
)
def test_w3_each_call_agrees_with_its_result(disk, new_mount, place, tmp_path, fault, stored, killed):
    """A reserve can carry every call through a full disk. On the broken one no file takes another byte."""
    mount, model = new_mount(state_dir=disk.path / "state", timeout=0.5, quiet_time=3600), tmp_path / "model"
    furnish(mount.path)
    furnish(model)
    if stored:
        eventually(lambda: mount.command("sync", mount.path).returncode == 0)
    assert described(mount.path, CALLS) == described(model, CALLS)
    if fault == "full":
        outcomes = make_calls(mount, model, disk.fill)
        assert set(outcomes.values()) <= {0, errno.ENOSPC}
        disk.free()
    else:
        usual = resource.prlimit(mount.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        outcomes = make_calls(mount, model, lambda: None)
        resource.prlimit(mount.pid, resource.RLIMIT_FSIZE, usual)
        assert outcomes["rename"]
    if killed:
        mount.kill()
        mount.start(timeout=30)
    for root in (mount.path, model):
        (root / "rename/f").write_text("written afterwards")
    assert described(mount.path, outcomes) == described(model, outcomes)
    eventually(lambda: mount.command("sync", mount.path).returncode == 0, 20)
    assert described(new_mount().path, outcomes) == described(model, outcomes)


@needs_root
@pytest.mark.parametrize("killed", [False, True])
def test_w3_deleting_and_draining_work_on_a_full_disk(disk, new_mount, place, killed):
    place.put_many({f"stored/{number}": b"old" for number in range(30)})
    mount = new_mount(state_dir=disk.path / "state", quiet_time=3600)
    files = {f"kept/{number}": noise(number * 500, number) for number in range(30)}
    files["kept/large"] = noise(2 * MIB + 1)
    (mount / "kept").mkdir()
    for name, data in {**files, "unwanted": noise(MIB)}.items():
        (mount / name).write_bytes(data)
    disk.fill()
    if killed:
        mount.crash()
    for path in (*(mount / "stored").iterdir(), mount / "unwanted"):
        disk.fill()
        path.unlink()
    (mount / "stored").rmdir()
    disk.fill()
    mount.unmount()
    assert place.contents() == files


@needs_root
def test_w11_rescue_reads_a_disk_that_has_turned_read_only(disk, new_mount, place, tmp_path):
    place.put("edited", b"edited and cached")
    mount = new_mount(state_dir=disk.path / "state", quiet_time=3600)
    (mount / "new").write_bytes(noise(MIB))
    with open(mount / "edited", "r+b") as file:
        file.write(b"EDIT")
    mount.kill()
    run("mount", "-o", "remount,ro", disk.path)
    refused = mount.command("rescue", mount.path, "--discard")
    assert refused.returncode == 1 and "read-only" in refused.stderr
    mount.succeed("rescue", mount.path, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"new": noise(MIB), "edited": b"EDITed and cached"}


def test_w9_a_leftover_that_fills_the_state_folder_blocks_nothing(new_mount, place, network, tmp_path):
    mount, data = new_mount(cache_size="32M", segment_size=None), noise(40 * MIB)
    (tmp_path / "large").write_bytes(data)
    network.stop()
    with subprocess.Popen(["cp", tmp_path / "large", mount.path], stderr=subprocess.DEVNULL):
        sizes = [0]
        eventually(lambda: sizes.append(mount.status()["state_bytes"]) or sizes[-1] == sizes[-2] > 20 * MIB)
        mount.kill()
    network.start()
    mount.start(timeout=10)
    files = {"small": noise(2 * MIB, 1), "larger": noise(12 * MIB, 2)}
    for name, content in files.items():
        (mount / name).write_bytes(content)
    mount.sync()
    assert place.contents() == files
    mount.succeed("rescue", mount.path, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued")["large"][: 8 * MIB] == data[: 8 * MIB]
