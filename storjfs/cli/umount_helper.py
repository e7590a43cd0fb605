"""`umount.fuse.storjfs`, which umount(8) runs, so that `umount` returns only once the changes are sent.

Unlike `storjfs unmount` it never ends the daemon: a bind mount or a container's copy must go alone.
"""

import os
import subprocess
import sys

import click

from storjfs.cli.display import note
from storjfs.cli.drain import RETRY_ADVICE, drain, not_drained
from storjfs.cli.fstab import failing_as
from storjfs.cli.unmount import stop
from storjfs.daemon import mount_table
from storjfs.daemon.control.client import Daemon, daemon_of
from storjfs.messages.failure import Failure


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("path", metavar="DIR")
@click.option("-l", "lazy", is_flag=True, help="Detach now, even if busy, and do not wait.")
@click.option("-f", "force", is_flag=True, help="Cut off the programs that use the mount, and do not wait.")
@click.option("-r", "or_read_only", is_flag=True, help="If it is busy, make it read-only.")
@click.option("-N", "namespace", metavar="NAMESPACE", help="Unmount there, and do not wait.")
@click.option("-n", "-v", "-c", is_flag=True, expose_value=False, hidden=True)
@click.option("-t", expose_value=False, hidden=True)
def helper(path: str, lazy: bool, force: bool, or_read_only: bool, namespace: str | None) -> None:
    """Unmount a bucket for umount(8), and wait until its changes are sent."""
    flags = ["-l"] * lazy + ["-f"] * force + ["-r"] * or_read_only + (["-N", namespace] if namespace else [])
    with failing_as("umount.storjfs"):
        absolute, mount = (path, None) if namespace else mount_table.locate(path)
        os.chdir("/")  # or this very process could keep the mount busy
        if lazy or force or mount is None or mount.mountpoint != absolute:
            _detach(absolute, flags)
            return
        try:
            daemon = daemon_of(mount)
        except Failure:  # stuck, another user's or another version's: no reason to keep the mount
            daemon = None
        if daemon is None:
            _detach(absolute, flags)
            note(f"Warning: the daemon of {absolute} did not answer, so changes may be unsent.")
            return
        with daemon:
            if flags:
                _detach(absolute, flags)
            else:
                mount_table.detach(absolute)  # which names the programs that keep it busy
            _wait_for(daemon)


def _detach(path: str, flags: list[str]) -> None:
    # A user's own mount is found only by its canonical name, and umount(8) refuses them this option.
    as_given = ["--no-canonicalize"] * (os.getuid() == 0)
    if status := subprocess.run(["umount", "--internal-only", *as_given, *flags, "--", path]).returncode:
        sys.exit(status)


def _wait_for(daemon: Daemon) -> None:
    outcome = drain(daemon)
    if not daemon.call("status")["mounted"]:
        stop(daemon, outcome)
    elif outcome["unsent"]:
        raise not_drained(outcome, RETRY_ADVICE, "still mounted elsewhere, with ")


def main() -> None:
    helper(prog_name="umount.storjfs")
