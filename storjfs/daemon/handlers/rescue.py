"""Listing, saving and discarding what is not in the bucket, with or without a mount."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path

from storjfs.daemon.control.protocol import Message, path_text
from storjfs.daemon.mount_table import check_outside, is_inside
from storjfs.fs.volume import Volume
from storjfs.messages.failure import Failure

Emit = Callable[[Message], Awaitable[None]]


async def rescue(
    volume: Volume, mountpoint: str | None, destination: str | None, discard: bool, emit: Emit
) -> int:
    """Emits what it saves, or with nothing else to do, what it would. Returns how many it discarded."""
    status = volume.status()
    if destination:
        _check_destination(volume, mountpoint, destination)
        results = await volume.rescue(Path(destination))
        for saved in results:
            await emit({"path": str(saved.path), "reason": saved.reason, "missing": saved.missing_bytes})
        if discard and any(saved.missing_bytes for saved in results):
            raise Failure("some copies are incomplete, so nothing was discarded; retry when online")
        if discard and len(volume.status().rescuable) > len(status.rescuable):
            raise Failure("more was set aside meanwhile, so nothing was discarded; run this again")
    elif not discard:
        for notice in status.rescuable + status.errors:
            await emit({"path": path_text(notice.path), "reason": notice.message})
    return volume.discard_leftovers() if discard else 0


def _check_destination(volume: Volume, mountpoint: str | None, destination: str) -> None:
    status = volume.status()
    parents = {Path(destination, os.fsdecode(each.path)).parent for each in status.rescuable + status.errors}
    for folder in (Path(destination), *parents):  # a file's own path can lead back into the mount
        if mountpoint:
            check_outside(mountpoint, folder, "the destination")
        if is_inside(folder, volume.settings.state_dir):
            raise Failure(f"the destination {folder} lies in the state folder; choose another")
