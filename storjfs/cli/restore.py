"""`storjfs restore`."""

import click

from storjfs.cli import progress
from storjfs.cli.display import note, say
from storjfs.cli.drain import drain_or_fail
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted
from storjfs.settings import units


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--version", metavar="V", help="A version of a file, as `storjfs versions` prints it.")
@click.option("--at", type=units.PAST_TIME, help="Such as '2026-03-01 14:00', '2h ago' or yesterday.")
@click.option("-n", "--dry-run", is_flag=True, help="Only list what would come back.")
def restore(path: str, version: str | None, at: int | None, dry_run: bool = False) -> None:
    """Bring back an old, renamed or deleted file or folder.

    The old content becomes the newest version. No version is erased, and files made since then stay.
    Whatever cannot be brought back is named, and the exit status is then 1.
    """
    if (version is None) == (at is None):
        raise click.UsageError("give either --version or --at")
    items: list[Message] = []
    daemon, inside = connect(path)
    with daemon:
        drain_or_fail(daemon)
        with progress.showing("Restoring") as report:
            outcome = daemon.call(
                "plan_restore" if dry_run else "restore",
                path=inside,
                version=version,
                at=at,
                on_progress=report,
                on_item=items.append,
                if_stopped="the restore is not finished; mount it again and repeat this",
            )
    problems = [item for item in items if "problem" in item]
    for item in items:
        if "change" in item:
            say(f"Would {item['change']} {item['path']}")
    for warning in outcome.get("warnings", []):  # an older daemon has none
        note(f"Warning: {warning}")
    for item in problems:
        note(f"Cannot bring back {item['path'] or '.'}: {item['problem']}")
    done = f"{'Would restore' if dry_run else 'Restored'} {counted(outcome['done'], 'object')}"
    if problems:
        raise Failure(f"{done.lower()}, but {counted(len(problems), 'name')} cannot be brought back in full")
    newer = outcome.get("newer_files")
    rest = f", apart from {counted(newer, 'newer file')}, left in place" if newer else ""
    if outcome["done"]:
        say(f"{done}." + (f" Left {counted(newer, 'newer file')} in place." if newer else ""))
    else:
        say(f"Nothing differs from then{rest}.")
