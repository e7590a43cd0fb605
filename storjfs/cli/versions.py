"""`storjfs versions`."""

import click

from storjfs.cli.display import say
from storjfs.cli.drain import drain_or_warn
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.messages.wording import size
from storjfs.settings import units


@click.command()
@click.argument("path", type=ANY_PATH)
def versions(path: str) -> None:
    """List the versions of a file, or of all in a folder."""
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        daemon.call("versions", path=inside, on_item=_show_version)


def _show_version(version: Message) -> None:
    # Rounded up, so that --at with the time shown finds this version and not the one before.
    time = units.format_time(version["created_ns"] + 10**9 - 1)
    amount = "deleted" if version["deleted"] else size(version["size"])
    age = "latest" if version["latest"] else "older"
    say(f"{version['version']:<20}  {time}  {amount:>10}  {age:<6}  {version['path']}")
