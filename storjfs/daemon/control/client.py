"""The commands' side of the control socket."""

import json
import os
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from storjfs.daemon.control.protocol import (
    PROTOCOL_VERSION,
    Message,
    SocketName,
    digest,
    encode,
    peer_of,
)
from storjfs.daemon.control.sockets import reach, reachable
from storjfs.daemon.mount_table import MountEntry, is_dead, locate, read_mounts
from storjfs.messages.failure import Failure

MAX_MESSAGE_SIZE = 16 << 20
SILENCE_SECONDS = 30  # a working daemon reports progress far more often


class Daemon:
    """A connection to a running daemon."""

    def __init__(self, name: SocketName, owner: int | None) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._lines = self._socket.makefile("rb")
        try:
            self._socket.settimeout(SILENCE_SECONDS)
            reach(self._socket, name, owner)
            self.pid, uid = peer_of(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            if uid != owner:
                raise ConnectionRefusedError
            greeting = self._receive()
            if greeting.get("protocol") != PROTOCOL_VERSION:
                raise Failure("another version of storjfs made this mount; end it with `fusermount3 -u DIR`")
        except BaseException:
            self.close()
            raise
        self.mountpoint: str = greeting["mountpoint"]
        self.mounted: bool = greeting["mounted"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def call(
        self,
        command: str,
        *,
        on_progress: Callable[[Message], None] | None = None,
        on_item: Callable[[Any], None] | None = None,
        if_stopped: str = "mount it again to send what is pending",
        **arguments: object,
    ) -> Any:
        try:
            self._socket.sendall(encode({"command": command, "arguments": arguments}))
            while "result" not in (message := self._receive()):
                if "error" in message:
                    raise Failure(message["error"])
                if on_progress and "progress" in message:
                    on_progress(message["progress"])
                if on_item and "item" in message:
                    on_item(message["item"])
        except ConnectionError:
            raise Failure(f"the daemon of {self.mountpoint} stopped; {if_stopped}") from None
        return message["result"]

    def _receive(self) -> Message:
        try:
            line = self._lines.readline(MAX_MESSAGE_SIZE)
        except TimeoutError:
            raise Failure(f"the daemon (pid {self.pid}) has not answered for {SILENCE_SECONDS} s") from None
        if len(line) == MAX_MESSAGE_SIZE:
            raise Failure("the daemon's answer is too large")
        if not line.endswith(b"\n"):
            raise ConnectionResetError
        message: Message = json.loads(line)
        return message


def daemon_of(mount: MountEntry) -> Daemon | None:
    if os.geteuid() not in (0, mount.owner):
        raise Failure(f"user {mount.owner} mounted {mount.mountpoint}; run this command as that user")
    # The kernel reuses a device number at once, while the daemon that had it may still be draining.
    names = reachable(lambda name: name.device == mount.device, mount.owner)
    for name in sorted(names, key=lambda name: name.mountpoint_digest != digest(mount.mountpoint)):
        with suppress(ConnectionError):
            daemon = Daemon(name, mount.owner)
            if daemon.mounted:
                return daemon
            daemon.close()
    return None


def daemon_draining(mountpoint: str) -> Daemon | None:
    return _first_of(reachable(lambda name: name.mountpoint_digest == digest(mountpoint)))


def daemon_holding(state_dir: str) -> Daemon | None:
    return _first_of(reachable(lambda name: name.state_digest == digest(state_dir)))


def draining(state_dirs: Iterable[str]) -> list[SocketName]:
    """Of daemons that hold one of these state folders though their mounts are gone."""
    mounted = {(mount.device, digest(path)) for path, mount in read_mounts().items()}
    wanted = set(map(digest, state_dirs))
    return reachable(
        lambda name: name.state_digest in wanted and (name.device, name.mountpoint_digest) not in mounted
    )


def _first_of(names: Iterable[SocketName]) -> Daemon | None:
    for name in names:
        with suppress(ConnectionError):
            return Daemon(name, os.geteuid())
    return None


def connect(path: str | Path, *, or_draining: bool = False) -> tuple[Daemon, str]:
    """The daemon of the mount that holds `path`, and the path within that mount."""
    absolute, mount = locate(path)
    if mount is None:
        if or_draining and (daemon := daemon_draining(absolute)):
            return daemon, ""
        raise _not_mounted(absolute)
    if daemon := daemon_of(mount):
        return daemon, mount.path_inside(absolute)
    if is_dead(mount):
        raise Failure(
            f"the daemon of {mount.mountpoint} has died; "
            "mount it again to send what was pending, or see `storjfs rescue`"
        )
    raise out_of_reach(mount)


def out_of_reach(mount: MountEntry) -> Failure:
    return Failure(
        f"the daemon of {mount.mountpoint} is out of reach; "
        "run this in the container that mounted it, with the same HOME and XDG_STATE_HOME"
    )


def _not_mounted(absolute: str) -> Failure:
    from storjfs.daemon.left_behind import left_at

    if left := left_at(absolute):
        return Failure(f"{absolute} is not in a storjfs mount now, and there is work {left}")
    return Failure(f"{absolute} is not in a storjfs mount; `storjfs status` lists the mounts")
