"""`storjfs unpin`."""

import click

from storjfs.cli.display import note, say
from storjfs.cli.each_path import for_each
from storjfs.cli.options import SOME_PATHS
from storjfs.daemon.control.client import Daemon


@click.command()
@SOME_PATHS
def unpin(paths: tuple[str, ...]) -> None:
    """Let the cache drop pinned files or folders."""
    for_each(paths, _unpin)


def _unpin(daemon: Daemon, inside: str, typed: str) -> None:
    covering = daemon.call("unpin", path=inside)
    say(f"Unpinned {typed}.")
    if covering:
        note(f"It stays cached, because {covering} is pinned too.")
