"""A person with a home folder of their own, who types storjfs commands."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import pytest

from storjfs.crypto.grant import Grant
from storjfs.crypto.paths import KeyStore
from storjfs.daemon.control.client import connect
from storjfs.daemon.mount_table import read_mounts

BIN = Path(sys.executable).parent
CHECKOUT = Path(__file__).parents[2]
STORJFS = [sys.executable, "-m", "storjfs"]
SECONDS = 90
_AT_HOME_ONLY = """
import os
from storjfs.cli import main, status
ours = {path: mount for path, mount in status.read_mounts().items() if path.startswith(os.getcwd() + "/")}
status.read_mounts = lambda: ours
main.main()
"""

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change users and mount namespaces")


def eventually(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def is_mounted(folder: Path) -> bool:
    return str(folder) in read_mounts()


def is_running(pid: int) -> bool:
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def sole_error(result: subprocess.CompletedProcess) -> str:
    """The message of a failed command, which must be all that it printed."""
    assert result.returncode != 0, result.stdout
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    return line


def under_another_passphrase(grant: str) -> str:
    right = Grant.parse(grant)
    return Grant(right.satellite_address, right.api_key, KeyStore(os.urandom(32))).serialize()


def ask(folder: Path, command: str, **arguments):
    """On the control socket, as a file manager does. Returns the result, or else the items."""
    items = []
    with connect(folder)[0] as daemon:
        return daemon.call(command, on_item=items.append, **arguments) or items


class User:
    def __init__(self, home: Path) -> None:
        home.mkdir(exist_ok=True)
        self.home = home
        self.config = home / ".config/storjfs"
        ours = ("XDG_", "STORJFS_", "UPLINK_", "RCLONE_", "NOTIFY_SOCKET")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        self.env.update(HOME=str(home), TZ="UTC")
        self._children: list[subprocess.Popen] = []

    def call(self, command: list, *, env: dict | None = None, **how) -> subprocess.CompletedProcess:
        how = {"cwd": self.home, "input": "", "timeout": SECONDS, "start_new_session": True, **how}
        return subprocess.run(command, env=self.env | (env or {}), capture_output=True, text=True, **how)

    def attempt(self, *arguments, **how) -> subprocess.CompletedProcess:
        return self.call([*STORJFS, *arguments], **how)

    def run(self, *arguments, **how) -> str:
        result = self.attempt(*arguments, **how)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def refusal(self, *arguments, **how) -> str:
        return sole_error(self.attempt(*arguments, **how))

    def start(self, *arguments, env: dict | None = None, **how) -> subprocess.Popen:
        how = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **how}
        command = [*STORJFS, *arguments]
        self._children.append(subprocess.Popen(command, env=self.env | (env or {}), text=True, **how))
        return self._children[-1]

    def folder(self, name: str = "mnt") -> Path:
        with suppress(FileExistsError):
            os.mkdir(self.home / name)
        return self.home / name

    def file(self, name: str | Path, content: str | bytes) -> Path:
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def mount(self, location: str, *options, at: str = "mnt", **how) -> Path:
        self.run("mount", location, self.folder(at), *options, **how)
        return self.home / at

    def status(self, path: Path) -> dict:
        return json.loads(self.run("status", path, "--json"))

    def overview(self, *options) -> subprocess.CompletedProcess:
        """`status` with no path. Other tests have mounts too, so it is shown only those in this home."""
        return self.call([sys.executable, "-c", _AT_HOME_ONLY, "status", *options])

    def kill_daemon(self, folder: Path) -> None:
        os.kill(pid := self.status(folder)["pid"], signal.SIGKILL)
        eventually(lambda: not is_running(pid))

    def rclone(self, grant: str, *arguments) -> subprocess.CompletedProcess:
        remote = {"RCLONE_CONFIG_SJ_TYPE": "storj", "RCLONE_CONFIG_SJ_ACCESS_GRANT": grant}
        return self.call(
            [BIN / "rclone", "-q", "--retries=1", "--low-level-retries=1", *arguments], env=remote
        )

    def leave(self) -> None:
        """End whatever this user left mounted or running."""
        for mountpoint in reversed(read_mounts()):
            if Path(mountpoint).is_relative_to(self.home):
                if answer := self.attempt("status", mountpoint, "--json").stdout:
                    os.kill(json.loads(answer)["pid"], signal.SIGKILL)
                subprocess.run(["fusermount3", "-uz", mountpoint], timeout=SECONDS)
        for child in self._children:
            with child:
                child.kill()
