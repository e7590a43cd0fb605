"""Mounting `gs://`. The remote is imported late, because it needs the `gcs` extra."""

import os
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from storjfs.daemon.control.protocol import path_bytes
from storjfs.daemon.plan import RemotePlan
from storjfs.messages.failure import Failure
from storjfs.remote.base import Remote
from storjfs.remote.errors import BucketNotFound, PermissionDenied, RemoteError, Throttled, Unavailable
from storjfs.remote.history import AsOf
from storjfs.settings.config import check_version
from storjfs.settings.folders import config_folder, write_private
from storjfs.settings.location import Location
from storjfs.settings.textfile import read_text
from storjfs.settings.units import format_time

if TYPE_CHECKING:
    from storjfs.remote.gcs import GcsRemote
    from storjfs.remote.gcs.credentials import TokenSource

EMULATOR_VARIABLE = "STORAGE_EMULATOR_HOST"
CREDENTIALS_VARIABLE = "GOOGLE_APPLICATION_CREDENTIALS"
KEY_FORMAT_VERSION = 1
PARTS_PROBE_SECONDS = 5  # an offline mount must not wait longer for it


def check_options(
    place: Location,
    access: str | None,
    local: bool,
    parts_bucket: str | None,
    billing_project: str | None = None,
) -> None:
    """Runs for every mount, before the daemon leaves the working directory."""
    if place.scheme != "gs":
        for flag, value in (("--gcs-parts-bucket", parts_bucket), ("--gcs-billing-project", billing_project)):
            if value is not None:
                raise Failure(f"{flag} goes only with gs://BUCKET")
        return
    if access or local:
        raise Failure("--access and --local do not go with gs://, which uses Application Default Credentials")
    if path := os.environ.get(CREDENTIALS_VARIABLE):
        os.environ[CREDENTIALS_VARIABLE] = os.path.abspath(path)


@asynccontextmanager
async def open_place(location: Location, plan: RemotePlan) -> AsyncIterator["GcsPlace"]:
    try:
        from storjfs.remote.gcs import Options, open_bucket, options
    except ImportError:
        raise Failure("gs:// needs the gcs extra; install it with `pip install 'storjfs[gcs]'`") from None
    emulator = os.environ.get(EMULATOR_VARIABLE)
    parts_bucket = plan.gcs_parts_bucket and plan.gcs_parts_bucket.removeprefix("gs://").removesuffix("/")
    try:
        options.check_bucket_name(location.bucket)
        chosen = Options(
            options.emulator_endpoint(emulator) if emulator else options.GOOGLE,
            parts_bucket,
            plan.timeout,
            plan.bwlimit or None,
            plan.segment_size or Options().segment_size,
            plan.gcs_billing_project,
        )
    except ValueError as error:
        raise Failure(str(error)) from None
    try:
        tokens = None if emulator else await _credentials(plan.timeout)
    except Failure:
        if not plan.for_rescue:
            raise
        tokens = None
    key = wrapping_key(config_folder() / "gcs.key")
    async with open_bucket(location.bucket, path_bytes(location.prefix), key, tokens, chosen) as remote:
        place = GcsPlace(remote, location.bucket)
        if emulator:
            place.notes.append(f"Using the emulator at {chosen.endpoint}, since {EMULATOR_VARIABLE} is set.")
        await place.prepare(plan.at, None if plan.read_only else parts_bucket)
        yield place


async def _credentials(timeout: float) -> "TokenSource":
    from storjfs.remote.gcs.credentials import DefaultCredentials

    try:
        return await DefaultCredentials.find(timeout)
    except PermissionDenied as error:
        if not (path := os.environ.get(CREDENTIALS_VARIABLE)):
            raise Failure(
                f"{error}; run `gcloud auth application-default login`, "
                f"or set {CREDENTIALS_VARIABLE} to a service account's key file"
            ) from None
        # Not echoed unless it is a file: people paste the key itself there.
        named = f"{path} is not a Google credentials file" if os.path.isfile(path) else "it names no file"
        raise Failure(
            f"{CREDENTIALS_VARIABLE} is set, but {named}; point it at a service account's key, or unset it"
        ) from None


def wrapping_key(path: Path) -> bytes:
    """GCS credentials hold no lasting secret, so this file protects every gs:// mount's state folder."""
    if not path.exists():
        draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
        write_private(draft, f"storjfs-gcs-key {KEY_FORMAT_VERSION}\n{secrets.token_hex(32)}\n")
        try:
            with suppress(FileExistsError):  # another first mount was quicker, and its key counts
                os.link(draft, path)
        finally:
            draft.unlink()
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    if path.stat().st_mode & 0o077:
        raise Failure(f"other users may read {path}, which protects the state folder; run `chmod 600` on it")
    match = re.fullmatch(r"storjfs-gcs-key ([0-9]{1,9})\s+(.*?)\s*", read_text(path), re.DOTALL)
    if match:
        check_version(path, int(match[1]), KEY_FORMAT_VERSION)
    if not match or not re.fullmatch(r"[0-9a-f]{64}", match[2]):
        raise Failure(
            f"{path} is damaged; restore it, or delete it and the state folders of gs:// mounts, "
            "which loses the changes that they have not sent"
        )
    return bytes.fromhex(match[2])


class GcsPlace:
    may_create = False  # a bucket needs a project and a location, which are for gcloud to choose

    def __init__(self, remote: "GcsRemote", bucket: str) -> None:
        remote.mind_versioning()
        self._gcs = remote
        self._bucket = bucket
        self.remote: Remote = remote
        self.notes = ["This remote is not encrypted end to end: Google can read its names and contents."]

    async def prepare(self, at: int | None, parts_bucket: str | None) -> None:
        import trio  # late, since `storjfs mount` imports this module and has no other use for trio

        if parts_bucket:
            try:
                with trio.move_on_after(PARTS_PROBE_SECONDS), suppress(Unavailable, Throttled):
                    await self._gcs.probe_parts_bucket()
            except RemoteError as error:
                raise Failure(f"--gcs-parts-bucket: {_explanation(error, parts_bucket)}") from None
        if at is not None:
            await self._go_back(at)

    async def _go_back(self, time_ns: int) -> None:
        try:
            versioned = await self._gcs.keeps_versions()
        except RemoteError as error:
            raise self.explain(error) from None
        if not versioned:
            raise Failure(
                f"--at needs old versions, and gs://{self._bucket} keeps none; "
                f"`gcloud storage buckets update gs://{self._bucket} --versioning` keeps them from now on"
            )
        self.remote = AsOf(self._gcs, time_ns)
        self.notes.append(f"Showing the bucket as it was at {format_time(time_ns)}.")

    async def create_bucket(self) -> None:
        raise self.explain(BucketNotFound())

    def explain(self, error: RemoteError) -> Failure:
        return Failure(_explanation(error, self._bucket))

    def share(self, prefix: bytes, read_only: bool, expires: int | None) -> str:
        raise Failure("gs:// has no access grants; share it through Google Cloud's IAM")


def _explanation(error: RemoteError, bucket: str) -> str:
    if isinstance(error, BucketNotFound):
        return (
            f"the bucket gs://{bucket} does not exist; "
            f"check the name, or make it with `gcloud storage buckets create gs://{bucket}`"
        )
    if isinstance(error, PermissionDenied):
        return (
            f"{error}; give the account roles/storage.objectUser on gs://{bucket}, "
            "or log in anew with `gcloud auth application-default login`"
        )
    if isinstance(error, Unavailable):
        return f"{error}; a first mount needs the bucket, so check the network"
    return str(error)
