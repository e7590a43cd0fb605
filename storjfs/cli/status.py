"""`storjfs status`."""

import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import click

from storjfs.cli import file_states
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.mount_table import locate, read_mounts
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, duration, printable, size

WATCH_SECONDS = 1
MAX_NOTICES_SHOWN = 10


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
    if redraw:
        click.clear()
    if reports:
        click.echo("\n".join(map(json.dumps, reports)) if as_json else "\n\n".join(map(render, reports)))
    elif not failures and not as_json:
        click.echo("Nothing is mounted. Start with `storjfs mount BUCKET DIR`.")
    for unanswered in failures:
        unanswered.show()
    return not failures


def _own_mountpoints() -> list[str]:
    own = [mount for mount in read_mounts().values() if mount.is_ours and mount.owner == os.geteuid()]
    return list({mount.device: mount.mountpoint for mount in reversed(own)}.values())[::-1]


def render(report: Message) -> str:
    title = click.style(printable(f"{report['source']} on {report['mountpoint']}"), bold=True)
    rows = [
        f"  {click.style(f'{label:<10}', dim=True)}{click.style(printable(text), fg=colour)}"
        for label, text, colour in _rows(report)
    ]
    return "\n".join([title, *rows])


def _rows(report: Message) -> Iterator[tuple[str, str, str | None]]:
    state = "online" if report["online"] else "offline, retrying"
    state += ", read-only" * report["read_only"] + ", unmounted and finishing" * (not report["mounted"])
    yield "State", state, "green" if report["online"] else "yellow"
    yield "Pending", _pending(report), None
    yield "Rate", f"{size(report['send_rate'])}/s up, {size(report['fetch_rate'])}/s down", None
    yield "Cache", f"{size(report['state_bytes'])} of {size(report['state_limit'])}", None
    if (pins := report["pins"])["paths"]:
        names = ", ".join(path or "." for path in pins["paths"][:MAX_NOTICES_SHOWN])
        names += ", ..." * (len(pins["paths"]) > MAX_NOTICES_SHOWN)
        yield "Pinned", f"{size(pins['cached_bytes'])} of {size(pins['total_bytes'])} cached: {names}", None
    if pins["problem"]:
        yield "", pins["problem"], "yellow"
    totals = f"{size(report['bytes_sent'])} sent, {size(report['bytes_fetched'])} fetched"
    yield "Totals", f"{counted(report['requests'], 'request')}, {totals}", None
    if report["undecryptable"]:
        yield "Hidden", f"{counted(report['undecryptable'], 'object')} under another passphrase", "yellow"
    for warning in report.get("warnings", ()):  # a daemon that predates the field may still be running
        yield "Warning", warning, "yellow"
    for label, field, colour in (
        ("Error", "errors", "red"),
        ("Conflict", "conflicts", "yellow"),
        ("Rescue", "rescuable", "yellow"),
    ):
        for notice in report[field][-MAX_NOTICES_SHOWN:]:
            yield label, f"{notice['path'] or '.'}: {notice['message']}", colour
        if len(report[field]) > MAX_NOTICES_SHOWN:
            yield "", "and more: see --json", colour
    yield "Log", report["log"], None


def _pending(report: Message) -> str:
    if not report["pending_files"]:
        return "nothing, but see Rescue" if report["rescuable"] else "nothing: everything is in the bucket"
    text = f"{counted(report['pending_files'], 'change')}, {size(report['pending_bytes'])}"
    return (
        text if report["seconds_left"] is None else f"{text}, about {duration(report['seconds_left'])} left"
    )
