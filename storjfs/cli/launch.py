"""Running the daemon, in this process or as one of its own, and passing on what it says while it starts."""

import dataclasses
import json
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from typing import TextIO

from storjfs.cli.display import note, say
from storjfs.daemon import logs
from storjfs.daemon.plan import MountPlan
from storjfs.messages.failure import Failure, explained
from storjfs.settings.folders import log_file


def in_foreground(plan: MountPlan) -> int:
    from storjfs.daemon import lifecycle

    def ready(line: str) -> None:
        say(line)
        logs.log_problems_to_stderr()
        _tell_systemd(b"READY=1")

    return lifecycle.run(plan, note, ready)


def in_background(plan: MountPlan) -> None:
    """Return once the mount answers. A fork would keep our command line, which may hold the grant."""
    command = [sys.executable, "-P", "-m", __name__, plan.mountpoint]  # the mountpoint is there for `ps`
    with tempfile.TemporaryFile() as last_words:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=last_words, start_new_session=True
        )
        assert process.stdin and process.stdout
        try:
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(json.dumps(dataclasses.asdict(plan)).encode())
            for kind, text in map(json.loads, process.stdout):
                if kind == "ready":
                    return say(text)
                if kind == "error":
                    process.wait()
                    raise Failure(text)
                note(text)
        except KeyboardInterrupt:
            process.terminate()
            raise
        process.wait()
        last_words.seek(0)
        reason = last_words.read().decode(errors="replace").strip().rpartition("\n")[2]
    raise Failure(f"the daemon died ({reason or process.returncode}); see {log_file(plan.mountpoint)}")


def _tell_systemd(state: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
            notify.sendto(state, "\0" + address[1:] if address.startswith("@") else address)


def _silence(*descriptors: int) -> None:
    with open(os.devnull, "r+b") as nowhere:
        for descriptor in descriptors:
            os.dup2(nowhere.fileno(), descriptor)


def _be_the_daemon(plan: MountPlan, launcher: TextIO) -> int:
    from storjfs.daemon import lifecycle

    def tell(kind: str, text: str) -> None:
        with suppress(OSError):  # the launcher has left
            os.write(launcher.fileno(), json.dumps([kind, text]).encode() + b"\n")

    def ready(line: str) -> None:
        _silence(2)
        tell("ready", line)

    _silence(0, 1)
    try:
        with explained():
            return lifecycle.run(plan, lambda line: tell("note", line), ready)
    except Failure as failure:
        tell("error", failure.message)
        return 1


if __name__ == "__main__":
    with open(os.dup(1), "w") as pipe:
        sys.exit(_be_the_daemon(MountPlan(**json.load(sys.stdin)), pipe))
