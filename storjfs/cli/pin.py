"""`storjfs pin`."""

import click

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.cli.each_path import for_each
from storjfs.cli.options import SOME_PATHS
from storjfs.daemon.control.client import Daemon


@click.command()
@SOME_PATHS
def pin(paths: tuple[str, ...]) -> None:
    """Keep files or folders cached, for use offline."""
    for_each(paths, _pin)


def _pin(daemon: Daemon, inside: str, typed: str) -> None:
    with progress.showing("Fetching") as report:
        outcome = daemon.call("pin", path=inside, on_progress=report)
    say(f"Pinned {typed}. All pins: {outcome['text']}.")
