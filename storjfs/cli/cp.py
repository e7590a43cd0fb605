"""`storjfs cp`."""

import click

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.mount_table import locate
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size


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
