"""Everything that a project's remotes share: connections, memory and background tasks."""

import contextlib
import math
from collections.abc import AsyncIterator
from dataclasses import dataclass

import trio

from storjfs.crypto.identity import Identity
from storjfs.crypto.macaroon import Macaroon
from storjfs.remote.base import Traffic
from storjfs.remote.storj.budget import Memory
from storjfs.remote.storj.nodes import Nodes
from storjfs.remote.storj.options import Options
from storjfs.remote.storj.satellite import Satellite
from storjfs.wire.address import Address
from storjfs.wire.channel import open_channel

_SATELLITE_SOCKETS = 40
_IDLE_BUFFER_SECONDS = 3


@dataclass(frozen=True, slots=True)
class Links:
    address: Address
    satellite: Satellite
    uploads: Nodes
    downloads: Nodes
    memory: Memory
    nursery: trio.Nursery


@contextlib.asynccontextmanager
async def open_links(address: Address, api_key: Macaroon, options: Options) -> AsyncIterator[Links]:
    identity = Identity.generate()  # satellites and nodes ask for one, but any will do
    satellite_sockets = min(_SATELLITE_SOCKETS, options.sockets // 4)
    node_sockets = (options.sockets - satellite_sockets) // 2
    channel = open_channel(address, identity, satellite_sockets)
    memory, traffic, home = Memory(options.memory), Traffic(), trio.lowlevel.current_trio_token()

    def report_uplink(rate: float) -> None:
        home.run_sync_soon(memory.fit_uploads, rate)

    uploads = Nodes("storj-uploads", address, identity, node_sockets, options, traffic, report_uplink)
    downloads = Nodes("storj-downloads", address, identity, node_sockets, options, traffic)
    memory.fit_uploads(math.inf if uploads.uplink.window.is_wide else 0)
    failure: BaseException | None = None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_release_idle_buffers, memory)
            satellite = Satellite(
                channel,
                api_key.serialize(),
                options.timeout,
                traffic,
                nursery,
                uploads.uplink.was_crowded_just_now,
            )
            try:
                yield Links(address, satellite, uploads, downloads, memory, nursery)
            except trio.Cancelled:
                raise
            except BaseException as error:
                failure = error  # raised below, so that the caller's error does not come back inside a group
            nursery.cancel_scope.cancel()
    finally:
        channel.close()
        await uploads.close()
        await downloads.close()
    if failure:
        raise failure


async def _release_idle_buffers(memory: Memory) -> None:
    while True:
        await trio.sleep(_IDLE_BUFFER_SECONDS)
        memory.release_idle(_IDLE_BUFFER_SECONDS)
