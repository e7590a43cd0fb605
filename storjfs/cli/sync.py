"""`storjfs sync`."""

import click

from storjfs.cli.display import say
from storjfs.cli.drain import RETRY_ADVICE, drain, drained, not_drained, warn
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
@click.argument("destination", metavar="", required=False)
def sync(path: str, destination: str | None) -> None:
    """Wait until every change is in the bucket."""
    if destination is not None:
        raise click.UsageError("sync takes one mount, and copies nothing; copy into it with cp or rsync")
    daemon, _ = connect(path, or_draining=True)
    with daemon:
        outcome = drain(daemon, open_files=True)
    if outcome["unsent"]:
        raise not_drained(outcome, RETRY_ADVICE, "not in the bucket: ")
    say(drained(outcome))
    warn(outcome)
