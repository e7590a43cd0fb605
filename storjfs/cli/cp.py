"""`storjfs cp`."""

import os

import click

from storjfs.cli import progress
from storjfs.cli.display import note, say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.mount_table import MountEntry, locate
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size


@click.command()
@click.argument("sources", metavar="SRC...", type=ANY_PATH, nargs=-1, required=True)
@click.argument("target", metavar="DST", type=ANY_PATH)
@click.option(
    *("-r", "-R", "--recursive", "-a", "--archive", "-p"),
    is_flag=True,
    expose_value=False,
    help="As in cp. Folders and attributes are copied anyhow.",
)
def cp(sources: tuple[str, ...], target: str) -> None:
    """Copy files or trees on the server, moving no data.

    All paths lie in one mount. As with cp -a, copies go into DST if that is a folder, and SRC/. stands for
    what is in SRC.
    """
    target_path, mount = locate(target)
    inside = [_inside(source, mount) for source in sources]
    assert mount
    if len(sources) > 1 and not os.path.isdir(target):
        raise Failure(f"{target_path} is not a folder, and several sources need one; create it first")
    names = [os.path.basename(source) for source in inside]
    if twice := next((name for name in names if name != "." and names.count(name) > 1), None):
        raise Failure(f"two sources are named {twice}, and one copy would replace the other")
    objects = amount = 0
    warnings: list[str] = []
    with connect(target)[0] as daemon:
        drain_or_fail(daemon)
        with progress.showing("Copying") as report:
            for source in inside:
                try:
                    copied = daemon.call(
                        "cp",
                        source=source,
                        target=mount.path_inside(target_path),
                        into_folder=target.endswith(("/", "/.")),
                        on_progress=report,
                        if_stopped="the copy is not finished, and a new mount will not finish it",
                    )
                except Failure as failure:
                    earlier = "; only the sources before this one were copied" * bool(objects)
                    raise Failure(failure.message + earlier) from None
                warnings += copied.get("warnings", [])  # an older daemon has none
                objects, amount = objects + copied["done"], amount + copied["bytes"]
    for warning in warnings:
        note(f"Warning: {warning}")
    say(f"Copied {counted(objects, 'object')}, {size(amount)}, on the server.")


def _inside(source: str, target_mount: MountEntry | None) -> str:
    path, mount = locate(source)
    if not (mount and target_mount and mount.device == target_mount.device):
        raise Failure("all paths must lie in one storjfs mount; for any other copy use plain cp")
    contents_only = os.path.basename(source.rstrip("/")) in (".", "..")
    return mount.path_inside(path) + "/." * contents_only
