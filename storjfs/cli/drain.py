"""Having a mount send its changes, as every command does that works on the bucket."""

import os
from contextlib import suppress

from storjfs.cli import progress
from storjfs.cli.display import note
from storjfs.daemon.control.client import Daemon
from storjfs.daemon.control.protocol import Message, path_bytes
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted

MAX_REASONS_SHOWN = 20


def drain_or_fail(daemon: Daemon, *, open_files: bool = False) -> None:
    outcome = drain(daemon, open_files=open_files)
    if outcome["unsent"]:
        show_reasons(outcome["reasons"])
        raise Failure(
            f"{counted(outcome['unsent'], 'change')} still pending, safe in the state folder; "
            "run `storjfs sync` once the cause is gone, or save the files with `storjfs rescue`"
        )


def drain_or_warn(daemon: Daemon) -> None:
    if unsent := drain(daemon)["unsent"]:
        note(f"Warning: the bucket lacks {counted(unsent, 'pending change')}; `storjfs status` says why.")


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


def show_reasons(reasons: list[Message]) -> None:
    for reason in reasons[:MAX_REASONS_SHOWN]:
        note(f"Not sent: {reason['path'] or '.'}: {reason['message']}")
