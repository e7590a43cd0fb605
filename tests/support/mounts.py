"""Real mounts, through the real command line."""

import contextlib
import json
import os
import random
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SEGMENT = 1 << 20
TIMEOUT = 200


def eventually(condition, seconds=60):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def run(*command, **options):
    """Standard output of a command that must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, timeout=TIMEOUT, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout.decode(errors="replace")


def patched(code):
    """A `Mount` wrapper that runs some Python in the daemon first."""
    return [sys.executable, "-c", f"{code}\nimport sys, storjfs.cli.main as m\ndel sys.argv[1:4]\nm.main()"]


class Mount:
    """`mount / "name"` is a path in it. Options are those of `storjfs mount`, as keywords."""

    def __init__(self, place, folder, *, wrapper=(), **options):
        self.place = place
        self.folder = Path(folder)
        self.path = self.folder / "mnt"
        self.path.mkdir(parents=True)
        self.wrapper = list(wrapper)  # a command that runs the daemon
        self.options = {"state_dir": self.folder / "state", "segment_size": SEGMENT, **options}
        self.said = ""  # by the latest `start`
        self._process = None
        self._fresh = 0

    def __truediv__(self, name):
        return self.path / name

    @property
    def state_dir(self):
        return self.options["state_dir"]

    @property
    def pid(self):
        return self._process.pid

    @property
    def env(self):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "STORJFS_"))}
        return {**inherited, "HOME": str(self.folder / "home"), **self.place.env}

    @property
    def log(self):
        return "".join(path.read_text() for path in (self.folder / "home").rglob("*.log"))

    def command(self, *args):
        return subprocess.run(
            [sys.executable, "-m", "storjfs", *map(str, args)],
            env=self.env,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )

    def mount_arguments(self):
        flags = [
            f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
            for name, value in self.options.items()
            if value is not None
        ]
        return ["mount", self.place.location, str(self.path), *flags]

    def spawn(self):
        with (self.folder / "stderr").open("w") as stderr:
            self._process = subprocess.Popen(
                [*self.wrapper, sys.executable, "-m", "storjfs", *self.mount_arguments(), "--foreground"],
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=stderr,
            )

    def start(self, **options):
        self.options.update(options)
        self.spawn()
        answered = select.select([self._process.stdout], [], [], TIMEOUT)[0]
        line = self._process.stdout.readline() if answered else b""
        self.said = (self.folder / "stderr").read_text()
        assert line.startswith(b"Mounted"), self.said
        return self

    def status(self):
        done = self.command("status", self.path, "--json")
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def succeed(self, *args):
        done = self.command(*args)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def sync(self):
        self.succeed("sync", self.path)

    def refresh(self, name=""):
        self.succeed("refresh", self.path / name)

    def unmount(self):
        self.succeed("unmount", self.path)
        self.wait()

    def wait(self):
        """The daemon's exit status."""
        self._process.stdout.close()
        return self._process.wait(TIMEOUT)

    def remount_afresh(self, **options):
        """Unmount, and mount with an empty state folder."""
        self.unmount()
        self._fresh += 1
        return self.start(state_dir=self.folder / f"state-{self._fresh}", **options)

    def kill(self, number=signal.SIGKILL):
        """After kill -9 the dead mountpoint is left for the next `start` to clear."""
        self._process.send_signal(number)
        return self.wait()

    def crash(self):
        self.kill()
        return self.start()

    def peak_memory(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def close(self):
        if self._process:
            self._process.kill()
            # Forcing also frees any program, or thread of the daemon, that still waits on the mount.
            for command in (["umount", "--force", "--lazy"], ["fusermount3", "-uz"]):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    subprocess.run([*command, self.path], capture_output=True, timeout=20)
            self.wait()


def errno_of(action, *args):
    with pytest.raises(OSError) as caught:
        action(*args)
    return caught.value.errno


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def tree_of(root):
    """The content of every file, by relative path."""
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def close_dead(file):
    """Close a file whose mount has died."""
    with contextlib.suppress(OSError):
        file.close()


def hand_over(file):
    """Make the kernel pass a file's pages on, with no close or fsync that would acknowledge them."""
    os.close(os.open(file.name, os.O_RDONLY))
