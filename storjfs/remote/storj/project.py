"""A Storj project, reached with an access grant."""

import contextlib
import uuid
from collections.abc import AsyncIterator

import trio

from storjfs.crypto.errors import FormatError
from storjfs.crypto.grant import Grant
from storjfs.crypto.macaroon import Macaroon
from storjfs.remote.base import Archive, Remote
from storjfs.remote.errors import Rejected
from storjfs.remote.storj.archive import StorjArchive
from storjfs.remote.storj.buckets import Buckets
from storjfs.remote.storj.links import Links, open_links
from storjfs.remote.storj.names import Names
from storjfs.remote.storj.options import Options
from storjfs.remote.storj.remote import StorjRemote
from storjfs.wire.address import Address, AddressError
from storjfs.wire.pb import metainfo_pb2 as pb


class Project(Buckets):
    """Its calls fail only with a `RemoteError`."""

    def __init__(self, grant: Grant, links: Links, options: Options) -> None:
        super().__init__(links.satellite)
        self.grant = grant
        self._links = links
        self._options = options

    def remote(self, bucket: str, prefix: bytes = b"") -> Remote:
        """Does no I/O. A slash is added to a prefix that lacks one."""
        return StorjRemote(self._links, self, Names(self.grant, bucket, prefix), self._options.segment_size)

    def archive(self, bucket: str, prefix: bytes = b"") -> Archive:
        """Like `remote`, but it also records its moves where the bucket keeps versions."""
        return StorjArchive(self._links, self, Names(self.grant, bucket, prefix), self._options.segment_size)

    async def project_id(self) -> str:
        """As the satellite's web console shows it."""
        info = await _project_info(self._links)
        public_id = info.project_public_id
        return (
            str(uuid.UUID(bytes=public_id))
            if len(public_id) == 16
            else (public_id or info.project_salt).hex()
        )


@contextlib.asynccontextmanager
async def open_project(grant: Grant | str, options: Options | None = None) -> AsyncIterator[Project]:
    """Does no I/O, so it works offline. A malformed grant is `Rejected`."""
    options = options or Options()
    try:
        grant = Grant.parse(grant) if isinstance(grant, str) else grant
        address = Address.parse(grant.satellite_address)
    except (FormatError, AddressError) as error:
        raise Rejected(str(error)) from None
    async with open_links(address, grant.api_key, options) as links:
        yield Project(grant, links, options)


async def request_grant(
    satellite: str, api_key: str, passphrase: str, options: Options | None = None
) -> Grant:
    """Make a grant as `uplink` does. The satellite gives the project's salt, and sees no passphrase."""
    try:
        address, macaroon = Address.parse(satellite), Macaroon.from_text(api_key)
    except (FormatError, AddressError) as error:
        raise Rejected(str(error)) from None
    async with open_links(address, macaroon, options or Options()) as links:
        salt = (await _project_info(links)).project_salt
    return await trio.to_thread.run_sync(Grant.from_passphrase, str(address), macaroon, passphrase, salt)


async def _project_info(links: Links) -> pb.ProjectInfoResponse:
    return await links.satellite.call(pb.ProjectInfoRequest(), pb.ProjectInfoResponse, urgent=True)
