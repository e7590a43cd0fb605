"""The life of a mount: open, mount, answer commands, and drain when the mount goes."""

import gc
import logging
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

import trio

from storjfs.daemon import empty_prefix, logs, mount_table, stopping
from storjfs.daemon.control import protocol
from storjfs.daemon.control.client import draining
from storjfs.daemon.control.server import ControlServer
from storjfs.daemon.handlers.bucket import BucketRequests
from storjfs.daemon.handlers.files import FileRequests
from storjfs.daemon.handlers.volume import VolumeRequests
from storjfs.daemon.left_behind import left_behind
from storjfs.daemon.mount_table import check_outside
from storjfs.daemon.plan import MountPlan
from storjfs.daemon.remotes.opening import Place, open_place
from storjfs.daemon.session import Session
from storjfs.desktop import notifications
from storjfs.fs import kernel
from storjfs.fs.volume import MIN_CACHE_SIZE, Settings, Volume, open_volume
from storjfs.messages.failure import Failure, as_failure
from storjfs.messages.wording import counted, size
from storjfs.remote.errors import BucketNotFound, RemoteError
from storjfs.remote.history import AsOf
from storjfs.settings import mount_notes
from storjfs.settings.folders import (
    PAST_VIEW_PREFIX,
    embedded_store_folder,
    log_file,
    mount_name,
    states_folder,
)
from storjfs.settings.location import Location
from storjfs.settings.ownership import default_mode
from storjfs.writeback.state.folder import StateError, default_name

log = logging.getLogger(__name__)

PREDECESSOR_SECONDS = 30  # how long a new mount waits for one that is still draining
FAREWELL_SECONDS = 10  # how long commands get to collect their answers
WANTED_DESCRIPTORS = 65536

Tell = Callable[[str], None]


def run(plan: MountPlan, note: Tell, ready: Tell) -> int:
    """Returns the exit status: 0 when everything is in the bucket."""
    if plan.cache_size < MIN_CACHE_SIZE:
        raise Failure(f"--cache-size is {size(plan.cache_size)}, and must be at least {size(MIN_CACHE_SIZE)}")
    log_path = log_file(plan.mountpoint)
    check_outside(plan.mountpoint, log_path, "the log")
    if plan.grant is None and Location.parse(plan.location).scheme == "sj":
        check_outside(plan.mountpoint, embedded_store_folder(), "the embedded store")
    if plan.state_dir and mount_table.is_inside(log_path, plan.state_dir):
        raise Failure(f"the state folder would hold the log {log_path}; give --state-dir a folder of its own")
    logs.log_to_file(log_path)
    _keep_clear_of(plan.mountpoint)
    _raise_descriptor_limit()
    gc.freeze()  # collections need not go through the modules again and again
    gc.set_threshold(20_000, 2, 1)  # few young collections, which must not put off those of old garbage

    def noted(line: str) -> None:
        log.info("%s", line)
        note(line)

    try:
        return trio.run(_live, plan, noted, ready)
    except Exception as error:
        failure = as_failure(error)
        log.error("stopped: %s", failure.message if failure else "internal error", exc_info=not failure)
        raise


def _keep_clear_of(mountpoint: str) -> None:
    sys.path[:] = [entry for entry in sys.path if not mount_table.is_inside(entry, mountpoint)]
    os.chdir("/")


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, WANTED_DESCRIPTORS)), hard))


