"""An orderly stop: first take the writes that the kernel still holds, then detach the mount."""

import logging
import signal
import subprocess
from contextlib import suppress

import trio

from storjfs.daemon import dirty_pages
from storjfs.daemon.mount_table import read_mounts
from storjfs.daemon.session import Session
from storjfs.fs.volume import Notice

log = logging.getLogger(__name__)

HAND_OVER_SECONDS = 60


async def obey_signals(session: Session, task_status: trio.TaskStatus[None]) -> None:
    """The first signal unmounts and drains. A second leaves the rest for the next mount."""
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        task_status.started()
        is_repeated = False
        async for number in signals:
            log.info("Received %s.", signal.Signals(number).name)
            if is_repeated:
                for scope in (session.hand_over_scope, session.drain_scope, session.farewell_scope):
                    scope.cancel()
            is_repeated = True
            session.stop_asked.set()


async def detach_when_asked(session: Session) -> None:
    await session.stop_asked.wait()
    mountpoint = session.plan.mountpoint
    paths = session.volume.paths_being_written() if session.mounted else []
    mount = read_mounts().get(mountpoint)
    if paths and mount and mount.device == session.device:
        session.cut_off = [Notice(path, "the mount ended before its last writes arrived") for path in paths]
        with session.hand_over_scope, trio.move_on_after(HAND_OVER_SECONDS):
            if await _hand_over(dirty_pages.request(mountpoint, paths)):
                session.cut_off = []
    session.mount_scope.cancel()


async def _hand_over(request: bytes) -> bool:
    try:
        # In a session of its own, or a second Ctrl-C would reach it before us.
        child = await trio.lowlevel.open_process(
            dirty_pages.COMMAND, stdin=subprocess.PIPE, start_new_session=True
        )
    except OSError as error:
        log.error("cannot collect the writes that the kernel holds: %s", error.strerror)
        return False
    assert child.stdin
    try:
        with suppress(trio.BrokenResourceError):
            async with child.stdin:
                await child.stdin.send_all(request)
        return await child.wait() == 0
    finally:
        child.kill()  # and not awaited: it can wait on the mount until that is gone
