"""A mount, from mounting to unmounting."""

import os
from collections.abc import Sequence
from pathlib import Path

import pyfuse3
import trio

from storjfs.fs.filesystem import Filesystem
from storjfs.fs.kernel.operations import Operations
from storjfs.fs.kernel.relay import intercepted
from storjfs.fs.kernel.workers import session_descriptor


class MountError(Exception):
    """The kernel or fusermount3 refused the mount, and wrote why to standard error."""


async def serve(
    filesystem: Filesystem,
    mountpoint: Path,
    *,
    source: str,
    read_only: bool = False,
    allow_other: bool = False,
    extra_options: Sequence[str] = (),
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Mount, report as started once the kernel has said hello, and return when the mount is gone.

    Cancelling detaches the mount. `source` is what `df` and /proc/mounts show; the type is `fuse.storjfs`.
    """
    plain_source = "".join(c if c.isascii() and (c.isalnum() or c in ":/._-") else "_" for c in source)
    options = {"default_permissions", "nosuid", "nodev", "subtype=storjfs", f"fsname={plain_source}"}
    options.update(extra_options, ["ro"] * read_only, ["allow_other"] * allow_other)
    operations = Operations(filesystem)
    try:
        pyfuse3.init(operations, os.fspath(mountpoint), options)
    except RuntimeError as error:
        raise MountError(str(error)) from error
    try:
        with intercepted(await session_descriptor(), filesystem) as relay:
            async with trio.open_nursery() as nursery:

                async def announce() -> None:
                    await operations.greeted.wait()
                    task_status.started()
                    await filesystem.inodes.send_invalidations(relay.device.invalidate)

                nursery.start_soon(announce)
                nursery.start_soon(filesystem.handles.followers.run, relay.device.grow)
                await relay.run()
                nursery.cancel_scope.cancel()
    finally:
        pyfuse3.close(unmount=True)
        filesystem.handles.abandon_all()
        if filesystem.locks:
            filesystem.locks.abandon_all()