async def _live(plan: MountPlan, note: Tell, ready: Tell) -> int:
    async with AsyncExitStack() as stack:
        place = await stack.enter_async_context(open_place(plan))
        volume = await _open_volume(stack, plan, place, note)
        try:
            problem = await _probe(volume, place)
            if isinstance(place.remote, AsOf) and await place.remote.is_pruned():
                place.notes.append(
                    "Warning: `storjfs prune` has erased versions from then; files may be missing."
                )
        except RemoteError as error:
            raise place.explain(error) from None
        session = Session(plan, place, volume)
        if plan.metrics:
            from storjfs.daemon import metrics

            stack.enter_context(metrics.serving(plan.metrics, session))
        warnings = [*place.notes, *session.grant_warnings(), *_warnings(session, problem)]
        if not (problem or volume.status().pending_files):
            warnings += filter(None, [await empty_prefix.warning_about(plan, place.remote)])

        def mounted() -> None:
            for line in warnings:
                note(line)
            line = f"Mounted {plan.location} on {plan.mountpoint}{', read-only' * plan.read_only}."
            log.info("%s", line)
            ready(line)

        _leave_note(session, drained=False)
        await _serve(session, mounted)
        if not (session.unsent or volume.status().rescuable):
            _leave_note(session, drained=True)
    return os.EX_TEMPFAIL if session.unsent else os.EX_OK


def _leave_note(session: Session, *, drained: bool) -> None:
    plan = session.plan
    if plan.at is not None:
        return
    note = mount_notes.MountNote(
        location=plan.location,
        mountpoint=plan.mountpoint,
        state_dir=str(session.volume.settings.state_dir),
        local=plan.grant is None,
        access=plan.grant_name,
        segment_size=plan.segment_size,
        gcs_parts_bucket=plan.gcs_parts_bucket,
        gcs_billing_project=plan.gcs_billing_project,
        mounted_ns=time.time_ns(),
        drained=drained,
    )
    try:
        mount_notes.save(note)
    except OSError as error:  # a mount may be just what a full disk needs
        log.warning("cannot leave a note for `storjfs rescue`: %s", error.strerror)


async def _open_volume(stack: AsyncExitStack, plan: MountPlan, place: Place, note: Tell) -> Volume:
    state_dir = mount_table.locate(plan.state_dir or _default_state_dir(stack, plan, place))[0]
    check_outside(plan.mountpoint, state_dir, "the state folder")
    settings = Settings(
        Path(state_dir),
        cache_size=plan.cache_size,
        dir_cache_time=plan.dir_cache_time,
        timeout=plan.timeout,
        quiet_time=plan.quiet_time if plan.write_delay is None else plan.write_delay,
        back_off=plan.write_delay is None,
        read_only=plan.read_only,
        write_through=plan.write_through,
        shared_locks=plan.shared_locks,
        uid=plan.uid,
        gid=plan.gid,
        file_mode=default_mode(plan.file_perms, plan.umask, folder=False),
        folder_mode=default_mode(plan.dir_perms, plan.umask, folder=True),
    )
    with trio.move_on_after(PREDECESSOR_SECONDS):
        if draining([state_dir]):
            note("Waiting for the previous mount to finish sending its changes.")
        while draining([state_dir]):
            await trio.sleep(0.1)
    try:
        return await stack.enter_async_context(open_volume(place.remote, settings))
    except StateError as error:
        if draining([state_dir]):
            raise Failure(
                f"the previous mount is still sending its changes from {state_dir}; "
                "`storjfs unmount DIR` waits until it is done"
            ) from None
        raise Failure(str(error)) from None


def _default_state_dir(stack: AsyncExitStack, plan: MountPlan, place: Place) -> Path:
    if plan.at is None:
        return states_folder() / default_name(place.remote)
    # A view of the past has nothing pending, and "2h ago" never names the same time twice.
    scratch = states_folder() / (PAST_VIEW_PREFIX + mount_name(plan.mountpoint))
    shutil.rmtree(scratch, ignore_errors=True)
    stack.callback(shutil.rmtree, scratch, ignore_errors=True)
    return scratch


async def _probe(volume: Volume, place: Place) -> RemoteError | None:
    """Create the bucket only once it proves missing, or --create would hold up an offline mount."""
    if place.may_create:
        with suppress(BucketNotFound):
            if not isinstance(problem := await volume.probe(), BucketNotFound):
                return problem
        await place.create_bucket()
    return await volume.probe()


