"""What `storjfs serve` does to a data folder in place of serving it: --check, --repair and --revoke."""

from pathlib import Path

from storjfs.cli import progress
from storjfs.cli.display import say
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size
from storjfs.server import check as checking
from storjfs.server import grants
from storjfs.server.folder import DataFolder
from storjfs.server.repair.restore import STRAYS_SPARED_DAYS, Restored, restore_if_needed
from storjfs.server.repair.run import Repair, Tally, alone, copy_unless_served
from storjfs.settings.textfile import bare_token, read_text
from storjfs.settings.units import format_time


def check(data: Path) -> None:
    report = checking.check(DataFolder(data), say)
    say(
        f"Checked {report.objects} objects, {report.segments} segments ({report.stored_bytes} bytes) "
        f"and {report.pieces} pieces."
    )
    if report.stray_pieces:
        fate = "They stay, for a newer database" if report.spares_strays else "The server will remove them"
        say(f"{report.stray_pieces} more pieces belong to no segment. {fate}.")
    if report.problems:
        raise Failure(f"found {counted(report.problems, 'problem')}: --repair mends what it can")
    say("No problems found.")


def revoke(data: Path, file: Path) -> None:
    folder = DataFolder(data)
    replaced = grants.revoke(folder, bare_token(read_text(file)))
    with folder.open_database(create=False) as database, folder.explained():
        copy_unless_served(folder, database)
    say("Revoked, with every grant derived from it.")
    if replaced:
        say(f"That was the server's own key. {folder.grant} now holds a new one for the same data.")


def repair(data: Path) -> None:
    folder = DataFolder(data)
    if not folder.is_set_up() and not folder.node_folders():
        raise folder.not_a_data_folder()
    if owner := folder.other_owner():
        raise Failure(f"the server could not read what root writes here: run this with `sudo -u '#{owner}'`")
    with alone(folder):
        restored = restore_if_needed(folder)
        with folder.open_database(create=False) as database, folder.explained():
            job = Repair(folder, database)
            if restored:
                _tell_of_restore(folder, restored, job)
            job.take_disks(say)
            with progress.showing("Repairing") as report:
                tally = job.mend(
                    lambda tally: report({"done": tally.done, "total": tally.total, "text": _so_far(tally)}),
                    lambda name: say(f"Cannot be read: {name}"),
                )
            copy_unless_served(folder, database)
    say(
        f"Checked {counted(tally.done, 'segment')}, "
        f"and rebuilt {counted(tally.rebuilt, 'piece')} ({size(tally.rebuilt_bytes)})."
    )
    _conclude(tally, [disk.node for disk in job.disks if disk.absence()])


def _so_far(tally: Tally) -> str:
    return f"{tally.done:,} of {counted(tally.total, 'segment')}, {counted(tally.rebuilt, 'piece')} rebuilt"


def _tell_of_restore(folder: DataFolder, restored: Restored, job: Repair) -> None:
    say(f"{folder.database} {restored.fault}, so it was restored from {restored.copy.path}.")
    if restored.set_aside:
        say(f"The damaged one is kept as {restored.set_aside}.")
    say(
        f"The buckets are as they were at {_time(restored.copy.taken)}. Whatever was stored, renamed or "
        "deleted since is undone, and a key that was revoked since must be revoked again."
    )
    if strays := job.strays_since(restored.copy.taken):
        say(
            f"Missing since then: {counted(strays.uploads, 'upload')} of over 4 KiB, begun from "
            f"{_time(strays.first)} to {_time(strays.last)}. Their names and keys were in the database. "
            f"Their pieces stay for {STRAYS_SPARED_DAYS} days, in case it turns up."
        )
    else:
        say("No upload of over 4 KiB has left pieces since then.")
    say("Smaller files leave no trace outside the database.")


def _time(microseconds: int) -> str:
    return format_time(microseconds * 1000)


def _conclude(tally: Tally, missing: list[int]) -> None:
    for node, trouble in sorted(tally.troubles.items()):
        if node not in missing:
            say(f"Node {node} could not take its pieces: {trouble.text}")
    again = "bring back or replace the disks named above, and repair again"
    if tally.lost:
        give_up = "put back an old disk that can still be read; else store the objects named above again"
        way_out = again if missing else f"{give_up}, or delete them"
        raise Failure(f"too few pieces are left of {counted(tally.lost, 'segment')}: {way_out}")
    if tally.weak:
        way_out = again if tally.troubles or missing else "add nodes with --nodes, and repair again"
        raise Failure(
            f"all can be read, but pieces of {counted(tally.weak, 'segment')} are missing: {way_out}"
        )
    if missing:
        say(f"Every segment has enough pieces. Nodes still missing: {', '.join(map(str, missing))}.")
    else:
        say("Every segment has its pieces.")
