"""The embedded store: a server in a child process, shared by every mount and command that uses its folder.

Three locks in the folder's private `run/` keep order, and the kernel drops each when its holder dies:
every user shares `users`, and the server ends once it can have that one alone; the server holds `ready` while
it answers; and whoever looks for the server, or starts it, holds `start`.
"""

import contextlib
import fcntl
import logging
import os
import select
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import click

log = logging.getLogger(__name__)

_START_SECONDS = 60
_BUSY_SECONDS = 3
_WATCH_SECONDS = 1
_MAX_LOG_SIZE = 1024 * 1024
READY, BUSY, FAILED = "+", "?", "!"  # how the child's one line of output starts


@contextlib.contextmanager
def embedded_store(data_dir: str | Path, *, even_if_down: bool = False) -> Iterator[str]:
    """Start or join the store and give its access grant. If it dies meanwhile, it is started again.

    Raises click.ClickException if it cannot be started, unless the grant alone will do.
    """
    store = Store(Path(data_dir).absolute())
    with contextlib.ExitStack() as stack:
        try:
            store.make_folders()
            stack.callback(store.reap)
            stack.enter_context(store.locked("users", fcntl.LOCK_SH))
            with contextlib.suppress(*[click.ClickException] * even_if_down):
                store.ensure_running()
            grant = (store.data / "access.grant").read_text().strip()
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise click.ClickException(f"cannot keep the local store in {store.data}: {reason}") from None
        leaving = threading.Event()
        watcher = threading.Thread(target=store.watch, args=(leaving,), name="embedded store", daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(leaving.set)
        yield grant


class Store:
    def __init__(self, data: Path) -> None:
        self.data = data
        self.run = data / "run"
        self._child: subprocess.Popen[bytes] | None = None

    def make_folders(self) -> None:
        self.data.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.run.mkdir(mode=0o700, exist_ok=True)
        if self.run.lstat().st_uid != os.geteuid():
            raise click.ClickException(f"the local store in {self.data} belongs to another user")
        self.run.chmod(0o700)

    def open_lock(self, name: str) -> int:
        return os.open(self.run / name, os.O_RDWR | os.O_CREAT, 0o600)

    @contextlib.contextmanager
    def locked(self, name: str, mode: int) -> Iterator[None]:
        lock, deadline = self.open_lock(name), time.monotonic() + _START_SECONDS
        try:
            while not _try_lock(lock, mode):
                if time.monotonic() > deadline:
                    raise click.ClickException(
                        f"the local store is stuck: end the process whose ID is in {self.data}/lock"
                    )
                time.sleep(0.02)
            yield
        finally:
            os.close(lock)

    def is_running(self) -> bool:
        lock = self.open_lock("ready")
        try:
            return not _try_lock(lock, fcntl.LOCK_SH)
        finally:
            os.close(lock)

    def ensure_running(self) -> None:
        with self.locked("start", fcntl.LOCK_EX):
            deadline = time.monotonic() + _BUSY_SECONDS
            while not self.is_running():
                outcome = self._start()
                # A server whose starter was killed may hold the folder and not be ready yet.
                if outcome[0] == FAILED or (outcome[0] == BUSY and time.monotonic() > deadline):
                    raise click.ClickException(f"cannot start the local store: {outcome[1:]}")

    def _start(self) -> str:
        self.reap()
        log_path = self.data / "server.log"
        too_long = log_path.exists() and log_path.stat().st_size > _MAX_LOG_SIZE
        with open(log_path, "wb" if too_long else "ab") as log_file:
            child = self._child = subprocess.Popen(
                [sys.executable, "-m", "storjfs.cli.embedded", self.data],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log_file,
                cwd=Path(__file__).parents[3],  # finds this same storjfs, and keeps no mount busy
                env={name: value for name, value in os.environ.items() if not name.startswith("STORJFS_")},
                start_new_session=True,
            )
        assert child.stdout is not None
        with child.stdout:
            waiting = select.poll()
            waiting.register(child.stdout, select.POLLIN)
            if not waiting.poll(_START_SECONDS * 1000):
                child.kill()
                return f"{FAILED}it did not answer in {_START_SECONDS} seconds; see {log_path}"
            line = child.stdout.readline(8192).decode(errors="replace").strip()
        return line if line.startswith((READY, BUSY, FAILED)) else f"{FAILED}it crashed; see {log_path}"

    def watch(self, leaving: threading.Event) -> None:
        pause = _WATCH_SECONDS
        while not leaving.wait(pause):
            try:
                if not self.is_running():
                    log.warning("the local store has stopped; starting it again")
                    self.ensure_running()
                pause = _WATCH_SECONDS
            except (click.ClickException, OSError) as error:
                log.error("%s", error)
                pause = min(2 * pause, 60)

    def reap(self) -> None:
        """The child may go on serving others, so wait for it in the background."""
        child, self._child = self._child, None
        if child is not None and child.poll() is None:
            threading.Thread(target=child.wait, daemon=True).start()


def _try_lock(lock: int, mode: int) -> bool:
    try:
        fcntl.flock(lock, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
