"""`storjfs mount`."""

import os
import sys
from typing import Any

import click

from storjfs.cli import habits, launch, preflight
from storjfs.cli.display import note
from storjfs.cli.options import place_options
from storjfs.daemon.mount_table import locate
from storjfs.daemon.plan import MountPlan
from storjfs.daemon.remotes import gcs
from storjfs.messages.failure import Failure
from storjfs.settings import config, grants, ownership, units
from storjfs.settings.location import Location


class _WithConfig(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            ctx.default_map = config.mount_defaults()
        try:
            return super().parse_args(ctx, list(args))
        except click.NoSuchOption as error:
            habits.refuse_foreign_flags(ctx, args, error.option_name)
            raise


@click.command(cls=_WithConfig, context_settings={"show_default": True})
@click.argument("location", metavar="BUCKET[/PREFIX]")
@click.argument("mountpoint", metavar="DIR", type=click.Path(readable=False))
@place_options
@click.option("--create", is_flag=True, help="Create the bucket if it is missing.")
@click.option("--state-dir", metavar="DIR", help="Holds the cache, and the only copy of unsent changes.")
@click.option("--cache-size", type=units.SIZE, default="10G", help="The limit of the whole state folder.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--at", type=units.PAST_TIME, help="Show a versioned bucket as it was then, read-only.")
@click.option("--allow-other/--no-allow-other", help="Let other users in, as the files' modes allow.")
@click.option("--uid", type=ownership.USER, help="The owner of files that store none.  [default: you]")
@click.option("--gid", type=ownership.GROUP, help="The group of files that store none.  [default: yours]")
@click.option("--file-perms", type=ownership.MODE, help="The mode of files that store none.  [default: 644]")
@click.option("--dir-perms", type=ownership.MODE, help="The mode of folders that store none.  [default: 755]")
@click.option("--umask", type=ownership.MODE, help="Bits to clear in those modes, or else in 666 and 777.")
@click.option("--shared-locks/--no-shared-locks", help="Make file locks hold between mounts. Slower.")
@click.option("--write-through/--no-write-through", help="Make close and fsync wait for the bucket.")
@click.option(
    "--write-delay",
    type=units.DURATION,
    help="How long a change rests before it is sent.  [default: 1s, more for large files saved often]",
)
@click.option("--dir-cache-time", type=units.DURATION, default="1m", help="How soon outside changes show.")
@click.option("--timeout", type=units.DURATION, default="30s", help="How long to wait for a silent network.")
@click.option("--bwlimit", type=units.RATE, default="off", help="The most bytes a second, each way.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics there.")
@click.option("--gcs-parts-bucket", metavar="BUCKET", help="For gs://: where the parts of uploads are kept.")
@click.option("--gcs-billing-project", metavar="PROJECT", help="For gs://: who pays, if the requester does.")
@click.option("--notify/--no-notify", default=True, help="Tell the desktop of conflicts and failures.")
@click.option("--foreground", is_flag=True, help="Stay in this process until unmounted.")
@click.option("--segment-size", type=units.SIZE, hidden=True)
@click.option("--quiet-time", type=units.DURATION, default="1s", hidden=True)
@click.option("--kernel-option", "kernel_options", multiple=True, hidden=True)
def mount(foreground: bool, **options: Any) -> None:
    """Mount a bucket on an empty folder.

    With no access grant the bucket lives in the embedded store, on this machine.
    gs://BUCKET mounts Google Cloud Storage.
    """
    plan = _plan(**options)
    os.environ.pop(grants.ENVIRONMENT_VARIABLE, None)  # no child needs it
    if foreground:
        sys.exit(launch.in_foreground(plan))
    launch.in_background(plan)


def _plan(
    location: str,
    mountpoint: str,
    access: str | None,
    local: bool,
    state_dir: str | None,
    read_only: bool,
    **as_given: Any,
) -> MountPlan:
    if as_given["timeout"] <= 0:
        raise Failure("--timeout must be more than zero")
    if as_given["shared_locks"] and (read_only or as_given["at"] is not None):
        raise Failure("shared locks are kept in the bucket, so a read-only mount needs --no-shared-locks")
    place = Location.parse(location)
    gcs.check_options(place, access, local, as_given["gcs_parts_bucket"], as_given["gcs_billing_project"])
    grant = grants.choose(access, local) if place.scheme == "sj" else None
    if place.scheme == "sj" and grant is None and not local and (warning := grants.no_default_warning()):
        note(warning)
    preflight.check_fuse()
    if as_given["allow_other"]:
        preflight.check_allow_other()
    return MountPlan(
        location=str(place),
        mountpoint=preflight.claim_mountpoint(mountpoint),
        grant=grant.serialize() if grant else None,
        grant_name=grants.lasting_name(access) if grant else None,
        state_dir=locate(os.path.expanduser(state_dir))[0] if state_dir else None,
        read_only=read_only or as_given["at"] is not None,
        **as_given,
    )
