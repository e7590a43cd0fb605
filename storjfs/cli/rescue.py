"""`storjfs rescue`."""

import click

from storjfs.cli.display import say
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.mount_table import locate
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
@click.argument("destination", metavar="[DEST]", type=ANY_PATH, required=False)
@click.option("--discard", is_flag=True, help="Drop what crashes left, after saving it if DEST is given.")
def rescue(path: str, destination: str | None, discard: bool) -> None:
    """Save what cannot reach the bucket.

    Copies the unfinished writes that a crash left, and files that the bucket refuses, from the mount at DIR
    to the folder DEST. With no DEST it lists them.
    """
    daemon, _ = connect(path)
    with daemon:
        if destination:
            saved: list[Message] = []
            daemon.call("rescue", destination=locate(destination)[0], on_item=saved.append)
            _show_saved(saved)
            if discard and any(file["missing"] for file in saved):
                raise Failure("some copies are incomplete, so nothing was discarded; retry when online")
        if discard:
            say(f"Discarded {counted(daemon.call('discard'), 'unfinished file')}.")
        elif not destination:
            _show_candidates(daemon.call("status"))


def _show_saved(saved: list[Message]) -> None:
    for file in saved:
        gap = f"; {size(file['missing'])} could not be fetched and read as zeros" if file["missing"] else ""
        say(f"Saved {file['path']} ({file['reason']}{gap})")
    if not saved:
        say("Nothing to rescue.")


def _show_candidates(status: Message) -> None:
    notices = status["rescuable"] + status["errors"]
    for notice in notices:
        say(f"{notice['path']}: {notice['message']}")
    say("Save these with `storjfs rescue DIR DEST`." if notices else "Nothing to rescue.")
