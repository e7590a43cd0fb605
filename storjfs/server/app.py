"""Starting a satellite and its nodes on a data folder."""

import contextlib
import resource
from collections.abc import AsyncIterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from storjfs.crypto.identity import Identity
from storjfs.server.buckets import Buckets
from storjfs.server.collector import Collector
from storjfs.server.errors import SetupError
from storjfs.server.folder import DataFolder
from storjfs.server.grants import write_grants
from storjfs.server.labels import Labeller
from storjfs.server.limits import EMBEDDED_INLINE_SIZE, Limits, Meter
from storjfs.server.listeners import Listeners
from storjfs.server.locks import Locks
from storjfs.server.node import Node, UsedSerials
from storjfs.server.objects import Objects
from storjfs.server.orders import NodeEntry, Orders
from storjfs.server.pieces import PieceStore
from storjfs.server.project import Project
from storjfs.server.repair.copies import Copies
from storjfs.server.repair.keeper import CopyKeeper, watch_disks
from storjfs.server.repair.scrub import Scrub
from storjfs.server.repair.stand_in import StandIn
from storjfs.server.rpc.service import Service
from storjfs.server.satellite import Satellite
from storjfs.server.scheme import default_scheme, format_scheme
from storjfs.server.segments import Segments
from storjfs.server.tokens import Tokens
from storjfs.wire import drpc_server
from storjfs.wire.address import Address, Endpoint, HostPort
from storjfs.wire.errors import RpcError
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme

MAX_NODES = 1000
MAX_CONNECTIONS = 16_384
_LAST_CLEANUP_SECONDS = 5


@dataclass(frozen=True, slots=True)
class Options:
    """With `listen` unset, the nodes listen on Unix sockets beside the one that `grpc` names."""

    data: Path
    listen: HostPort | None = None
    grpc: Endpoint | None = None
    advertise: str | None = None
    nodes: int | None = None  # None, here and for the scheme, keeps what the folder was last served with
    scheme: RedundancyScheme | None = None
    limits: Limits = field(default_factory=Limits)
    copy_seconds: float = 600  # between copies of the database, if there are several nodes
    scrub_seconds: float | None = None


@dataclass(frozen=True, slots=True)
class Server:
    folder: DataFolder
    satellite: Satellite
    collector: Collector
    copy_keeper: CopyKeeper | None
    nodes: list[Node]
    addresses: list[Address]  # the satellite's: that of access.grant first


@contextlib.asynccontextmanager
async def running(options: Options) -> AsyncIterator[Server]:
    """Serve while the block runs. Raises SetupError if it cannot start."""
    try:
        async with _running(options) as server:
            yield server
    except ExceptionGroup as group:
        cause: Exception = group
        while isinstance(cause, ExceptionGroup) and len(cause.exceptions) == 1:
            cause = cause.exceptions[0]
        raise cause from cause.__cause__


