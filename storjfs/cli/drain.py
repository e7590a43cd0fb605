"""`storjfs sync` and `storjfs unmount`."""

import os
import select
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from storjfs.cli import mount_table, progress
from storjfs.cli.control import Daemon, Message, connect, daemon_of, path_bytes
from storjfs.cli.display import counted, note, say
from storjfs.cli.failure import Failure
from storjfs.cli.options import ANY_PATH

EXIT_SECONDS = 60
MAX_REASONS_SHOWN = 20


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
def sync(path: str) -> None:
    """Wait until every change is in the bucket."""
    daemon, _ = connect(path, or_draining=True)
    with daemon:
        drain_or_fail(daemon, open_files=True)
    say("Everything is in the bucket.")


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
def unmount(path: str) -> None:
    """Send every change, then unmount.

    What cannot be sent now stays in the state folder for the next mount, and the exit status is 1.
    """
    absolute, mount = mount_table.locate(path)
    os.chdir("/")  # or this very process could keep the mount busy
    if mount and _clear_if_dead(mount):
        raise Failure(
            f"cleared {mount.mountpoint}, whose daemon had died; mount it again to send what was pending"
        )
    daemon, _ = connect(absolute, or_draining=True)
    with _awaiting_exit(daemon.pid), daemon:
        first = _drain(daemon)
        if mount:
            mount_table.detach(mount.mountpoint)
        with progress.showing("Sending") as report:
            last = daemon.call("stop", drain=first["online"] or not first["unsent"], on_progress=report)
    if last["unsent"]:
        _show_reasons(last["reasons"] or first["reasons"])
        raise Failure(
            f"unmounted with {counted(last['unsent'], 'change')} pending, safe in the state folder; "
            "the next mount sends what it can"
        )
    say(f"Unmounted {daemon.mountpoint}. Everything is in the bucket.")


def drain_or_fail(daemon: Daemon, *, open_files: bool = False) -> None:
    outcome = _drain(daemon, open_files=open_files)
    if outcome["unsent"]:
        _show_reasons(outcome["reasons"])
        raise Failure(
            f"{counted(outcome['unsent'], 'change')} still pending, safe in the state folder; "
            "run `storjfs sync` once the cause is gone, or save the files with `storjfs rescue`"
        )


def drain_or_warn(daemon: Daemon) -> None:
    if unsent := _drain(daemon)["unsent"]:
        note(f"Warning: the bucket lacks {counted(unsent, 'pending change')}; `storjfs status` says why.")


def _drain(daemon: Daemon, *, open_files: bool = False) -> Message:
    """Only `storjfs sync` asks for files that are still being written: they may be half done."""
    if open_files and daemon.mounted:
        paths: list[str] = []
        daemon.call("being_written", on_item=paths.append)
        for path in paths:
            _collect_dirty_pages(os.path.join(os.fsencode(daemon.mountpoint), path_bytes(path)))
    with progress.showing("Sending") as report:
        outcome: Message = daemon.call("sync", open_files=open_files and daemon.mounted, on_progress=report)
    return outcome


def _collect_dirty_pages(path: bytes) -> None:
    """Any close makes the kernel hand over a file's pages. The daemon must not touch its own mount."""
    for access in (os.O_RDONLY, os.O_WRONLY):  # the file's mode may allow only one
        with suppress(OSError):  # gone meanwhile, or failing in a way that the drain reports
            os.close(os.open(path, access | os.O_NOFOLLOW | os.O_NONBLOCK))
            return


def _show_reasons(reasons: list[Message]) -> None:
    for reason in reasons[:MAX_REASONS_SHOWN]:
        note(f"Not sent: {reason['path'] or '.'}: {reason['message']}")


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
    except OSError:  # an old kernel, or another PID namespace; the next mount waits for the daemon anyway
        yield
        return
    try:
        yield
        if not select.select([process], [], [], EXIT_SECONDS)[0]:
            raise Failure(f"unmounted, but the daemon (pid {pid}) has not exited; see its log")
    finally:
        os.close(process)
