"""`storjfs sync`."""

import click

from storjfs.cli.display import say
from storjfs.cli.drain import RETRY_ADVICE, drain, drained, not_drained
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
def sync(path: str) -> None:
    """Wait until every change is in the bucket."""
    daemon, _ = connect(path, or_draining=True)
    with daemon:
        outcome = drain(daemon, open_files=True)
    if outcome["unsent"]:
        raise not_drained(outcome, RETRY_ADVICE, "not in the bucket: ")
    say(drained(outcome))
