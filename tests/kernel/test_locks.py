"""`--shared-locks` on real mounts. STORJFS_TEST_ACCESS puts them on another satellite."""

import contextlib
import errno
import fcntl
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.kernel import lock_calls
from tests.support.mounts import Mount, errno_of, eventually, run
from tests.support.outside import StorjPlace

COUNT = "cd \"$0\"; for _ in $(seq $1); do flock lock sh -c 'echo $(($(cat n) + 1)) > n' || exit; done"
ROWS = int(os.environ.get("STORJFS_LOCK_ROWS", 5))
INSERT = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=200, isolation_level=None)
database.execute("create table if not exists rows (mount, number)")
for number in range(int(sys.argv[2])):
    database.execute("insert into rows values (?, ?)", (sys.argv[1], number))
"""


@pytest.fixture(scope="module")
def bucket(storj_grant):
    place = StorjPlace(storj_grant).on_project("create_bucket")
    yield place
    place.on_project("delete_bucket", with_objects=True)


@pytest.fixture(scope="module")
def mounts(bucket, tmp_path_factory):
    both = [Mount(bucket, tmp_path_factory.mktemp("locks"), shared_locks=True) for _ in range(2)]
    with contextlib.ExitStack() as stack:
        for mount in both:
            stack.callback(mount.close)
            mount.start()
        yield both
    for mount in both:
        assert "Traceback" not in mount.log and "ERROR" not in mount.log, mount.log


@pytest.fixture
def folders(mounts, bucket, request):
    """The test's own, on each mount."""
    bucket.put(f"{request.node.name}/n", b"0\n")
    for mount in mounts:
        mount.refresh()
    return [mount / request.node.name for mount in mounts]


def on_each(folders, command):
    with ThreadPoolExecutor(len(folders)) as pool:
        list(pool.map(lambda folder: run(*command(folder)), folders))


def stored(bucket, mounts, folder):
    for mount in mounts:
        mount.sync()
    files = bucket.files().items()
    return {key.partition("/")[2]: data for key, data in files if key.startswith(f"{folder.name}/")}


@contextlib.contextmanager
def holding(path, then="true"):
    command = ["flock", path, "sh", "-c", f"{then}; echo; read _"]
    with subprocess.Popen(command, cwd=path.parent, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"\n"
        yield holder


def test_k7_a_counter_loses_no_step(bucket, mounts, folders):
    on_each(folders, lambda folder: ["sh", "-c", COUNT, folder, 15])
    assert stored(bucket, mounts, folders[0]) == {"lock": b"", "n": b"30\n"}


@pytest.mark.parametrize("killed", ["program", "daemon"])
def test_k7_the_lock_of_a_killed_holder_comes_free(bucket, mounts, folders, new_mount, killed):
    victim = new_mount(bucket, shared_locks=True, timeout=5, quiet_time="1h")
    with holding(victim / folders[0].name / "lock", then="echo 100 > n") as holder:
        assert subprocess.run(["flock", "--nonblock", folders[0] / "lock", "true"]).returncode == 1
        victim.kill() if killed == "daemon" else holder.kill()
    on_each(folders, lambda folder: ["sh", "-c", COUNT, folder, 2])
    if killed == "daemon":
        victim.start()
        eventually(lambda: victim.status()["rescuable"])
        assert victim.command("sync", victim.path).returncode == 1
    expected = b"4\n" if killed == "daemon" else b"104\n"
    assert stored(bucket, mounts, folders[0]) == {"lock": b"", "n": expected}


def test_an_unmount_leaves_no_lock_behind(bucket, folders, new_mount):
    leaving = new_mount(bucket, shared_locks=True)
    with holding(leaving / folders[0].name / "lock", then="echo 1 > n"):
        assert leaving.kill(signal.SIGTERM) == 0
    assert run("flock", "--nonblock", folders[0] / "lock", "cat", folders[0] / "n") == "1\n"


def test_two_mounts_write_one_sqlite_database(bucket, mounts, folders, tmp_path):
    on_each(folders, lambda folder: [sys.executable, "-c", INSERT, folder / "db", ROWS])
    files = stored(bucket, mounts, folders[0])
    assert files.keys() == {"db", "n"}
    (tmp_path / "db").write_bytes(files["db"])
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        rows = database.execute("select * from rows").fetchall()
    assert sorted(rows) == sorted((str(folder / "db"), n) for folder in folders for n in range(ROWS))


def test_descriptors_that_stay_open_see_and_append_to_the_latest(bucket, mounts, folders):
    with open(folders[0] / "n", "a+b", buffering=0) as one, open(folders[1] / "n", "a+b", 0) as other:
        expected = b"0\n"
        for number, file in enumerate([one, other] * 2):
            fcntl.lockf(file, fcntl.LOCK_EX)
            file.write(line := b"%d" % number * 3000)
            assert os.pread(file.fileno(), 20_000, 0) == (expected := expected + line)
            fcntl.lockf(file, fcntl.LOCK_UN)
    assert stored(bucket, mounts, folders[0]) == {"n": expected}


def test_a_wait_ends_at_a_signal_and_the_others_lock_is_reported(folders):
    with holding(folders[0] / "n"), open(folders[1] / "n", "r+b") as file:
        for folder in folders:
            assert (
                subprocess.run(["flock", "--timeout=0.3", folder / "n", "true"], timeout=30).returncode == 1
            )
        assert errno_of(os.lockf, file.fileno(), os.F_TEST, 1) == errno.EACCES
    run("flock", folders[1] / "n", "true")


def test_on_one_mount_locks_do_as_on_a_local_disk(folders):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as local:
        expected = run(sys.executable, lock_calls.__file__, cwd=local)
    assert run(sys.executable, lock_calls.__file__, cwd=folders[0]) == expected


CROSSED = """
import fcntl, sys
file = open(sys.argv[1], "r+b")
fcntl.lockf(file, fcntl.LOCK_EX, 1, int(sys.argv[2]))
print(flush=True)
input()
try:
    fcntl.lockf(file, fcntl.LOCK_EX, 1, 1 - int(sys.argv[2]))
except OSError as error:
    sys.exit(error.errno)
"""


def test_of_two_programs_that_wait_for_each_other_one_is_told(folders):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    one, other = (
        subprocess.Popen([sys.executable, "-c", CROSSED, folders[0] / "n", n], **pipes) for n in "01"
    )
    with one, other:
        assert one.stdout.readline() == other.stdout.readline() == b"\n"
        one.stdin.write(b"\n"), other.stdin.write(b"\n")
        assert {one.wait(30), other.wait(30)} == {0, errno.EDEADLK}


def test_without_the_option_locks_are_local_and_free(new_mount, place):
    place.put("lock", b"")
    one, other = new_mount(), new_mount()
    before = one.status()["requests"]
    with holding(one / "lock"):
        run("flock", "--nonblock", other / "lock", "true")
    assert one.status()["requests"] == before