@contextlib.asynccontextmanager
async def _running(options: Options) -> AsyncIterator[Server]:
    folder = DataFolder(options.data)
    slots = trio.Semaphore(_connection_budget())
    async with contextlib.AsyncExitStack() as stack:
        after_crash = stack.enter_context(folder.held(create=True))
        database = stack.enter_context(folder.open_database(create=True))
        with folder.explained():
            database.add_newer_tables()
        with folder.explained(), database.transaction():
            project = Project(database)
            identities, scheme = _choose_nodes(project, options)
            listeners = Listeners(project, options.listen, options.advertise, stack)
            front = listeners.for_satellite(options.grpc)
            backs = [listeners.for_node(number, options.grpc) for number in range(len(identities))]
        disks, segments, copies = folder.disks(project), Segments(database), None
        labeller, store = Labeller(disks, project, segments), PieceStore(disks, after_crash=after_crash)
        with folder.explained():
            database.flush_now()  # before a label names the project
            with database.transaction():
                labeller.label_known()
            if len(disks) > 1:
                copies = stack.enter_context(contextlib.closing(Copies(folder.database, disks, scheme)))
        database.reserve.refill()
        disks.report(disks.survey())
        entries = [
            NodeEntry(each.public, str(back.endpoint)) for each, back in zip(identities, backs, strict=True)
        ]
        satellite = Satellite(
            database=database,
            project=project,
            buckets=Buckets(database),
            objects=Objects(database),
            locks=Locks(database),
            segments=segments,
            pieces=store,
            orders=Orders(project.identity, entries, store),
            tokens=Tokens(project.token_secret),
            meter=Meter(
                options.limits
                if options.listen
                else replace(options.limits, inline_size=EMBEDDED_INLINE_SIZE)
            ),
            scheme=scheme,
        )
        collector = Collector(
            database, satellite.objects, segments, store, copies, options.limits.sweep_delay
        )
        keeper = CopyKeeper(copies, collector, disks) if copies else None
        stack.push_async_callback(_finish, collector, keeper, store)
        handlers = Service(satellite, collector).handlers()
        shared = project.identity.public, store, StandIn(store, segments), UsedSerials()
        nodes = [Node(number, identity, *shared) for number, identity in enumerate(identities)]
        addresses = [Address(project.identity.node_id, front.endpoint)] if options.listen else []
        if options.grpc is not None:
            addresses.append(await listeners.start_grpc(options.grpc, handlers))
        nursery = await stack.enter_async_context(trio.open_nursery())
        stack.callback(nursery.cancel_scope.cancel)
        calls = {rpc: drpc_server.unary(handler) for rpc, handler in handlers.items()}
        nursery.start_soon(drpc_server.serve, front.socket, project.identity, calls, slots)
        for node, back in zip(nodes, backs, strict=True):
            nursery.start_soon(drpc_server.serve, back.socket, node.identity, node.handlers(), slots)
        nursery.start_soon(collector.run)
        nursery.start_soon(watch_disks, disks, labeller)
        if options.scrub_seconds:
            nursery.start_soon(Scrub(store, segments, project).run, options.scrub_seconds)
        with folder.explained():
            write_grants(folder, database, project, [str(address) for address in addresses])
        if keeper:
            if copies and not copies.kept:
                await keeper.copy()
            nursery.start_soon(keeper.run, options.copy_seconds)
        yield Server(folder, satellite, collector, keeper, nodes, addresses)


async def _finish(collector: Collector, keeper: CopyKeeper | None, store: PieceStore) -> None:
    if keeper:
        with trio.CancelScope(shield=True):
            await keeper.copy()
    with trio.move_on_after(_LAST_CLEANUP_SECONDS, shield=True):
        await collector.try_collect(grace=0)
    with trio.CancelScope(shield=True):
        try:
            await store.flush()
        except RpcError as error:
            raise SetupError(error.text) from None


def _connection_budget() -> int:
    """Raise the limit on open files, and leave part of it for the pieces that connections are working on."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * MAX_CONNECTIONS + MAX_NODES
    allowed = max(soft, wanted if hard == resource.RLIM_INFINITY else min(wanted, hard))
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return min(MAX_CONNECTIONS, allowed * 3 // 4)


def _choose_nodes(project: Project, options: Options) -> tuple[list[Identity], RedundancyScheme]:
    identities = project.node_identities()
    scheme = options.scheme or project.scheme() or default_scheme(options.nodes or 1)
    count = options.nodes or max(len(identities), scheme.total)
    if count < len(identities):
        raise SetupError(
            f"this data folder has {len(identities)} nodes, which hold pieces: --nodes cannot be lower"
        )
    if count < scheme.total:
        raise SetupError(
            f"--rs {format_scheme(scheme)} needs {scheme.total} nodes: raise --nodes or leave it out"
        )
    project.set("scheme", format_scheme(scheme))
    return identities + [project.add_node(number) for number in range(len(identities), count)], scheme
