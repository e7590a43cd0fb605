"""sync, unmount, signals and crashes."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.cli.user import SECONDS, eventually, is_mounted, is_running

UNHURRIED = "--quiet-time=1h"  # so that only a drain sends anything


def stored(user, satellite, key: str) -> str:
    return user.rclone(satellite.grant, "cat", f"sj:{key}").stdout


def test_sync_sends_what_only_the_kernel_holds(user, satellite, bucket):
    folder = user.mount(bucket, UNHURRIED)
    # Another process holds the file, since each child of this one would flush it by closing its copy.
    hold = "import sys; file = open(sys.argv[1], 'wb', 0); file.write(b'dirty'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, folder / "open"], **pipes) as writer:
        writer.stdout.readline()
        user.run("sync", folder)
        assert stored(user, satellite, f"{bucket}/open") == "dirty"
        writer.communicate(b"\n", SECONDS)


def test_a_busy_mount_stays_and_names_its_user(user, bucket):
    folder = user.mount(bucket)
    with open(folder / "held", "w"):
        assert f"(pid {os.getpid()})" in user.attempt("unmount", folder).stderr
    assert user.status(folder)["mounted"]


@pytest.mark.parametrize("ending", ["fusermount3", "SIGTERM"])
def test_the_daemon_drains_however_the_mount_ends(user, satellite, bucket, ending):
    daemon = user.start("mount", bucket, folder := user.folder(), "--foreground", UNHURRIED)
    assert daemon.stdout.readline() == f"Mounted sj://{bucket} on {folder}.\n"
    (folder / "note").write_text("hello")
    if ending == "SIGTERM":
        daemon.terminate()
    else:
        subprocess.run(["fusermount3", "-u", folder], check=True)
    assert daemon.communicate(timeout=SECONDS) == ("", "")
    assert daemon.returncode == 0 and not is_mounted(folder)
    assert stored(user, satellite, f"{bucket}/note") == "hello"


def test_offline_changes_are_reported_and_sent_by_the_next_mount(user, satellite, bucket):
    folder = user.mount(bucket, "--timeout=1")
    log = Path(user.status(folder)["log"])
    satellite.stop()
    (folder / "note").write_text("hello")
    syncing = user.attempt("sync", folder)
    assert syncing.returncode == 1 and "Not sent: note: " in syncing.stderr
    assert "Sending: 1 change, 5 B to send" in syncing.stderr
    unmounting = user.attempt("unmount", folder)
    assert unmounting.returncode == 1 and "unmounted with 1 change pending" in unmounting.stderr
    assert not is_mounted(folder) and "1 change pending" in log.read_text()
    satellite.start()
    user.run("sync", user.mount(bucket))
    assert stored(user, satellite, f"{bucket}/note") == "hello"


def test_a_new_mount_waits_for_one_that_is_still_draining(user, satellite, bucket):
    folder = user.mount(bucket, UNHURRIED)
    (folder / "note").write_text("hello")
    satellite.freeze_satellite()
    try:
        subprocess.run(["fusermount3", "-u", folder], check=True)
        eventually(lambda: not user.status(folder)["mounted"])
        successor = user.start("mount", bucket, folder)
        assert "Waiting for the previous mount" in successor.stderr.readline()
    finally:
        satellite.thaw_satellite()
    assert successor.wait(SECONDS) == 0
    assert (folder / "note").read_text() == "hello"


def test_a_second_signal_leaves_the_rest_for_the_next_mount(user, satellite, bucket):
    daemon = user.start("mount", bucket, folder := user.folder(), "--foreground", "--timeout=1h", UNHURRIED)
    daemon.stdout.readline()
    (folder / "note").write_text("hello")
    satellite.stop()
    daemon.send_signal(signal.SIGINT)
    eventually(lambda: not is_mounted(folder))
    daemon.send_signal(signal.SIGINT)
    assert "1 change pending" in daemon.communicate(timeout=SECONDS)[1]
    assert daemon.returncode == os.EX_TEMPFAIL


def test_after_a_crash_the_mountpoint_is_cleared_and_unfinished_writes_can_be_rescued(user, bucket):
    folder = user.mount(bucket, UNHURRIED)
    pid = user.status(folder)["pid"]
    (folder / "mnt").mkdir()
    writer = os.open(folder / "mnt/unfinished", os.O_WRONLY | os.O_CREAT)
    os.write(writer, b"half")
    os.fchmod(writer, 0o600)  # makes the kernel hand the page over, with no flush
    (folder / "closed").write_text("safe")
    os.kill(pid, signal.SIGKILL)
    eventually(lambda: not is_running(pid))
    with suppress(OSError):
        os.close(writer)
    assert "has died" in user.refusal("sync", folder)

    said = user.attempt("mount", bucket, folder, UNHURRIED).stderr
    assert "Cleared the mount" in said and "pending" in said and "storjfs rescue" in said
    assert (folder / "closed").read_text() == "safe"
    assert user.run("rescue", folder).startswith("mnt/unfinished: ")
    assert "inside the mount" in user.refusal("rescue", folder, folder / "saved")
    assert "inside the mount" in user.refusal("rescue", folder, user.home)
    user.run("rescue", folder, "saved", "--discard")
    assert (user.home / "saved/mnt/unfinished").read_bytes() == b"half"
    assert user.status(folder)["rescuable"] == []


def test_unmount_clears_a_dead_mount_but_does_not_call_it_drained(user, bucket):
    user.kill_daemon(folder := user.mount(bucket))
    assert "had died" in user.refusal("unmount", folder)
    assert "not in a storjfs mount" in user.refusal("unmount", folder)
