"""From a location to an open remote. Only this module knows which kinds there are."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Protocol

from storjfs.crypto.errors import CryptoError
from storjfs.crypto.grant import Grant, Permission
from storjfs.daemon.control.protocol import path_bytes
from storjfs.daemon.plan import RemotePlan
from storjfs.daemon.remotes import gcs
from storjfs.messages.failure import Failure
from storjfs.remote.base import Remote
from storjfs.remote.errors import AccountFrozen, BucketNotFound, PermissionDenied, RemoteError, Unavailable
from storjfs.remote.history import AsOf
from storjfs.remote.storj import Options, Project, Versioning, open_project
from storjfs.settings.folders import embedded_store_folder
from storjfs.settings.location import Location
from storjfs.settings.units import format_time


class Place(Protocol):
    remote: Remote
    notes: list[str]  # what to tell the user at mount time
    may_create: bool

    async def create_bucket(self) -> None: ...

    def explain(self, error: RemoteError) -> Failure:
        """Why a mount cannot start, and the way out."""

    def share(self, prefix: bytes, read_only: bool, expires: int | None) -> str:
        """Credentials for one folder of the remote."""


@asynccontextmanager
async def open_place(plan: RemotePlan) -> AsyncIterator[Place]:
    location = Location.parse(plan.location)
    if location.scheme == "gs":
        async with gcs.open_place(location, plan) as in_gcs:
            yield in_gcs
        return
    async with open_storj(plan.grant, _storj_options(plan), even_if_down=plan.for_rescue) as project:
        place = _StorjPlace(project, location, plan)
        if plan.at is not None:
            await place.go_back(plan.at)
        yield place


@asynccontextmanager
async def open_storj(
    grant: Grant | str | None, options: Options | None = None, *, even_if_down: bool = False
) -> AsyncIterator[Project]:
    """With no grant, the embedded store's project."""
    with _grant_or_embedded(grant, even_if_down) as usable:
        async with open_project(usable, options) as project:
            yield project


@contextmanager
def _grant_or_embedded(grant: Grant | str | None, even_if_down: bool) -> Iterator[Grant | str]:
    if grant is not None:
        yield grant
        return
    from storjfs.daemon.remotes.embedded import embedded_store

    with embedded_store(embedded_store_folder(), even_if_down=even_if_down) as embedded_grant:
        yield embedded_grant


def _storj_options(plan: RemotePlan) -> Options:
    try:
        return Options(plan.timeout, plan.bwlimit or None, plan.segment_size or Options().segment_size)
    except ValueError as error:
        raise Failure(str(error)) from None


class _StorjPlace:
    def __init__(self, project: Project, location: Location, plan: RemotePlan) -> None:
        self._project = project
        self._bucket = location.bucket
        self._prefix = path_bytes(location.prefix)
        self._is_embedded = plan.grant is None
        self.remote: Remote = project.archive(self._bucket, self._prefix)
        self.may_create = plan.at is None and (plan.create or self._is_embedded)
        self.notes = []
        if self._is_embedded:
            self.notes.append(
                f"Using the embedded store: the data stays on this machine, in {embedded_store_folder()}, "
                "with no redundancy."
            )

    async def go_back(self, time_ns: int) -> None:
        try:
            versioning = await self._project.get_versioning(self._bucket)
        except RemoteError as error:
            raise self.explain(error) from None
        if versioning not in (Versioning.ENABLED, Versioning.SUSPENDED):
            raise Failure(
                f"--at needs old versions, and {self._bucket} keeps none; "
                f"`storjfs bucket versioning {self._bucket} on` keeps them from now on"
            )
        self.remote = AsOf(self.remote, time_ns)
        self.notes.append(f"Showing the bucket as it was at {format_time(time_ns)}.")

    async def create_bucket(self) -> None:
        await self._project.create_bucket(self._bucket)

    def explain(self, error: RemoteError) -> Failure:
        if isinstance(error, BucketNotFound):
            return Failure(
                f"the bucket {self._bucket} does not exist; add --create, or see `storjfs bucket list`"
            )
        if isinstance(error, Unavailable):
            return Failure(
                f"{error}; a first mount needs the satellite, so check the network or `storjfs doctor`"
            )
        if isinstance(error, PermissionDenied) and not isinstance(error, AccountFrozen):
            return Failure(f"{error}; `storjfs doctor` shows what the grant allows")
        return Failure(str(error))

    def share(self, prefix: bytes, read_only: bool, expires: int | None) -> str:
        if self._is_embedded:
            raise Failure(
                "nobody else can reach the embedded store; share from Storj or from `storjfs serve`"
            )
        permission = Permission(write=not read_only, delete=not read_only, not_after_ns=expires)
        try:
            return self._project.grant.restrict(
                permission, [(self._bucket, self._prefix + prefix)]
            ).serialize()
        except CryptoError as error:
            raise Failure(str(error)) from None
