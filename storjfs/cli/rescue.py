"""`storjfs rescue`."""

import logging
import os
from collections.abc import Callable

import click

from storjfs.cli import former_mount
from storjfs.cli.display import note, say
from storjfs.cli.options import ANY_PATH, place_options
from storjfs.daemon.control.client import Daemon, daemon_draining, daemon_holding, daemon_of, out_of_reach
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.mount_table import MountEntry, is_dead, locate
from storjfs.daemon.plan import RemotePlan
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size
from storjfs.settings.folders import is_state_folder


@click.command()
@click.argument("path", metavar="DIR", type=ANY_PATH)
@click.argument("destination", metavar="[DEST]", type=ANY_PATH, required=False)
@click.option("--discard", is_flag=True, help="Drop what was set aside, after saving it if DEST is given.")
@click.option("--bucket", metavar="BUCKET[/PREFIX]", help="What was mounted, if storjfs has no note of it.")
@click.option("--state-dir", metavar="DIR", help="The state folder, if the mount was given one.")
@place_options
def rescue(
    path: str,
    destination: str | None,
    discard: bool,
    bucket: str | None,
    state_dir: str | None,
    access: str | None,
    local: bool,
) -> None:
    """Save what is not in the bucket.

    Copies unsent files, and what a crash or damage set aside, to the folder DEST. With no DEST it lists them.
    DIR is a mount, a former mountpoint or a state folder: nothing needs to be mounted.
    """
    if destination == "":
        raise Failure("DEST is empty, so nothing was saved or discarded; give a folder")
    destination = destination and locate(destination)[0]
    absolute, mount = locate(path)
    if state_dir:
        state_dir = locate(os.path.expanduser(state_dir))[0]
    elif not mount and is_state_folder(absolute):
        state_dir = absolute
    found = incomplete = worth_retrying = 0

    def show(item: Message) -> None:
        nonlocal found, incomplete, worth_retrying
        found += 1
        is_notice = item["path"] is None and item["reason"].startswith(".: ")
        if destination and not (item["complete"] or is_notice):
            incomplete += 1
            worth_retrying += item["retry_helps"]
        say(_outcome(item) if destination else f"{item['path'] or '.'}: {item['reason']}")

    daemon = None if bucket or state_dir else _daemon_at(absolute, mount)
    if daemon is None:
        mountpoint = mount.mountpoint if mount else absolute
        noted = former_mount.find_note(mountpoint, state_dir, bucket)
        state_dir = state_dir or (noted.state_dir if noted else None)
        daemon = daemon_holding(state_dir) if state_dir else None
    if daemon:
        with daemon:
            discarded = daemon.call("rescue_unsent", destination=destination, discard=discard, on_item=show)
    elif noted or bucket:
        plan = former_mount.plan_remote(noted, bucket, access, local)
        discarded = _rescue_unmounted(plan, state_dir, destination, discard, show)
    else:
        raise Failure(
            f"storjfs has no note of what {state_dir} belongs to; add --bucket BUCKET[/PREFIX]"
            if state_dir
            else f"storjfs has no note of a mount at {mountpoint}; add --bucket BUCKET[/PREFIX], "
            "and --access, --local or --state-dir if that mount had them"
        )
    if worth_retrying:
        raise Failure(
            f"parts of {counted(worth_retrying, 'file')} could not be fetched from the bucket; "
            "keep the state folder, and run this again when online and with a valid grant"
        )
    if incomplete:
        note(f"Warning: {counted(incomplete, 'file')} could not be saved whole.")
    if discard:
        say(f"Discarded {counted(discarded, 'unfinished or damaged file')}.")
    elif not found:
        say("Nothing to rescue.")
    elif not destination:
        say("Save these with `storjfs rescue DIR DEST`.")


def _daemon_at(absolute: str, mount: MountEntry | None) -> Daemon | None:
    if mount is None:
        return daemon_draining(absolute)
    if (daemon := daemon_of(mount)) or is_dead(mount):
        return daemon
    raise out_of_reach(mount)


def _rescue_unmounted(
    plan: RemotePlan,
    state_dir: str | None,
    destination: str | None,
    discard: bool,
    show: Callable[[Message], None],
) -> int:
    import trio

    from storjfs.daemon.handlers import rescue as handler
    from storjfs.daemon.unmounted import open_unmounted

    async def emit(item: Message) -> None:
        show(item)

    async def run() -> int:
        async with open_unmounted(plan, state_dir, to_discard=discard) as volume:
            return await handler.rescue(volume, None, destination, discard, emit)

    logging.getLogger("storjfs").setLevel(logging.ERROR)  # its warnings would repeat the results
    return trio.run(run)


def _outcome(file: Message) -> str:
    if file["path"] is None:
        return f"Not saved: {file['reason'].removeprefix('.: ')}"
    if file["complete"]:
        return f"Saved {file['path']} ({file['reason']})"
    gap = f"{size(file['missing'])} missing or damaged" if file["missing"] else "some writes are missing"
    retry = "; a retry when online may fetch more" * file["retry_helps"]
    return f"Saved in part {file['path']} ({file['reason']}; {gap}{retry})"