def _warnings(session: Session, problem: RemoteError | None) -> Iterator[str]:
    status = session.volume.status()
    if refusal := session.refusal:
        yield f"Warning: {refusal}. Until then only cached files can be read."
    elif problem:
        yield f"Warning: working offline ({problem}). Cached files can be read, and changes are sent later."
    if status.undecryptable:
        yield (
            f"Warning: {counted(status.undecryptable, 'object')} cannot be decrypted and will not be shown. "
            "The grant's passphrase is not the one they were written with."
        )
    if status.pending_files:
        fate = "to be sent once that is over" if problem else "being sent now"
        fate = "waiting for a mount that is not read-only" if session.plan.read_only else fate
        yield f"Warning: an earlier mount left {counted(status.pending_files, 'change')} pending, {fate}."
    files = [notice for notice in status.rescuable if notice.path]
    if len(files) < len(status.rescuable):
        yield "Warning: the journal in the state folder was damaged; see `storjfs rescue`."
    damaged = sum(notice.needs_rescue for notice in files)
    if damaged:
        yield (
            f"Warning: {counted(damaged, 'saved file')} cannot be sent, for damage in the state folder or a "
            "conflict; `storjfs rescue` names each and saves what is left."
        )
    if set_aside := len(files) - damaged:
        yield f"Warning: {counted(set_aside, 'unfinished or damaged file')} set aside; see `storjfs rescue`."
    plan, ours = session.plan, str(session.volume.settings.state_dir)
    for left in left_behind():
        is_related = left.note and (
            left.note.location == plan.location or left.note.mountpoint == plan.mountpoint
        )
        if is_related and left.state_dir != ours:
            yield f"Warning: another state folder, which this mount does not use, holds work {left}."


async def _serve(session: Session, mounted: Callable[[], None]) -> None:
    plan = session.plan
    handlers = VolumeRequests(session).handlers() | BucketRequests(session).handlers()
    handlers |= FileRequests(session).handlers()
    server = ControlServer(handlers, lambda: {"mountpoint": plan.mountpoint, "mounted": session.mounted})
    async with trio.open_nursery() as nursery:
        await nursery.start(stopping.obey_signals, session)
        nursery.start_soon(stopping.detach_when_asked, session)
        nursery.start_soon(session.meter.run)
        if plan.notify:
            nursery.start_soon(
                notifications.watch, session.volume.status, plan.mountpoint, lambda: session.refusal
            )
        with _refusal_explained(plan.mountpoint):
            await nursery.start(_hold_mount, session)
        session.device = mount_table.read_mounts()[plan.mountpoint].device
        digests = protocol.digest(plan.mountpoint), protocol.digest(session.volume.settings.state_dir)
        await nursery.start(server.serve, protocol.SocketName(session.device, *digests, os.urandom(8).hex()))
        mounted()
        await session.drained.wait()
        with session.farewell_scope:
            await session.rescuing.acquire()
            session.rescuing.release()
        with trio.move_on_after(FAREWELL_SECONDS):
            await server.wait_idle()
        nursery.cancel_scope.cancel()


async def _hold_mount(session: Session, task_status: trio.TaskStatus[None]) -> None:
    plan = session.plan
    with session.mount_scope:
        await kernel.serve(
            session.volume.filesystem,
            Path(plan.mountpoint),
            source=plan.location,
            read_only=plan.read_only,
            allow_other=plan.allow_other,
            extra_options=plan.kernel_options,
            task_status=task_status,
        )
    log.info("Unmounted %s.", plan.mountpoint)
    await session.drain_for_good()


@contextmanager
def _refusal_explained(mountpoint: str) -> Iterator[None]:
    """libfuse and fusermount3 write their reason to standard error, so borrow that."""
    standard_error = os.dup(2)
    with tempfile.TemporaryFile() as said:
        os.dup2(said.fileno(), 2)
        try:
            yield
        except kernel.MountError as error:
            said.seek(0)
            reason = " ".join(said.read().decode(errors="replace").split()) or error
            raise Failure(f"the system refused to mount {mountpoint}: {reason}") from None
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
