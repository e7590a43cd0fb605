"""A gRPC server whose handlers run as trio tasks."""

import contextlib
import logging
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import grpc
import trio
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from storjfs.crypto.identity import Identity
from storjfs.wire import sockets
from storjfs.wire.address import Endpoint, HostPort
from storjfs.wire.channel import UnaryHandler
from storjfs.wire.errors import Code, RpcError, TransportError
from storjfs.wire.frames import MAX_ERROR_TEXT
from storjfs.wire.grpc_status import CODE_TRAILER, SIZE_OPTIONS, status_of

log = logging.getLogger(__name__)

_THREADS = 64
_MAX_WAITING_CALLS = 4096
_OPTIONS = [*SIZE_OPTIONS, ("grpc.so_reuseport", False), ("grpc.max_concurrent_streams", 256)]


@contextlib.asynccontextmanager
async def serve_grpc(
    endpoint: Endpoint, handlers: Mapping[str, UnaryHandler], tls_identity: Identity | None
) -> AsyncIterator[int]:
    """Serve, with reflection and health, while the block runs. Gives the TCP port; raises OSError."""
    with contextlib.ExitStack() as resources:
        threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="grpc")
        resources.callback(threads.shutdown, wait=False, cancel_futures=True)
        server = grpc.server(threads, options=_OPTIONS, maximum_concurrent_rpcs=_MAX_WAITING_CALLS)
        if isinstance(endpoint, HostPort):
            sockets.listen(endpoint).close()  # gRPC does not say why it cannot bind
            target = str(endpoint)
        else:
            target = f"unix:{resources.enter_context(sockets.short_path(endpoint))}"
        port = _bind(server, target, tls_identity)
        async with trio.open_nursery() as nursery:
            _add_services(server, handlers, nursery)
            server.start()
            try:
                yield port
            finally:
                nursery.cancel_scope.cancel()
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(server.stop(None).wait, 5)


def _bind(server: grpc.Server, target: str, identity: Identity | None) -> int:
    try:
        if identity is None:
            return server.add_insecure_port(target)
        pair = (identity.key_pem(), b"".join(identity.public.chain_pem()))
        return server.add_secure_port(target, grpc.ssl_server_credentials([pair]))
    except RuntimeError:
        raise OSError(0, "gRPC could not bind to it") from None


def _add_services(server: grpc.Server, handlers: Mapping[str, UnaryHandler], nursery: trio.Nursery) -> None:
    services: dict[str, dict[str, Any]] = {}
    for rpc, handler in handlers.items():
        _, service, method = rpc.split("/")
        services.setdefault(service, {})[method] = _bridge(rpc, handler, nursery)
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler(*each) for each in services.items()]
    )
    status = health.HealthServicer()
    for service in services:
        status.set(service, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    reflection.enable_server_reflection([*services, health.SERVICE_NAME, reflection.SERVICE_NAME], server)


def _bridge(rpc: str, handler: UnaryHandler, nursery: trio.Nursery) -> Any:
    token = trio.lowlevel.current_trio_token()

    async def answer(request: bytes, result: Future[bytes]) -> None:
        try:
            result.set_result(await handler(request))
        except RpcError as error:
            result.set_exception(error)
        except Exception:
            log.exception("%s failed", rpc)
            result.set_exception(RpcError(Code.INTERNAL, "internal error"))
        finally:
            if not result.done():
                result.set_exception(TransportError("the server is stopping"))

    def start(request: bytes, result: Future[bytes]) -> None:
        if nursery.cancel_scope.cancel_called:
            result.set_exception(TransportError("the server is stopping"))
        else:
            nursery.start_soon(answer, request, result)

    def serve_call(request: bytes, context: grpc.ServicerContext) -> bytes:
        result: Future[bytes] = Future()
        token.run_sync_soon(start, request, result)
        try:
            return result.result()
        except RpcError as error:
            if not isinstance(error, TransportError):
                context.set_trailing_metadata(((CODE_TRAILER, str(int(error.code))),))
            context.abort(status_of(error.code), error.text[:MAX_ERROR_TEXT])

    return grpc.unary_unary_rpc_method_handler(serve_call)
