"""`storjfs cp`, `versions`, `restore` and `share`. Each first drains the mount, as it works on the bucket."""

import click

from storjfs.cli import progress, units
from storjfs.cli.control import Message, connect
from storjfs.cli.display import counted, note, say, size
from storjfs.cli.drain import drain_or_fail, drain_or_warn
from storjfs.cli.failure import Failure
from storjfs.cli.mount_table import locate
from storjfs.cli.options import ANY_PATH


@click.command()
@click.argument("source", metavar="SRC", type=ANY_PATH)
@click.argument("target", metavar="DST", type=ANY_PATH)
def cp(source: str, target: str) -> None:
    """Copy a file or tree on the server, moving no data.

    Both paths lie in one mount. As with cp -r, the copy goes into DST if that is a folder.
    """
    (source_path, source_mount), (target_path, target_mount) = locate(source), locate(target)
    if not (source_mount and target_mount and source_mount.device == target_mount.device):
        raise Failure("both paths must lie in one storjfs mount; for any other copy use plain cp")
    with connect(target)[0] as daemon:
        drain_or_fail(daemon)
        with progress.showing("Copying") as report:
            copied = daemon.call(
                "cp",
                source=source_mount.path_inside(source_path),
                target=target_mount.path_inside(target_path),
                into_folder=target.endswith("/"),
                on_progress=report,
            )
    say(f"Copied {counted(copied['done'], 'object')}, {size(copied['bytes'])}, on the server.")


@click.command()
@click.argument("path", type=ANY_PATH)
def versions(path: str) -> None:
    """List the versions of a file, or of all in a folder."""
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        daemon.call("versions", path=inside, on_item=_show_version)


def _show_version(version: Message) -> None:
    # Rounded up, so that --at with the time shown finds this version and not the one before.
    time = units.format_time(version["created_ns"] + 10**9 - 1)
    amount = "deleted" if version["deleted"] else size(version["size"])
    age = "latest" if version["latest"] else "older"
    say(f"{version['version']:<20}  {time}  {amount:>10}  {age:<6}  {version['path']}")


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--version", metavar="V", help="A version of a file, as `storjfs versions` prints it.")
@click.option("--at", type=units.PAST_TIME, help="Such as '2026-03-01 14:00' or '2h ago'.")
def restore(path: str, version: str | None, at: int | None) -> None:
    """Bring back an old or deleted file or folder.

    The old content becomes the newest version. No version is erased, and files made since then stay.
    """
    if (version is None) == (at is None):
        raise click.UsageError("give either --version or --at")
    daemon, inside = connect(path)
    with daemon:
        drain_or_fail(daemon)
        with progress.showing("Restoring") as report:
            copied = daemon.call("restore", path=inside, version=version, at=at, on_progress=report)
    say(f"Restored {counted(copied['done'], 'object')}." if copied["done"] else "Nothing differs from then.")


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--read-only", is_flag=True, help="Allow only listing and reading.")
@click.option("--expires", type=units.EXPIRY, help="A lifetime such as 7d, or a date.")
def share(path: str, read_only: bool, expires: int | None) -> None:
    """Print an access grant that reaches only this folder."""
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        shared = daemon.call("share", path=inside, read_only=read_only, expires=expires)
    until = f"until {units.format_time(expires)}" if expires else "with no end date"
    rights = "read" if read_only else "read and change"
    note(f"Whoever holds this grant can {rights} {shared['location']}, {until}.")
    say(shared["grant"])
