"""fallocate, holes and unnamed files."""

import contextlib
import json
import os
import sys
import tempfile
from pathlib import Path

from tests.kernel import sparse_calls
from tests.support.mounts import noise, tree_of

ZERO_RANGE = 16


def test_k4_the_calls_do_as_on_tmpfs(account):
    def outcomes(folder):
        return json.loads(account.run(sys.executable, "-c", Path(sparse_calls.__file__).read_text(), folder))

    mount = account.mount({})
    with tempfile.TemporaryDirectory(dir="/dev/shm") as local:
        os.chmod(local, 0o777)
        assert outcomes(mount.path) == outcomes(local)
        expected = tree_of(Path(local)) | {"covered": b""}
    account.run(sys.executable, "-m", "storjfs", "sync", mount.path)
    assert mount.place.contents() == expected


def test_a_range_of_a_stored_file_is_zeroed(place, new_mount):
    place.put("f", data := noise(300_000))
    mount, expected = new_mount(), data[:5] + bytes(100_000) + data[100_005:299_000] + bytes(2000)
    with open(mount / "f", "r+b") as file:
        sparse_calls.fallocate(file.fileno(), ZERO_RANGE, 5, 100_000)
        sparse_calls.fallocate(file.fileno(), ZERO_RANGE | sparse_calls.KEEP_SIZE, 299_000, 50_000)
        sparse_calls.fallocate(file.fileno(), ZERO_RANGE, 300_000, 1000)
        assert file.read() == expected
    mount.sync()
    assert place.get("f") == expected


def test_a_punch_and_a_linked_file_survive_the_daemon_once_closed(place, new_mount):
    place.put("f", data := noise(20_000))
    mount = new_mount(quiet_time="1h")
    with open(mount / "f", "r+b") as file:
        sparse_calls.fallocate(file.fileno(), sparse_calls.PUNCH_HOLE | sparse_calls.KEEP_SIZE, 10, 9000)
    files = {
        name: os.open(mount.path, os.O_TMPFILE | os.O_WRONLY) for name in ("closed", "synced", "dropped")
    }
    for name, file in files.items():
        os.write(file, name.encode())
    sparse_calls.link(files["closed"], mount / "closed")
    os.close(files.pop("closed"))
    os.fsync(files["synced"])
    os.fsync(files["dropped"])
    sparse_calls.link(files["synced"], mount / "synced")
    mount.kill()
    for file in files.values():
        with contextlib.suppress(OSError):
            os.close(file)
    mount.start().sync()
    assert place.contents() == {
        "f": data[:10] + bytes(9000) + data[9010:],
        "closed": b"closed",
        "synced": b"synced",
    }
