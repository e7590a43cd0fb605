"""`storjfs pin`."""

import click

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", type=ANY_PATH)
def pin(path: str) -> None:
    """Keep a file or folder cached, for use offline."""
    daemon, inside = connect(path)
    with daemon, progress.showing("Fetching") as report:
        outcome = daemon.call("pin", path=inside, on_progress=report)
    say(f"Pinned {path}. All pins: {outcome['text']}.")
