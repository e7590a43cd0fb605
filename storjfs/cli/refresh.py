"""`storjfs refresh`."""

import click

from storjfs.cli.each_path import for_each
from storjfs.cli.options import SOME_PATHS


@click.command()
@SOME_PATHS
def refresh(paths: tuple[str, ...]) -> None:
    """Show changes made elsewhere at once."""
    for_each(paths, lambda daemon, inside, _: daemon.call("refresh", path=inside))
