"""Which state folder, bucket and grant the user means when nothing is mounted."""

import os

from storjfs.cli.display import note
from storjfs.daemon.plan import RemotePlan
from storjfs.daemon.remotes import gcs
from storjfs.messages.failure import Failure
from storjfs.settings import config, grants, mount_notes, units
from storjfs.settings.location import Location
from storjfs.settings.mount_notes import MountNote


def find_note(mountpoint: str, state_dir: str | None, bucket: str | None) -> MountNote | None:
    """Of the mounts that fit, the latest that may have left something, or else the latest."""
    fitting = [
        each
        for each in mount_notes.load_all()
        if (each.state_dir == state_dir if state_dir else each.mountpoint == mountpoint)
        if bucket is None or each.location == str(Location.parse(bucket))
    ]
    if state_dir or not fitting:
        return next(iter(fitting), None)
    chosen, *others = [each for each in fitting if not each.drained] or fitting[:1]
    note(f"Reading the state folder of {chosen.location}, {chosen.state_dir}.")
    for other in others:
        note(f"{other.location} may have left changes here too; see `storjfs rescue {other.state_dir}`.")
    return chosen


def plan_remote(noted: MountNote | None, bucket: str | None, access: str | None, local: bool) -> RemotePlan:
    """Options beat the note."""
    location = Location.parse(bucket or (noted.location if noted else ""))
    gcs.check_options(location, access, local, None)
    return RemotePlan(
        location=str(location),
        grant=_grant(noted, access, local) if location.scheme == "sj" else None,
        timeout=units.parse_duration(str(config.mount_defaults().get("timeout", "30s"))),
        segment_size=noted.segment_size if noted else None,
        gcs_parts_bucket=noted.gcs_parts_bucket if noted else None,
        gcs_billing_project=noted.gcs_billing_project if noted else None,
        read_only=True,
        for_rescue=True,
    )


def _grant(noted: MountNote | None, access: str | None, local: bool) -> str | None:
    if noted is None or access is not None or local:
        grant = grants.choose(access, local)
        return grant.serialize() if grant else None
    if noted.local:
        return None
    way_out = "give --access with any grant that has its passphrase, even a revoked or expired one"
    if noted.access and (os.path.exists(noted.access) or grants.is_saved(noted.access)):
        return grants.resolve(noted.access).serialize()
    if grant := grants.choose(None, local=False):
        return grant.serialize()
    if noted.access:
        raise Failure(f"the grant of that mount, {noted.access}, is gone; {way_out}")
    raise Failure(f"the grant of that mount was not saved; {way_out}")
