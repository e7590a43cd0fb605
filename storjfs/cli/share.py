"""`storjfs share`."""

import click

from storjfs.cli.display import note, say
from storjfs.cli.drain import drain_or_warn
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.settings import units


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--read-only", is_flag=True, help="Allow only listing and reading.")
@click.option("--expires", type=units.EXPIRY, help="A lifetime such as 7d, or a date.")
def share(path: str, read_only: bool, expires: int | None) -> None:
    """Print an access grant that reaches only this folder."""
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        shared = daemon.call("share", path=inside, read_only=read_only, expires=expires)
    until = f"until {units.format_time(expires)}" if expires else "with no end date"
    rights = "read" if read_only else "read and change"
    note(f"Whoever holds this grant can {rights} {shared['location']}, {until}.")
    say(shared["grant"])
