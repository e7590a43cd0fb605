"""`storjfs versions`."""

import json
import sys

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
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
def versions(path: str, as_json: bool = False) -> None:
    """List the versions of a file, or of all in a folder.

    They are sorted by path, and then newest first.
    """
    found: list[Message] = []
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        daemon.call("versions", path=inside, on_item=found.append)
    found.sort(key=lambda version: version["path"].split("/"))
    if as_json:
        for version in found:
            click.echo(json.dumps(version))
        return
    header = [("VERSION", "SINCE", "SIZE", "STATE", "PATH")] * sys.stdout.isatty()
    width = max([20, *(len(version["version"]) for version in found)])
    for name, time, amount, state, shown in [*header, *map(_columns, found)]:
        say(f"{name:<{width}}  {time:<25}  {amount:>10}  {state:<6}  {shown}")


def _columns(version: Message) -> tuple[str, str, str, str, str]:
    # Rounded up, so that --at with the time shown finds this version and not the one before.
    time = units.format_time((version.get("since_ns") or version["created_ns"]) + 10**9 - 1)
    amount = "deleted" if version["deleted"] else size(version["size"])
    state = "moved" if version.get("moved") else "latest" if version["latest"] else "older"
    return version["version"], time, amount, state, version["path"]
