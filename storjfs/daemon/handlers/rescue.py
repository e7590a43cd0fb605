"""Listing, saving and discarding what is not in the bucket, with or without a mount."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import trio

from storjfs.daemon.control.protocol import Message, path_text
from storjfs.daemon.mount_table import check_outside, is_inside
from storjfs.fs.volume import Rescued, Volume
from storjfs.messages.failure import Failure
from storjfs.writeback.state.folder import sync_path

Emit = Callable[[Message], Awaitable[None]]


async def rescue(
    volume: Volume, mountpoint: str | None, destination: str | None, discard: bool, emit: Emit
) -> int:
    """Emits what it saves, or with nothing else to do, what it would. Returns how many it discarded."""
    if destination:
        _check_destination(volume, mountpoint, destination)
        leftovers = len(volume.status().rescuable)
        results = await volume.rescue(Path(destination))
        for saved in results:
            await emit(_described(saved))
        await trio.to_thread.run_sync(_flush_names, results)
        if discard and any(saved.retry_helps and not saved.complete for saved in results):
            raise Failure(
                "parts of some files could not be fetched, so nothing was discarded; "
                "retry when online, or give --discard with no DEST to do without them"
            )
        if discard and len(volume.status().rescuable) > leftovers:
            raise Failure("more was set aside meanwhile, so nothing was discarded; run this again")
    elif not discard:
        for notice in volume.unsent():
            await emit({"path": path_text(notice.path), "reason": notice.message})
    if not discard:
        return 0
    discarded = volume.discard_leftovers()
    await volume.wait_until_freed()
    return discarded


def _flush_names(results: list[Rescued]) -> None:
    """The copies may soon be the only ones."""
    for folder in {folder for saved in results if saved.path for folder in saved.path.parents}:
        with suppress(OSError):  # not ours to read, or on a filesystem that cannot do it
            sync_path(folder)


def _described(saved: Rescued) -> Message:
    return {
        "path": saved.path and str(saved.path),
        "reason": saved.reason,
        "missing": saved.missing_bytes,
        "complete": saved.complete,
        "retry_helps": saved.retry_helps,
    }


def _check_destination(volume: Volume, mountpoint: str | None, destination: str) -> None:
    parents = {Path(destination, os.fsdecode(each.path)).parent for each in volume.unsent()}
    for folder in (Path(destination), *parents):  # a file's own path can lead back into the mount
        if mountpoint:
            check_outside(mountpoint, folder, "the destination")
        if is_inside(folder, volume.settings.state_dir):
            raise Failure(f"the destination {folder} lies in the state folder; choose another")
