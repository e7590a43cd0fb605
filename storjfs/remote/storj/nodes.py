"""The storage nodes, as one direction of transfer sees them.

A transfer is up to a hundred streams that all want the CPU at once. On the caller's event loop they would
hold up every filesystem call, so each direction has a thread, a loop and connections of its own.
"""

import contextlib
import math
import threading
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio
from cachetools import LRUCache
from trio.lowlevel import TrioToken

from storjfs.crypto.identity import Identity
from storjfs.remote.base import Traffic
from storjfs.remote.storj.budget import Bandwidth, Budget
from storjfs.remote.storj.downlink import Downlink
from storjfs.remote.storj.options import CHUNK_SIZE, LOCAL_CHUNK_SIZE, Options
from storjfs.remote.storj.uplink import Uplink
from storjfs.wire.address import Address, UnixPath
from storjfs.wire.clocks import AwakeClock
from storjfs.wire.pool import Pool

_Result = TypeVar("_Result")

_NODES_TRACKED = 4096
_SHUNNED_SECONDS = 60  # doubled for each further fault
_MAX_FAULTS = 6
_SWEEP_SECONDS = 30


async def run_on(loop: TrioToken, function: Callable[[], Awaitable[_Result]]) -> _Result:
    """Run `function` on another thread's loop. When cancelled, cancel it there and wait for its end."""
    home, done, scope = trio.lowlevel.current_trio_token(), trio.Event(), trio.CancelScope()
    results: list[_Result] = []
    errors: list[Exception] = []

    async def task() -> None:
        try:
            with scope:
                results.append(await function())
        except Exception as error:
            errors.append(error)
        finally:
            home.run_sync_soon(done.set)

    await trio.lowlevel.checkpoint_if_cancelled()
    loop.run_sync_soon(trio.lowlevel.spawn_system_task, task)
    try:
        await done.wait()
    except BaseException:
        with contextlib.suppress(trio.RunFinishedError):
            loop.run_sync_soon(scope.cancel)
        with trio.CancelScope(shield=True):
            await done.wait()  # it may still be using the caller's buffers
        raise
    if errors:
        raise errors.pop()
    if not results:
        raise trio.ClosedResourceError("the project was closed during a transfer")
    return results[0]


class Nodes:
    """Its pool, streams and faults belong to its own loop."""

    def __init__(
        self,
        name: str,
        satellite: Address,
        identity: Identity,
        sockets: int,
        options: Options,
        traffic: Traffic,
        report_uplink: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.satellite = satellite
        self.traffic = traffic
        self.timeout = options.timeout
        self.bandwidth = Bandwidth(options.bwlimit)
        self.pool = Pool(identity, sockets)
        # The other sockets are for hedges, and lie idle so that the next transfer finds its nodes connected.
        self.streams = Budget(sockets * 2 // 3)
        self.is_local = isinstance(satellite.endpoint, UnixPath)
        self.chunk_size = LOCAL_CHUNK_SIZE if self.is_local else CHUNK_SIZE
        self.uplink = Uplink(self.is_local, report_uplink)  # downloads take no lanes
        self.downlink = Downlink(self.streams.total)
        self.receipts_doubted = False  # the satellite has refused some
        self.last_progress = -math.inf
        self.last_reuse = -math.inf  # when a connection that had lain idle last proved to be alive
        self._faults: LRUCache[bytes, tuple[int, float]] = LRUCache(_NODES_TRACKED)  # count, shunned until
        self._thread = threading.Thread(
            target=lambda: trio.run(self._serve, clock=AwakeClock()), name=name, daemon=True
        )
        self._loop: TrioToken | None = None
        self._started = threading.Event()
        self._stepping = trio.Lock()
        self._serving = trio.CancelScope()

    async def run(self, function: Callable[[], Awaitable[_Result]]) -> _Result:
        if self._loop is None:
            self._thread.start()
            self._started.wait()
        assert self._loop is not None
        return await run_on(self._loop, function)

    async def run_in_steps(self, steps: Iterable[None]) -> None:
        """Do a segment's cipher work on this loop, between its streams.

        A worker thread would pass the GIL back and forth with the loop at every block and TLS record, and
        that costs more than the work does.
        """

        async def work() -> None:
            async with self._stepping:  # in turn, so that the earliest is done early
                for _ in steps:
                    await trio.lowlevel.checkpoint()

        await self.run(work)

    async def close(self) -> None:
        if self._loop is not None:
            self._loop.run_sync_soon(self._serving.cancel)
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._thread.join)

    def faults(self, node_id: bytes) -> int:
        """How often the node has lately failed or lagged."""
        if node_id not in self._faults:
            return 0
        count, shunned_until = self._faults[node_id]
        return count if trio.current_time() < shunned_until else 0

    def blame(self, node_id: bytes) -> None:
        count = min(self._faults.get(node_id, (0, 0))[0] + 1, _MAX_FAULTS)
        self._faults[node_id] = count, trio.current_time() + _SHUNNED_SECONDS * 2 ** (count - 1)

    def forgive(self, node_id: bytes) -> None:
        self._faults.pop(node_id, None)

    async def _serve(self) -> None:
        self._loop = trio.lowlevel.current_trio_token()
        self._started.set()
        with self._serving:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.pool.send_closes_later)
                nursery.start_soon(self.uplink.watch)
                while True:
                    await trio.sleep(_SWEEP_SECONDS)
                    self.pool.close_expired()
        self.pool.close()
