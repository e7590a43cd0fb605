"""What must hold on this machine before a mount is tried."""

import os
import re
import stat
from pathlib import Path

from storjfs.cli.display import note
from storjfs.daemon import mount_table
from storjfs.daemon.control.client import daemon_of
from storjfs.messages.failure import Failure

FUSE_DEVICE = "/dev/fuse"


def check_fuse() -> None:
    try:
        os.close(os.open(FUSE_DEVICE, os.O_RDWR))
    except PermissionError:
        raise Failure(
            f"you may not open {FUSE_DEVICE}; have root run `chmod 666 {FUSE_DEVICE}`, its usual mode"
        ) from None
    except OSError:
        raise Failure(
            f"{FUSE_DEVICE} is missing; run `sudo modprobe fuse`, or start the container with "
            f"--device {FUSE_DEVICE} --cap-add SYS_ADMIN"
        ) from None
    mount_table.fusermount()


def check_allow_other() -> None:
    if os.geteuid() == 0:
        return
    try:
        settings = Path("/etc/fuse.conf").read_bytes()
    except OSError:
        return  # fusermount3 can read it, and will say
    if not re.search(rb"^\s*user_allow_other\s*$", settings, re.MULTILINE):
        raise Failure("--allow-other needs the line user_allow_other in /etc/fuse.conf; have root add it")


def claim_mountpoint(path: str) -> str:
    """The absolute path of an empty folder that is free to mount on. Clears a dead mount of ours."""
    mountpoint, mount = mount_table.locate(path)
    if mount and mount.mountpoint == mountpoint:
        if daemon := daemon_of(mount):
            daemon.close()
        if daemon or not mount_table.is_dead(mount):
            raise Failure(
                f"{mountpoint} is in use: {mount.source} is mounted there; `storjfs unmount` it first"
            )
        mount_table.detach(mountpoint, lazy=True)
        note(f"Cleared the mount that a dead daemon left at {mountpoint}.")
        return claim_mountpoint(mountpoint)
    other = mount_table.read_mounts().get(mountpoint)
    if other and other.filesystem_type.startswith("fuse"):
        raise Failure(f"{mountpoint} is in use: {other.source} is mounted there; unmount it first")
    try:
        is_folder = stat.S_ISDIR(os.stat(mountpoint).st_mode)
    except FileNotFoundError:
        raise Failure(f"the mountpoint {mountpoint} does not exist; create it with mkdir") from None
    if not is_folder:
        raise Failure(f"the mountpoint {mountpoint} is not a folder")
    if not os.access(mountpoint, os.W_OK):
        raise Failure(f"you may not write to {mountpoint}; mount on a folder of your own")
    with os.scandir(mountpoint) as entries:
        if next(entries, None):
            raise Failure(f"{mountpoint} is not empty, and a mount would hide its files; use an empty folder")
    return mountpoint
