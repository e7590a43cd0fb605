"""Programs that wait for the network, and the signals that they get meanwhile."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from storjfs.daemon.control.client import connect
from tests.support.mounts import eventually, noise, patched

SECONDS = 20  # for what should take an instant, and would otherwise take the mount's timeout of an hour
CONTENT = noise(5000)
PYTHON = [sys.executable, "-S", "-c"]


@contextlib.contextmanager
def silent(network):
    network.freeze_satellite()
    try:
        yield
    finally:
        network.thaw_satellite()


def wait_until_stuck(*programs):
    def progress():
        states = [
            Path(f"/proc/{program.pid}/stat").read_text().rpartition(")")[2].split() for program in programs
        ]
        assert all(state[0] != "Z" for state in states), "it did not wait"
        return all(state[0] in "SD" for state in states) and states

    def stands_still():
        before = progress()
        time.sleep(0.1)
        return before and progress() == before

    eventually(stands_still)


@pytest.fixture(scope="module")
def mount(account):
    """Each test has folders of its own, which no other makes the mount list."""
    keys = ["crowded/f", "unlisted/f", "doomed/f", "signalled/a", "signalled/b"]
    return account.mount(dict.fromkeys(keys, b"") | {"file": CONTENT, "long": bytes(2 << 20)})


def test_k1_withdrawn_requests_never_freeze_the_daemon(new_mount):
    mount, chance = new_mount(), random.Random(1)
    daemon, _ = connect(mount.path)
    with daemon, ThreadPoolExecutor(1) as asking:
        for _ in range(800):
            with subprocess.Popen(["stat", "-f", *[mount.path] * 200], stdout=subprocess.PIPE) as stat:
                time.sleep(chance.uniform(0.001, 0.003))
                stat.send_signal(signal.SIGINT)
            try:
                asking.submit(daemon.call, "status").result(SECONDS)
            except TimeoutError:
                os.statvfs(mount.path)  # frees the thread that asked
                raise


def test_k2_reads_that_wait_hold_up_no_save(account, mount):
    with silent(account.network):
        readers = [account.start("od", "-N1", f"-j{n * 100_000}", mount / "long") for n in range(20)]
        wait_until_stuck(*readers)
        account.run("sh", "-c", 'printf hello > "$0"', mount / "note")
        assert account.run("cat", mount / "note") == "hello"
        assert all(reader.poll() is None for reader in readers)
    assert {reader.wait(SECONDS) for reader in readers} == {0}


def test_hundreds_of_calls_that_wait_hold_up_no_other(account, mount):
    crowd = (
        "import os, sys, threading\n"
        "for n in range(300): threading.Thread(target=os.path.exists, args=[f'{sys.argv[1]}/{n}']).start()\n"
        "print(flush=True)"
    )
    with silent(account.network):
        program = account.start(*PYTHON, crowd, mount / "crowded")
        program.stdout.readline()
        wait_until_stuck(program)
        account.run("stat", "-f", mount.path)
        program.kill()
        assert program.wait(SECONDS) == -signal.SIGKILL


def test_k3_a_program_that_waits_for_names_or_bytes_can_be_ended(account, mount):
    commands = [
        ["ls", mount / "unlisted"],
        ["cat", mount / "file"],
        ["mkdir", mount / "unlisted/never"],
        ["rmdir", mount / "doomed"],
        # Python handles SIGINT, so it has to get an answer.
        [*PYTHON, "import os, sys; os.listdir(sys.argv[1])", mount / "unlisted"],
        [*PYTHON, "import sys; open(sys.argv[1], 'rb').read()", mount / "file"],
    ]
    with silent(account.network):
        for number in (signal.SIGINT, signal.SIGKILL):
            for command in commands:
                wait_until_stuck(program := account.start(*command))
                program.send_signal(number)
                assert program.wait(SECONDS) == -number, command
    assert account.run("ls", mount / "unlisted", mount / "doomed").split()[1::2] == ["f", "f"]
    (account.home / "expected").write_bytes(CONTENT)
    account.run("cmp", mount / "file", account.home / "expected")


def test_k3_a_write_through_close_can_be_ended_and_loses_nothing(account):
    mount = account.mount({}, write_through=True)
    write = "import os, sys; f = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT); os.write(f, b'kept'); "
    cases = {
        "interrupted": ("os.close(f)", signal.SIGINT),
        "terminated": ("os.close(f)", signal.SIGTERM),
        "killed in fsync": ("os.fsync(f)", signal.SIGKILL),
        "killed before its close": ("input()", signal.SIGKILL),
    }
    with silent(account.network):
        for name, (then, number) in cases.items():
            program = account.start(*PYTHON, f"{write} print(flush=True); {then}", mount / name)
            program.stdout.readline()
            wait_until_stuck(program)
            program.send_signal(number)
            assert program.wait(SECONDS) != 0, name
    eventually(lambda: mount.place.contents() == dict.fromkeys(cases, b"kept"))


HARMLESS = (signal.SIGALRM, signal.SIGCHLD, signal.SIGURG, signal.SIGHUP, signal.SIGUSR1, signal.SIGWINCH)
# Through ctypes, since Python would hide an EINTR by calling again.
HANDLES_SIGNALS = f"""
import ctypes, signal, sys
for number in {list(map(int, HARMLESS))}:
    signal.signal(number, lambda *_: None)
signal.signal(signal.SIGINT, signal.SIG_IGN)
print(flush=True)
print(ctypes.CDLL(None).access(sys.argv[1].encode(), 0))
"""


def test_harmless_signals_interrupt_nothing_and_do_not_shield_from_others(account, mount):
    with silent(account.network):
        patient, doomed = (
            account.start(*PYTHON, HANDLES_SIGNALS, mount / f"signalled/{name}") for name in "ab"
        )
        for program in (patient, doomed):
            program.stdout.readline()
            wait_until_stuck(program)
            for number in (*HARMLESS, signal.SIGINT):
                program.send_signal(number)
        time.sleep(0.7)
        doomed.terminate()
        assert doomed.wait(SECONDS) == -signal.SIGTERM
        assert patient.poll() is None
    assert patient.communicate(timeout=SECONDS)[0] == "0\n"


# The folder `d` of the test below is the first inode after the root.
KEEPS_INVALIDATING = patched("""
import trio
from storjfs.fs.inodes import Inodes, Outdated
async def send_invalidations(self, invalidate):
    while True:
        await invalidate([Outdated(max(self._nodes), b"f")])
        await trio.sleep(0.05)
Inodes.send_invalidations = send_invalidations
""")


def test_the_daemon_ends_while_an_invalidation_waits_for_a_call(new_mount, place):
    place.put("d/f", b"")
    mount = new_mount(timeout=2 * SECONDS, wrapper=KEEPS_INVALIDATING)

    def blocked_threads():
        threads = Path(f"/proc/{mount.pid}/task").iterdir()
        return {thread for thread in threads if "State:\tD" in (thread / "status").read_text()}

    def invalidation_waits():
        blocked = blocked_threads()
        time.sleep(0.2)
        return blocked & blocked_threads()

    with silent(place.network):
        program = subprocess.Popen(["ls", mount / "d"], stderr=subprocess.DEVNULL)
        eventually(invalidation_waits)
        os.kill(mount.pid, signal.SIGTERM)
        assert program.wait(SECONDS) != 0
    assert mount.wait() == 0
