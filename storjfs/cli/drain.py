"""Having a mount send its changes, as every command does that works on the bucket."""

import os
from contextlib import suppress

from storjfs.cli import progress
from storjfs.cli.display import note
from storjfs.daemon.control.client import Daemon
from storjfs.daemon.control.protocol import Message, path_bytes
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, in_the_bucket

MAX_REASONS_SHOWN = 20
RETRY_ADVICE = "run `storjfs sync` once the cause is gone, or save the files with `storjfs rescue`"


def drain_or_fail(daemon: Daemon) -> None:
    """What is left only for rescue is no obstacle: it will never change the bucket."""
    outcome = drain(daemon)
    if pending_in(outcome):
        raise not_drained(outcome, RETRY_ADVICE, "not in the bucket: ")


def drain_or_warn(daemon: Daemon) -> None:
    if pending := pending_in(drain(daemon)):
        note(f"Warning: the bucket lacks {counted(pending, 'pending change')}; `storjfs status` says why.")


def pending_in(outcome: Message) -> int:
    return int(outcome["unsent"] - outcome.get("needs_rescue", 0))  # an older daemon does not count them


def not_drained(outcome: Message, advice: str, opening: str = "") -> Failure:
    """Shows the reasons first. `advice` is for the changes that can still be sent."""
    for reason in outcome["reasons"][:MAX_REASONS_SHOWN]:
        note(f"Not sent: {reason['path'] or '.'}: {reason['message']}")
    for warning in outcome.get("warnings", ()):
        note(warning)
    parts = []
    if stranded := outcome.get("needs_rescue"):
        parts.append(
            f"{counted(stranded, 'file')} that no mount can send; "
            "save what is left with `storjfs rescue DIR DEST`"
        )
    if pending := pending_in(outcome):
        parts.append(f"{counted(pending, 'change')} pending in the state folder; {advice}")
    return Failure(opening + "; and ".join(parts))


def drained(outcome: Message) -> str:
    """People delete their originals on these words. An older daemon reports only some of the fields."""
    there = in_the_bucket(outcome.get("store"))
    if outcome.get("refusal"):
        return "Nothing is pending."
    if set_aside := outcome.get("set_aside"):
        files = counted(set_aside, "unfinished or damaged file")
        return f"`storjfs rescue` still holds {files}. Everything else is {there}."
    if outcome.get("is_changing"):
        return f"Every change made so far is {there}; programs are still writing."
    if later := outcome.get("later_changes"):
        return f"Every change made before this command is {there}; {counted(later, 'later change')} pending."
    return f"Everything is {there}."


def warn(outcome: Message) -> None:
    if refusal := outcome.get("refusal"):
        note(f"Warning: {refusal}")
    for warning in outcome.get("warnings", ()):
        note(warning)
    if conflicts := outcome.get("conflicts"):
        note(f"Warning: {counted(conflicts, 'conflict')} with changes made elsewhere; see `storjfs status`.")


def drain(daemon: Daemon, *, open_files: bool = False) -> Message:
    """Only `storjfs sync` asks for files that are still being written: they may be half done."""
    if open_files and daemon.mounted:
        for path in paths_being_written(daemon):
            _collect_dirty_pages(os.path.join(os.fsencode(daemon.mountpoint), path))
    with progress.showing("Sending") as report:
        outcome: Message = daemon.call("sync", open_files=open_files and daemon.mounted, on_progress=report)
    return outcome


def paths_being_written(daemon: Daemon) -> list[bytes]:
    paths: list[str] = []
    daemon.call("being_written", on_item=paths.append)
    return [path_bytes(path) for path in paths]


def _collect_dirty_pages(path: bytes) -> None:
    """Any close makes the kernel hand over a file's pages. The daemon must not touch its own mount."""
    for access in (os.O_RDONLY, os.O_WRONLY):  # the file's mode may allow only one
        with suppress(OSError):  # gone meanwhile, or failing in a way that the drain reports
            os.close(os.open(path, access | os.O_NOFOLLOW | os.O_NONBLOCK))
            return
