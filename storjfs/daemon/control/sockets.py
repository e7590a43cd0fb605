"""Where daemons listen, and how commands find them.

Each daemon has two sockets of one name. The abstract one is found whatever the environment, but only within
its network namespace. The other is a file beside the state folders, which a command in another network
namespace can reach. An abstract socket has no permissions, so both ends check the other's user ID, and the
name ends in random digits so that nobody can take it first.
"""

import atexit
import logging
import os
import pwd
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from storjfs.daemon.control.protocol import SocketName, listening
from storjfs.settings.folders import sockets_folder

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(r"([0-9:]+)-(\w+)-(\w+)-(\w+)")


def reachable(is_wanted: Callable[[SocketName], bool], owner: int | None = None) -> list[SocketName]:
    """Those in this network namespace, and those of this user, or of `owner`, in any other."""
    names = list(filter(is_wanted, listening()))
    for folder in _folders(owner):
        others = [name for name in _names_in(folder) if name not in names and is_wanted(name)]
        names += [name for name in others if _is_live(folder, name)]
    return names


def reach(connection: socket.socket, name: SocketName, owner: int | None) -> None:
    """Raises ConnectionError if nobody listens."""
    with suppress(ConnectionError):
        return connection.connect(name.address)
    for folder in _folders(owner):
        with suppress(OSError), _short_path(folder, name.file_name) as path:
            return connection.connect(path)
    raise ConnectionRefusedError


def listen(name: SocketName) -> list[socket.socket]:
    """The sockets last until the process ends, even if these are closed."""
    listeners = [_listener(name.address)]
    try:
        listeners.append(_listen_in(sockets_folder(), name))
    except OSError as error:
        log.warning("commands in other network namespaces cannot reach this mount: %s", error.strerror)
    for listener in listeners:
        os.dup(listener.fileno())  # a new mount waits on the name until the state folder is free
    return listeners


def _listen_in(folder: Path, name: SocketName) -> socket.socket:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for other in _names_in(folder):
        if not _is_live(folder, other):
            (folder / other.file_name).unlink(missing_ok=True)
    draft = f".{name.nonce}"  # until it listens, another daemon would take it for a dead one's
    with _short_path(folder, draft) as path:
        listener = _listener(path)
    atexit.register(_remove, (folder / draft).rename(folder / name.file_name))
    return listener


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _listener(address: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(address)
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener


def _folders(owner: int | None) -> list[Path]:
    """A system service may lack the user's environment, so also where the user's home would have it."""
    folders = [sockets_folder()]
    with suppress(KeyError):
        folders.append(sockets_folder(Path(pwd.getpwuid(os.geteuid() if owner is None else owner).pw_dir)))
    return list(dict.fromkeys(folders))


def _names_in(folder: Path) -> list[SocketName]:
    try:
        matches = [_FILE_NAME.fullmatch(entry) for entry in os.listdir(folder)]
    except OSError:
        return []
    return [SocketName(*match.groups()) for match in matches if match]


def _is_live(folder: Path, name: SocketName) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            with _short_path(folder, name.file_name) as path:
                probe.connect(path)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # its queue is full
    return True


@contextmanager
def _short_path(folder: Path, name: str) -> Iterator[str]:
    """A socket's path may have only 107 bytes."""
    descriptor = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)
