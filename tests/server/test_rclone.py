"""Stock rclone, which holds the real libuplink, against the server."""

import os
import shutil
import subprocess
import time

import pytest

from tests.server.commands import RCLONE, environment, rclone
from tests.support.network import Network


@pytest.mark.parametrize("rs", ["1/1/1/1", "29/35/80/110"])
def test_rclone_copies_syncs_checks_moves_and_purges(tmp_path, rs):
    tree = tmp_path / "tree"
    (tree / "földer").mkdir(parents=True)
    for size in (0, 1, 4096, 4097, 7408, 1_000_000):
        (tree / "földer" / str(size)).write_bytes(os.urandom(size))
    with Network(tmp_path / "data", rs=rs) as network:
        rclone(network, "mkdir", "sj:demo")
        rclone(network, "copy", tree, "sj:demo")
        (tree / "földer/1").unlink()
        (tree / "földer/4097").write_bytes(os.urandom(5000))
        rclone(network, "sync", tree, "sj:demo")
        before = network.counters()
        rclone(network, "moveto", "sj:demo/földer/1000000", "sj:demo/moved")
        rclone(network, "copyto", "sj:demo/moved", "sj:demo/copied")
        spent = network.counters() - before
        assert (spent.calls["FinishMoveObject"], spent.calls["FinishCopyObject"], spent.piece_bytes_in) == (
            1,
            1,
            0,
        )
        shutil.copy((tree / "földer/1000000").rename(tree / "moved"), tree / "copied")
        network.restart()
        rclone(network, "check", "--download", tree, "sj:demo")
        part = rclone(network, "cat", "--offset", "500000", "--count", "9000", "sj:demo/copied")
        assert part == (tree / "copied").read_bytes()[500_000:509_000]
        rclone(network, "purge", "sj:demo")
        assert rclone(network, "lsd", "sj:") == b""
        network.collect()
        assert network.piece_files() == []
        assert "Traceback" not in network.log_path.read_text()


def test_rclone_retries_pieces_on_spare_nodes(tmp_path):
    (tmp_path / "file").write_bytes(data := os.urandom(100_000))
    with Network(tmp_path / "data", rs="2/3/8/8", nodes=12) as network:
        network.make_bucket("demo")
        network.kill_nodes([0])
        for _ in range(50):  # until the dead node is among those chosen
            rclone(network, "copy", "--ignore-times", tmp_path / "file", "sj:demo")
            if network.counters().calls["RetryBeginSegmentPieces"]:
                break
        assert network.counters().calls["RetryBeginSegmentPieces"]
        assert rclone(network, "cat", "sj:demo/file") == data


@pytest.mark.skipif(not os.access("/dev/fuse", os.R_OK | os.W_OK), reason="needs /dev/fuse")
def test_rclone_mounts_it(tmp_path):
    mountpoint, data = tmp_path / "mount", os.urandom(300_000)
    mountpoint.mkdir()
    script = "cat > d.tmp && mkdir d && mv d.tmp d/file && ls d && cat d/file"
    with Network(tmp_path / "data", rs="29/35/80/110") as network:
        network.make_bucket("demo")
        command = [RCLONE, "mount", "sj:demo", mountpoint, "--cache-dir", tmp_path / "cache"]
        with subprocess.Popen(command, env=environment(network)) as mount:
            try:
                while not mountpoint.is_mount():  # the suite's timeout bounds this
                    assert mount.poll() is None
                    time.sleep(0.05)
                used = subprocess.run(
                    ["sh", "-c", script], cwd=mountpoint, input=data, capture_output=True, timeout=60
                )
            finally:
                subprocess.run(["fusermount3", "-uz", mountpoint], timeout=30)
                mount.kill()
        assert (used.stderr, used.stdout) == (b"", b"file\n" + data)
        assert rclone(network, "cat", "sj:demo/d/file") == data
