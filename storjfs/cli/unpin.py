"""`storjfs unpin`."""

import click

from storjfs.cli.display import say
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", type=ANY_PATH)
def unpin(path: str) -> None:
    """Let the cache drop a pinned file or folder."""
    daemon, inside = connect(path)
    with daemon:
        daemon.call("unpin", path=inside)
    say(f"Unpinned {path}.")
