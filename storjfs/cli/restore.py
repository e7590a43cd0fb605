"""`storjfs restore`."""

import click

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.messages.wording import counted
from storjfs.settings import units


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
