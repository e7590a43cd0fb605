"""The kernel's list of mounts. Nothing here but `is_dead` sends a request to a storjfs mount."""

import errno
import os
import re
import shutil
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from storjfs.messages.failure import Failure

FILESYSTEM_TYPE = "fuse.storjfs"
_MAX_SYMLINKS = 40


@dataclass(frozen=True)
class MountEntry:
    mountpoint: str
    root: str  # the folder of the filesystem that shows here: "/", except for a bind mount
    device: str
    filesystem_type: str
    source: str
    owner: int | None  # the user who mounted a FUSE filesystem

    @property
    def is_ours(self) -> bool:
        return self.filesystem_type == FILESYSTEM_TYPE

    def path_inside(self, absolute: str) -> str:
        """With no leading slash; the root is empty. Read as UTF-8, since the daemon's locale may differ."""
        parts = PurePosixPath(self.root, os.path.relpath(absolute, self.mountpoint)).parts[1:]
        return os.fsencode("/".join(parts)).decode("utf-8", "surrogateescape")


def read_mounts() -> dict[str, MountEntry]:
    """The topmost mount of each mountpoint."""
    mounts = {}
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = [_unescaped(field) for field in line.split(b" ")]
        kind, source, options = fields[fields.index("-", 6) + 1 :][:3]
        owner = re.search(r"\buser_id=([0-9]+)", options)
        mounts[fields[4]] = MountEntry(fields[4], fields[3], fields[2], kind, source, owner and int(owner[1]))
    return mounts


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))


def locate(path: str | Path) -> tuple[str, MountEntry | None]:
    """The absolute path, and the storjfs mount that holds it. Follows no symlink inside such a mount."""
    mounts = read_mounts()
    start = os.fspath(path) if os.path.isabs(path) else os.path.join(os.getcwd(), path)
    ahead, current, links = start.split("/")[::-1], "/", 0
    while ahead:
        current = os.path.normpath(os.path.join(current, ahead.pop()))
        if _holder(mounts, current) is None and os.path.islink(current):
            if (links := links + 1) > _MAX_SYMLINKS:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)
            target = os.readlink(current)
            ahead += target.split("/")[::-1]
            current = "/" if target.startswith("/") else os.path.dirname(current)
    return current, _holder(mounts, current)


def _holder(mounts: dict[str, MountEntry], path: str) -> MountEntry | None:
    while path not in mounts and path != "/":
        path = os.path.dirname(path)
    return mounts[path] if path in mounts and mounts[path].is_ours else None


def is_inside(path: str | Path, folder: str | Path) -> bool:
    return Path(locate(path)[0]).is_relative_to(locate(folder)[0])


def check_outside(mountpoint: str, path: str | Path, what: str) -> None:
    """A daemon that waits for its own mount can hang for good, even after kill -9."""
    if is_inside(path, mountpoint):
        raise Failure(f"{what} {path} lies inside the mount {mountpoint}; it must be outside")


def is_dead(mount: MountEntry) -> bool:
    """Whether the daemon is gone. Unlike stat, statfs is never answered from the kernel's cache."""
    try:
        os.statvfs(mount.mountpoint)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def fusermount() -> str:
    if program := shutil.which("fusermount3") or shutil.which("fusermount3", path=os.defpath):
        return program
    raise Failure("fusermount3 is missing; install the fuse3 package")


def detach(mountpoint: str, *, lazy: bool = False) -> None:
    command = [fusermount(), "-uz" if lazy else "-u", "--", mountpoint]
    result = subprocess.run(command, capture_output=True, env={**os.environ, "LC_ALL": "C"})
    if result.returncode == 0 or mountpoint not in read_mounts():
        return
    reason = os.fsdecode(result.stderr).strip()
    if reason.endswith("busy"):
        users = ", ".join(_users_of(mountpoint)[:5]) or "some program"
        raise Failure(f"{mountpoint} is in use by {users}; close its files and leave its folders, then retry")
    raise Failure(f"cannot unmount {mountpoint}: {reason}")


def _users_of(mountpoint: str) -> list[str]:
    users = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # another user's, or gone
            links = [process / "cwd", *(process / "fd").iterdir()]
            if process.name != str(os.getpid()) and any(_points_into(link, mountpoint) for link in links):
                users.append(f"{os.fsdecode((process / 'comm').read_bytes().strip())} (pid {process.name})")
    return users


def _points_into(link: Path, folder: str) -> bool:
    try:
        return link.readlink().is_relative_to(folder)
    except OSError:
        return False
