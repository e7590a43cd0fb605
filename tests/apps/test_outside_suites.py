"""Other people's filesystem tests. Those that Debian does not ship are named by environment variables."""

import os
import re
import subprocess
import threading
import time
from pathlib import Path

import pytest

from tests.support.mounts import SEGMENT, eventually, patched, run
from tests.support.outside import RCLONE

FSX_OPERATIONS = int(os.environ.get("STORJFS_FSX_OPERATIONS", 100_000))


def needs(variable):
    return pytest.mark.skipif(variable not in os.environ, reason=f"{variable} is not set")


def test_fio_verifies_random_writes(new_mount):
    mount = new_mount(quiet_time=0.05)
    job = [
        "fio",
        "--name=job",
        f"--directory={mount.path}",
        "--rw=randwrite",
        "--bsrange=512-64k",
        "--size=12m",
    ]
    job += ["--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", "--fsync=50"]
    assert "err= 0" in run(*job)
    mount.remount_afresh()
    assert "err= 0" in run(*job, "--verify_only")


@needs("STORJFS_FSX")
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_fsx_while_uploads_go_on(new_mount, place, tmp_path, seed):
    # fsx's choices depend on st_blksize, which must match that of the reference below.
    wrapper = patched("from storjfs.fs.kernel import entries; entries.PREFERRED_IO_SIZE = 4096")
    mount, finished = new_mount(quiet_time=0.05, wrapper=wrapper), threading.Event()

    def fsx(*args):
        options = ["-N", str(FSX_OPERATIONS), "-S", str(seed), "-l", str(3 * SEGMENT), "-P", tmp_path]
        options += ["-C", "-I", "-u", "-J", "-B"]  # no shifted ranges, no reflinks
        return subprocess.run([os.environ["STORJFS_FSX"], *options, *args], capture_output=True, text=True)

    def keep_syncing():
        pause = 1
        while not finished.wait(pause):
            began = time.monotonic()
            mount.command("sync", mount.path)
            pause = max(1, 3 * (time.monotonic() - began))  # a slow machine must get on with fsx too

    syncing, before = threading.Thread(target=keep_syncing), place.counts()
    syncing.start()
    try:
        done = fsx(mount / "f")
    finally:
        finished.set()
        syncing.join()
    assert f"All {FSX_OPERATIONS} operations completed A-OK" in done.stdout, done.stdout[-3000:]
    mount.sync()
    print(f"seed {seed}: {(place.counts() - before)['commits']} commits")
    assert (place.counts() - before)["commits"] > FSX_OPERATIONS // 10_000
    # fsx saves its good copy only when it fails. The same seed gives it on a disk that has our features.
    local = fsx(tmp_path / "good")
    for said in (done.stderr, local.stderr):
        assert not re.search(r"does not support (fallocate|copy)", said), said
    assert "A-OK" in local.stdout
    assert place.get("f") == (tmp_path / "good").read_bytes() != b""


def open_to_all(mountpoint, tmp_path):
    """The cases run as other users."""
    for folder in mountpoint.parents:
        if folder.is_relative_to(tmp_path.parents[1]) and not folder.stat().st_mode & 0o001:
            folder.chmod(0o755)


def run_pjdfstest(suite, folder):
    """The number of cases, and for each file those that fail. Known gaps of Linux itself ("TODO") pass."""
    total, failed = 0, {}
    for script in sorted(Path(suite).glob("tests/*/*.t")):
        output = subprocess.run(
            ["sh", script], cwd=folder, capture_output=True, text=True, errors="replace"
        ).stdout
        planned = int(re.search(r"^1\.\.(\d+)", output, re.M)[1])
        results = re.findall(r"^(?:not )?ok .*", output, re.M)
        bad = [line for line in results if line.startswith("not") and "# TODO" not in line]
        total += planned
        if bad := bad + ["no result"] * (planned - len(results)):
            failed[f"{script.parent.name}/{script.name}"] = bad
    return total, failed


@needs("STORJFS_PJDFSTEST")
@pytest.mark.timeout(3600)
def test_pjdfstest(new_mount, tmp_path):
    mount = new_mount(allow_other=True, segment_size=None)
    open_to_all(mount.path, tmp_path)
    total, failed = run_pjdfstest(os.environ["STORJFS_PJDFSTEST"], mount.path)
    long_paths = {name for name in failed if name.endswith("/03.t") or name == "rename/02.t"}
    for name, lines in failed.items():
        print(name, len(lines), *lines, sep="\n    ")
    others = sum(len(lines) for name, lines in failed.items() if name not in long_paths)
    print(f"{total} cases, {sum(map(len, failed.values()))} failed, {others} outside the long-path files")
    assert failed.keys() == long_paths and sum(map(len, failed.values())) <= 58
    mount.unmount()


@needs("STORJFS_PJDFSTEST")
@pytest.mark.timeout(3600)
def test_pjdfstest_on_rclone_mount_for_comparison(place, tmp_path):
    (folder := tmp_path / "mnt").mkdir()
    open_to_all(folder, tmp_path)
    options = ["--vfs-cache-mode", "full", "--allow-other", "--default-permissions", "--links"]
    command = [RCLONE, "--config", os.devnull, "mount", place.rclone_root, folder, *options]
    command += ["--cache-dir", tmp_path / "cache"]
    rclone = subprocess.Popen(command, env={**os.environ, **place.rclone_env}, stderr=subprocess.DEVNULL)
    try:
        eventually(folder.is_mount)
        total, failed = run_pjdfstest(os.environ["STORJFS_PJDFSTEST"], folder)
        assert rclone.poll() is None
    finally:
        subprocess.run(["fusermount3", "-uz", folder])
        rclone.kill()
    print(f"rclone mount: {total} cases, {sum(map(len, failed.values()))} failed")
