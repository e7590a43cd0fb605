"""`storjfs refresh`."""

import click

from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", type=ANY_PATH)
def refresh(path: str) -> None:
    """Show changes made elsewhere at once."""
    daemon, inside = connect(path)
    with daemon:
        daemon.call("refresh", path=inside)
