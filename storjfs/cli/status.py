"""`storjfs status`."""

import json
import os
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import click

from storjfs.cli import file_states, status_text
from storjfs.cli.display import note
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import Daemon, connect, draining
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.left_behind import known_state_folders, left_behind
from storjfs.daemon.mount_table import locate, read_mounts
from storjfs.messages.failure import Failure

WATCH_SECONDS = 1


@click.command()
@click.argument("paths", metavar="[PATH]...", type=ANY_PATH, nargs=-1)
@click.option("--files", is_flag=True, help="Show the state of a file, or of each entry of a folder.")
@click.option("--pending", is_flag=True, help="Show each change that the bucket lacks, at any depth.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each mount or file.")
@click.option("--watch", is_flag=True, help="Repeat every second until interrupted.")
@click.option("--clear-conflicts", is_flag=True, help="Forget the listed conflicts. Their files stay.")
def status(
    paths: tuple[str, ...], files: bool, pending: bool, as_json: bool, watch: bool, clear_conflicts: bool
) -> None:
    """Show what a mount is doing, or all of yours."""
    if clear_conflicts and not paths:
        raise Failure("--clear-conflicts needs the mount's folder")
    for path in paths if clear_conflicts else ():
        with connect(path)[0] as daemon:
            daemon.call("clear_conflicts")

    def show(*, redraw: bool) -> bool:
        if not (files or pending):
            return _show_mounts(paths, as_json, redraw=redraw)
        if redraw:
            click.clear()
        is_complete = file_states.show(paths or _default_folders(), only_pending=pending, as_json=as_json)
        if watch and as_json:
            click.echo()
        return is_complete

    if not watch:
        sys.exit(0 if show(redraw=False) else 1)
    with suppress(KeyboardInterrupt):
        while True:
            show(redraw=not as_json)
            time.sleep(WATCH_SECONDS)


def _default_folders() -> list[str]:
    if folders := ["."] if locate(".")[1] else _own_mountpoints():
        return folders
    raise Failure("nothing is mounted; `storjfs status` tells whether earlier mounts left anything")


def _show_mounts(paths: Sequence[str], as_json: bool, *, redraw: bool) -> bool:
    """Returns whether every daemon answered."""
    reports, failures = [], []
    for folder in paths or _own_mountpoints():
        try:
            with connect(folder, or_draining=True)[0] as daemon:
                reports.append(daemon.call("status"))
        except Failure as failure:
            if len(paths) == 1:
                raise
            failures.append(failure)
    finishing = [] if paths else _draining_reports()
    left = [] if paths else left_behind()
    if redraw:
        click.clear()
    if as_json:
        for report in reports:
            click.echo(json.dumps(report))
        for report in finishing:
            note(f"Warning: {report['mountpoint']} is unmounted, and its daemon is still sending.")
        for work in left:
            note(f"Warning: there is work {work}.")
    elif blocks := [*map(status_text.render, reports + finishing), *map(status_text.render_left, left)]:
        click.echo("\n\n".join(blocks))
    elif not failures:
        click.echo("Nothing is mounted. Start with `storjfs mount BUCKET DIR`.")
    for unanswered in failures:
        unanswered.show()
    return not failures


def _draining_reports() -> list[Message]:
    reports = []
    for name in draining(known_state_folders()):
        with suppress(ConnectionError, Failure), Daemon(name, os.geteuid()) as daemon:  # it may end meanwhile
            if not daemon.mounted:
                reports.append(daemon.call("status"))
    return reports


def _own_mountpoints() -> list[str]:
    own = [mount for mount in read_mounts().values() if mount.is_ours and mount.owner == os.geteuid()]
    return list({mount.device: mount.mountpoint for mount in reversed(own)}.values())[::-1]
