"""`storjfs unmount`."""

import os
import select
from collections.abc import Iterator
from contextlib import contextmanager

import click

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.cli.drain import drain, drained, not_drained, paths_being_written, warn
from storjfs.cli.options import ANY_PATH
from storjfs.daemon import mount_table
from storjfs.daemon.control.client import Daemon, connect, daemon_of
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.dirty_pages import hand_over
from storjfs.messages.failure import Failure

EXIT_SECONDS = 60


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
def unmount(path: str) -> None:
    """Send every change, then unmount.

    What cannot be sent now stays in the state folder for the next mount or `storjfs rescue`,
    and the exit status is 1.
    """
    absolute, mount = mount_table.locate(path)
    os.chdir("/")  # or this very process could keep the mount busy
    if mount and _clear_if_dead(mount):
        raise Failure(
            f"cleared {mount.mountpoint}, whose daemon had died; mount it again to send what was pending"
        )
    daemon, _ = connect(absolute, or_draining=True)
    with daemon:
        if mount:  # a copy of the mount in some container may have open files, and the daemon cannot reach it
            hand_over(os.fsencode(mount.mountpoint), paths_being_written(daemon))
        first = drain(daemon)
        if mount:
            mount_table.detach(mount.mountpoint)
        last = stop(daemon, first)
    say(f"Unmounted {daemon.mountpoint}. {drained(last)}")
    warn(last)


def stop(daemon: Daemon, first: Message) -> Message:
    """After a `first` drain: wait for the last one and for the daemon's exit. Fails if changes are left."""
    with _awaiting_exit(daemon.pid), daemon, progress.showing("Sending") as report:
        last: Message = daemon.call("stop", drain=first["online"] or not first["unsent"], on_progress=report)
    if last["unsent"]:
        last["reasons"] = last["reasons"] or first["reasons"]
        advice = "the next mount sends what it can, or save the files with `storjfs rescue`"
        raise not_drained(last, advice, "unmounted with ")
    return last


def _clear_if_dead(mount: mount_table.MountEntry) -> bool:
    if daemon := daemon_of(mount):
        daemon.close()
    if daemon or not mount_table.is_dead(mount):
        return False
    mount_table.detach(mount.mountpoint, lazy=True)
    return True


@contextmanager
def _awaiting_exit(pid: int) -> Iterator[None]:
    try:
        process = os.pidfd_open(pid)
    # An old kernel, another PID namespace, or conda's Python. The next mount waits for the daemon anyway.
    except (OSError, AttributeError):
        yield
        return
    try:
        yield
        if not select.select([process], [], [], EXIT_SECONDS)[0]:
            raise Failure(f"unmounted, but the daemon (pid {pid}) has not exited; see its log")
    finally:
        os.close(process)
