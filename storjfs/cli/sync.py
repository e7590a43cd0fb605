"""`storjfs sync`."""

import click

from storjfs.cli.display import say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
def sync(path: str) -> None:
    """Wait until every change is in the bucket."""
    daemon, _ = connect(path, or_draining=True)
    with daemon:
        drain_or_fail(daemon, open_files=True)
    say("Everything is in the bucket.")
