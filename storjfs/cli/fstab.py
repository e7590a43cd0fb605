"""`mount.storjfs`, which mount(8) runs for fstab lines and `mount -t storjfs`."""

import os
import pwd
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from storjfs.cli import fstab_options
from storjfs.cli.display import note
from storjfs.cli.fstab_options import Options
from storjfs.cli.mount import mount
from storjfs.daemon import mount_table
from storjfs.daemon.control.client import connect, daemon_of
from storjfs.daemon.mount_table import locate
from storjfs.messages.failure import Failure, explained
from storjfs.settings import grants
from storjfs.settings.location import Location

MOUNT_FAILURE = 32  # as mount(8) and umount(8) define it


@contextmanager
def failing_as(program: str) -> Iterator[None]:
    try:
        with explained():
            yield
    except click.ClickException as failure:
        note(f"{program}: {failure.format_message()}")
        sys.exit(MOUNT_FAILURE)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("source", metavar="BUCKET[/PREFIX]")
@click.argument("mountpoint", metavar="DIR")
@click.option(
    "-o", "option_lists", multiple=True, metavar="OPTIONS", help="Such as access=FILE,cache_size=5G."
)
@click.option("-s", "sloppy", is_flag=True, help="Skip unknown options.")
@click.option("-f", "fake", is_flag=True, help="Check the options, and do not mount.")
@click.option("-n", "-v", is_flag=True, expose_value=False, hidden=True)
@click.option("-t", expose_value=False, hidden=True)
def helper(source: str, mountpoint: str, option_lists: tuple[str, ...], sloppy: bool, fake: bool) -> None:
    """Mount a Storj bucket for mount(8). The options are those of `storjfs mount`, without the dashes."""
    with failing_as("mount.storjfs"):
        options = fstab_options.parse(",".join(option_lists), sloppy=sloppy)
        if options.remount:
            _remount(mountpoint, options, fake)
        elif os.geteuid() == 0 and not fake:
            _mount_as_root(source, mountpoint, options)
        elif options.late_flags and os.geteuid() != 0:
            raise Failure(f"only root can set {', '.join(options.late_flags)}")
        else:
            _mount(source, mountpoint, options, fake)


def _mount(source: str, mountpoint: str, options: Options, fake: bool) -> None:
    if options.user is not None:
        _become(options.user)
    arguments = [*options.mount_arguments(), "--", source, mountpoint]
    with mount.make_context("storjfs mount", arguments) as context:
        if grants.is_typed_out(context.params["access"] or ""):
            raise Failure("every user can read fstab and mount options; give access= a file or a name")
        if not fake and not _is_mounted(source, mountpoint):
            mount.invoke(context)


def _mount_as_root(source: str, mountpoint: str, options: Options) -> None:
    """A child mounts, since that may give up root, which the later steps need."""
    if (child := os.fork()) == 0:
        _mount(source, mountpoint, options, fake=False)
        sys.exit(0)
    if os.waitpid(child, 0)[1]:
        sys.exit(MOUNT_FAILURE)
    absolute = _own_mountpoint(mountpoint)
    # For a mount that is not in libmount's own table, root's umount(8) asks statfs, hears only "fuse", and
    # misses our helper. That table may be read-only, which is no reason to fail.
    with suppress(Failure):
        _run_remount(absolute, ["x-storjfs"], "--fake")
    if options.late_flags:
        try:
            _set_flags(absolute, options.flags | ({"ro"} if _is_read_only(absolute) else set()))
        except Failure:
            mount_table.detach(absolute, lazy=True)
            raise


def _is_read_only(mountpoint: str) -> bool:
    with connect(mountpoint)[0] as daemon:
        return bool(daemon.call("status")["read_only"])


def _remount(mountpoint: str, options: Options, fake: bool) -> None:
    absolute = _own_mountpoint(mountpoint)
    if os.geteuid() != 0:
        raise Failure("only root can remount; unmount and mount again")
    if "ro" not in options.flags and _is_read_only(absolute):
        raise Failure(f"{absolute} was mounted read-only; to write to it, unmount and mount again")
    # mount(8) adds the options of the fstab line, so those that were typed cannot be told apart and refused.
    if options.arguments:
        names = ", ".join(sorted({each.removeprefix("--").partition("=")[0] for each in options.arguments}))
        note(f"Warning: a remount does not change {names.replace('-', '_')}; for that, unmount and mount.")
    if not fake:
        _set_flags(absolute, options.flags)


def _own_mountpoint(path: str) -> str:
    absolute, entry = locate(path)
    if entry is None or entry.mountpoint != absolute:
        raise Failure(f"no bucket is mounted on {absolute}")
    return absolute


def _set_flags(mountpoint: str, flags: set[str]) -> None:
    _run_remount(mountpoint, ["x-storjfs", "nosuid", "nodev", *sorted(flags)])


def _run_remount(mountpoint: str, options: list[str], *switches: str) -> None:
    wanted = ",".join(["remount", *options])
    # Given a source too, mount(8) merges no other options in.
    command = [
        "mount",
        "--internal-only",
        "--no-canonicalize",
        *switches,
        "-o",
        wanted,
        "storjfs",
        mountpoint,
    ]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise Failure(f"the system refused {wanted}: {' '.join(result.stderr.split())}")


def _become(user: str) -> None:
    try:
        account = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, OverflowError):
        raise Failure(f"setuid: there is no user {user!r}") from None
    if account.pw_uid == os.geteuid():
        return
    if os.geteuid() != 0:
        raise Failure(f"only root can mount as {user}")
    os.initgroups(account.pw_name, account.pw_gid)
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)
    for name in list(os.environ):
        if name.startswith(("XDG_", "STORJFS_", "UPLINK_", "DBUS_")):  # root's, not this user's
            del os.environ[name]
    os.environ.update(HOME=account.pw_dir, USER=account.pw_name, LOGNAME=account.pw_name)


def _is_mounted(source: str, mountpoint: str) -> bool:
    """`mount -a` asks again, since the kernel spells the source in its own way."""
    absolute, entry = locate(mountpoint)
    daemon = daemon_of(entry) if entry and entry.mountpoint == absolute else None
    if daemon is None:
        return False
    with daemon:
        return bool(daemon.call("status")["source"] == str(Location.parse(source)))


def main() -> None:
    helper(prog_name="mount.storjfs")


def main_for_mount_fuse() -> None:
    """Lacking our helper, mount.fuse runs `storjfs SOURCE DIR -o OPTIONS`, and adds dev and suid."""
    source, mountpoint, _, options = sys.argv[1:]
    asked = [option for option in options.split(",") if option not in ("dev", "suid")]
    helper([source, mountpoint, "-o", ",".join(asked)], prog_name="mount.storjfs")
