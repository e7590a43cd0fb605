"""Google's gcsfuse and a mount on one emulated bucket. STORJFS_TEST_GCSFUSE names the program.

Both run in a network namespace that has only loopback, so that gcsfuse can reach nothing else.
"""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest

from tests.gcs.emulator import Emulator
from tests.support.mounts import SEGMENT, eventually, noise
from tests.support.namespaces import needs_root, private_network

GCSFUSE = os.environ.get("STORJFS_TEST_GCSFUSE")
MTIME = 1_600_000_000_123_456_789

pytestmark = [needs_root, pytest.mark.skipif(not GCSFUSE, reason="STORJFS_TEST_GCSFUSE is not set")]


@pytest.fixture
def server():
    with private_network(), Emulator() as emulator:
        yield emulator


@pytest.fixture
def gcsfuse(place, tmp_path):
    @contextlib.contextmanager
    def gcsfuse(*options):
        assert [name for _, name in socket.if_nameindex()] == ["lo"]
        (path := tmp_path / "gcsfuse").mkdir(exist_ok=True)
        offline = ["--anonymous-access", "--disable-autoconfig", "--experimental-enable-json-read"]
        endpoint = f"--custom-endpoint={place.server.endpoint}/storage/v1/"
        no_move = ["--enable-atomic-rename-object=false", "--rename-dir-limit=100"]  # the emulator has none
        command = [GCSFUSE, "--foreground", *offline, endpoint, *no_move, *options, place.bucket, path]
        with subprocess.Popen(command, env={"PATH": os.environ["PATH"], "HOME": str(tmp_path)}) as process:
            try:
                eventually(lambda: process.poll() is not None or os.path.ismount(path))
                assert process.poll() is None
                yield path
            finally:
                subprocess.run(["fusermount3", "-uz", path], timeout=20)
                process.kill()

    return gcsfuse


def make_tree(root):
    for folder in ("empty", "d/only/folders", "d/Grüße & more"):
        (root / folder).mkdir(parents=True)
    for name, size in (("nothing", 0), ("d/page.html", 100), ("d/Grüße & more/large", 2 * SEGMENT + 5)):
        (root / name).write_bytes(noise(size))
        os.utime(root / name, ns=(MTIME, MTIME + size))
    for name, target in (("link", "d/page.html"), ("d/up", "../empty"), ("d/dangling", "/no/süch")):
        (root / name).symlink_to(target)
    return root


def described(root):
    def describe(path):
        if path.is_symlink():
            return os.readlink(path), path.lstat().st_size
        return "folder" if path.is_dir() else (path.read_bytes(), path.stat().st_mtime_ns)

    return {str(path.relative_to(root)): describe(path) for path in root.rglob("*")}


def test_gcsfuse_reads_our_tree_also_after_a_rename(mount, gcsfuse, tmp_path):
    expected = described(make_tree(tmp_path / "local"))
    make_tree(mount / "ours")
    mount.sync()
    with gcsfuse() as theirs:
        assert described(theirs / "ours") == expected
    (mount / "ours").rename(mount / "renamed")
    mount.sync()
    with gcsfuse() as theirs:
        assert (os.listdir(theirs), described(theirs / "renamed")) == (["renamed"], expected)
        os.utime(theirs / "renamed/nothing", ns=(0, 10**18))
        with open(theirs / "renamed/d/page.html", "ab") as page:
            page.write(b"theirs")
        expected = described(theirs / "renamed")
    mount.refresh()
    assert described(mount / "renamed") == expected


@pytest.mark.parametrize("standard_links", ["true", "false"])
def test_we_read_rename_and_remove_its_tree(new_mount, gcsfuse, place, tmp_path, standard_links):
    expected = described(make_tree(tmp_path / "local"))
    with gcsfuse(f"--enable-standard-symlinks={standard_links}") as theirs:
        make_tree(theirs / "d")
    mount = new_mount()
    assert described(mount / "d") == expected
    os.utime(mount / "d/link", ns=(0, MTIME), follow_symlinks=False)
    (mount / "d").rename(mount / "e")
    mount.sync()
    with gcsfuse() as theirs:
        assert (os.listdir(theirs), described(theirs / "e")) == (["e"], expected)
    shutil.rmtree(mount / "e")
    mount.sync()
    assert place.names() == []
