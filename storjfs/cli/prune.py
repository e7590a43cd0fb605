"""`storjfs prune`."""

import re
import time

import click

from storjfs.cli import progress
from storjfs.cli.display import note, say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size
from storjfs.settings import units


def _age(text: str) -> float:
    """Elsewhere a bare number is seconds. Here that would erase what someone meant to keep for days."""
    if re.fullmatch(r"[0-9.]*[1-9][0-9.]*", text := text.strip()):
        raise ValueError(f"{text!r} needs a unit, such as {text}d")
    return units.parse_duration(text)


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option(
    "--older-than",
    type=_age,
    metavar="AGE",
    required=True,
    help="Replaced or deleted longer ago, such as 30d.",
)
@click.option(
    "--keep", type=click.IntRange(0), default=0, metavar="N", help="Leave each name N old versions."
)
@click.option("-n", "--dry-run", is_flag=True, help="Only list what would go.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def prune(path: str, older_than: float, keep: int, dry_run: bool, yes: bool) -> None:
    """Erase old versions for good, those of deleted files too.

    It lists them and asks first. The current version of a file is never touched.
    """
    doomed: list[Message] = []
    daemon, inside = connect(path)
    with daemon:
        drain_or_fail(daemon)
        before = time.time_ns() - round(older_than * 1e9)
        plan = daemon.call("plan_prune", path=inside, before=before, keep=keep, on_item=doomed.append)
    for each in sorted(doomed, key=lambda each: each["path"].split("/")):
        until = units.format_time(each["ended_ns"])
        say(f"{each['version']:<20}  until {until}  {size(each['size']):>10}  {each['path']}")
    if unknown := plan["unknown_age"]:
        note(f"Keeping {counted(unknown, 'version')} of unknown age, for a rename that cannot be traced.")
    if not (plan["versions"] or plan["others"]):
        say("Nothing to erase.")
    elif dry_run:
        say(f"Would erase {_amount(plan)}.")
    elif yes or _confirmed(f"Erase {_amount(plan)}, for good?"):
        _erase(path, plan["plan"])
    else:
        raise Failure("nothing was erased; answer y, or give --yes")


def _confirmed(question: str) -> bool:
    try:
        return click.confirm(question, err=True)
    except click.Abort:
        note("")
        return False


def _erase(path: str, plan: str) -> None:
    refused: list[Message] = []
    with connect(path)[0] as daemon, progress.showing("Erasing") as report:
        erased = daemon.call(
            "prune",
            plan=plan,
            on_progress=report,
            on_item=refused.append,
            if_stopped="some of those versions may have been erased; mount it again and repeat this to go on",
        )
    for warning in erased["warnings"]:
        note(f"Warning: {warning}")
    for each in refused:
        note(f"Not erased: {each['path'] or '.'}: {each['problem']}")
    if refused:
        raise Failure(f"erased {_amount(erased)}, but not those of {counted(len(refused), 'name')}")
    say(f"Erased {_amount(erased)}.")


def _amount(counts: Message) -> str:
    others = f" and {counted(counts['others'], 'old marker')} or record{'s' * (counts['others'] != 1)}"
    return f"{counted(counts['versions'], 'old version')} ({size(counts['bytes'])})" + others * bool(
        counts["others"]
    )
