"""`storjfs status --files`."""

import json
import os
from collections.abc import Sequence

import click

from storjfs.cli.display import note
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.messages.failure import Failure
from storjfs.messages.wording import printable, size

_COLOURS = {"error": "red", "conflict": "yellow", "sending": "cyan", "pending": "cyan", "pinned": "green"}


def show(paths: Sequence[str], *, only_pending: bool, as_json: bool) -> bool:
    """Returns whether every path could be asked about. Prints as it goes, for there may be millions."""
    shown, is_complete = 0, True

    def print_record(record: Message) -> None:
        nonlocal shown
        shown += 1
        click.echo(json.dumps(record) if as_json else _line(record, in_full=len(paths) > 1))

    for path in paths:
        try:
            daemon, inside = connect(path, or_draining=True)
            with daemon:
                daemon.call(
                    "pending_files" if only_pending else "folder_files", path=inside, on_item=print_record
                )
        except Failure as failure:
            failure.show()
            is_complete = False
    if is_complete and not shown and not as_json:
        note("Nothing is pending there." if only_pending else "The folder is empty.")
    return is_complete


def _line(record: Message, *, in_full: bool) -> str:
    state, kind = record["state"], record["kind"]
    label = state if record["percent"] is None else f"{state} {record['percent']}%"
    amount = {"file": size(record["size"]), "deletion": "deleted"}.get(kind, "")
    path = os.path.join(record["mountpoint"], record["path"]) if in_full else record["path"] or "."
    name = path.removesuffix("/") + "/" * (kind == "folder")
    remark = f"  ({record['message']})" if record["message"] else ""
    return f"{click.style(f'{label:<11}', fg=_COLOURS.get(state))} {amount:>10}  {printable(name + remark)}"
