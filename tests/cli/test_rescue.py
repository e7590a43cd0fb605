"""rescue with nothing mounted, and what a stop leaves for it."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

from tests.cli.user import SECONDS, eventually, is_mounted, is_running
from tests.support.mounts import tree_of

HALF = {"unfinished": b"half"}
WITHOUT_FUSE = "import sys; sys.modules['pyfuse3'] = None; from storjfs.cli.main import main; main()"


@contextmanager
def half_written(folder):
    """By another process, since each child of this one would flush the file by closing its copy."""
    hold = "import sys; file = open(sys.argv[1], 'wb', 0); file.write(b'half'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", hold, folder / "unfinished"], **pipes) as writer:
        writer.stdout.readline()
        yield


def stop_in_mid_write(user, folder):
    """The bytes are still in the kernel when the signal comes. Returns the state folder."""
    status = user.status(folder)
    with half_written(folder):
        os.kill(status["pid"], signal.SIGTERM)
        eventually(lambda: not is_running(status["pid"]))
    return status["state_dir"]


def rescued(user, *arguments):
    shutil.rmtree(user.home / "saved", ignore_errors=True)
    user.run("rescue", arguments[0], "saved", *arguments[1:])
    return tree_of(user.home / "saved")


def test_the_note_finds_the_state_folder_and_a_grant_that_is_not_the_default(
    user, satellite, bucket, some_grant
):
    grant = user.env.pop("STORJFS_ACCESS")
    user.run("access", "import", "default", some_grant)
    user.file("grant.txt", grant)
    folder = user.mount(f"{bucket}/in/here", "--access=grant.txt", "--state-dir=state")
    stop_in_mid_write(user, folder)
    (note,) = user.home.glob(".local/state/storjfs/mounts/*")
    assert note.stat().st_mode & 0o777 == 0o600 and grant[:40] not in note.read_text()
    user.run("unmount", user.mount(bucket, "--access=grant.txt"))  # a later, clean mount must not hide it
    satellite.stop()

    listing = user.call([sys.executable, "-c", WITHOUT_FUSE, "rescue", folder], cwd="/")
    assert listing.stdout.startswith("unfinished: "), listing.stderr
    assert rescued(user, "state") == HALF
    assert "lies in the state folder" in user.refusal("rescue", "state", "state/saved")
    assert "DEST is empty" in user.refusal("rescue", "state", "", "--discard")
    assert "belongs to another" in user.refusal("rescue", "state", "--access=default")
    assert "Discarded 1 " in user.run("rescue", folder, "--discard")
    assert user.run("rescue", folder) == "Nothing to rescue.\n"


def test_without_a_note_the_options_say_what_was_mounted(user, satellite, bucket):
    state = stop_in_mid_write(user, folder := user.mount(bucket))
    grant = user.file("grant.txt", user.env.pop("STORJFS_ACCESS"))
    assert "was not saved; give --access" in user.refusal("rescue", state)
    (note,) = user.home.glob(".local/state/storjfs/mounts/*")
    note.write_text(json.dumps({**json.loads(note.read_text()), "state_dir": 5}))
    note.with_name("other.json").write_bytes(b"\xff[")
    for path in (folder, state):
        assert "add --bucket" in user.refusal("rescue", path)

    assert rescued(user, folder, "--bucket", bucket, "--access", grant) == HALF
    assert "no state folder" in user.refusal("rescue", folder, "--bucket", f"{bucket}/x", "--access", grant)
    shutil.move(state, user.home / "moved")
    assert rescued(user, folder, "--bucket", bucket, "--access", grant, "--state-dir=moved") == HALF
    assert "no state folder" in user.refusal(
        "rescue", folder, "--bucket", bucket, "--access", grant, "--state-dir=typo"
    )
    assert not os.path.exists(state) and not os.path.exists(user.home / "typo")


def test_a_dead_mount_of_an_embedded_store_that_no_longer_starts(user, some_grant):
    folder = user.mount("demo")
    stop_in_mid_write(user, folder)
    pid = user.status(user.mount("demo"))["pid"]
    store = user.home / ".local/share/storjfs/store"
    server = int((store / "lock").read_text())
    os.kill(pid, signal.SIGKILL)
    user.env["STORJFS_ACCESS"] = some_grant
    eventually(lambda: not is_running(server))
    for database in store.glob("*.db"):
        database.write_bytes(b"ruined" * 1000)
    assert "cannot start the local store" in user.refusal("bucket", "list", "--local")
    assert rescued(user, folder) == HALF


def test_a_daemon_that_is_still_draining_does_the_rescue(user, satellite, bucket):
    state = stop_in_mid_write(user, user.mount(bucket))
    daemon = user.start("mount", bucket, folder := user.folder(), "--foreground", "--timeout=1h")
    daemon.stdout.readline()
    assert rescued(user, state) == HALF
    satellite.stop()
    (folder / "empty").mkdir()
    daemon.terminate()
    eventually(lambda: not is_mounted(folder))
    assert rescued(user, folder) == HALF
    daemon.terminate()
    assert daemon.wait(SECONDS) == os.EX_TEMPFAIL


def test_a_stop_gives_up_on_writes_that_cannot_be_taken_and_says_so(user, satellite, bucket):
    options = "--foreground", "--timeout=1h", "--cache-size=32M"
    daemon = user.start("mount", bucket, folder := user.folder(), *options)
    daemon.stdout.readline()
    satellite.stop()
    copy = ["dd", "if=/dev/zero", f"of={folder / 'large'}", "bs=1M", "count=40", "status=none"]
    with subprocess.Popen(copy, stderr=subprocess.DEVNULL) as writer:
        eventually(lambda: user.status(folder)["state_bytes"] > 16 << 20)
        daemon.terminate()
        log = user.home / user.status(folder)["log"]
        eventually(lambda: "Received SIGTERM" in log.read_text())
        assert is_mounted(folder)
        daemon.terminate()
        assert "large: the mount ended before its last writes" in daemon.communicate(timeout=SECONDS)[1]
    assert (daemon.returncode, writer.returncode) == (os.EX_TEMPFAIL, 1)
