"""Prometheus metrics. They hold counts only, never a name."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from storjfs.daemon.session import Session
from storjfs.messages.failure import Failure
from storjfs.wire.address import AddressError, HostPort

log = logging.getLogger(__name__)


def _measure(session: Session) -> list[Metric]:
    status = session.volume.status()
    gauges = [
        ("online", "Whether the store answers.", status.online),
        ("pending_files", "Changes that are not in the bucket.", status.pending_files),
        ("pending_bytes", "Bytes still to be sent.", status.pending_bytes),
        ("state_bytes", "Size of the state folder.", status.state_bytes),
        ("state_limit_bytes", "Limit of the state folder.", status.state_limit),
        ("errors", "Changes that could not be sent.", len(status.errors)),
        ("conflicts", "Conflicts that status lists.", len(status.conflicts)),
        ("rescuable_files", "Unfinished or damaged files that were set aside.", len(status.rescuable)),
    ]
    counters = [
        ("requests", "Requests to the store.", status.requests),
        ("sent_bytes", "Bytes sent.", status.bytes_sent),
        ("fetched_bytes", "Bytes fetched.", status.bytes_fetched),
    ]
    return [
        *(GaugeMetricFamily(f"storjfs_{name}", meaning, value) for name, meaning, value in gauges),
        *(CounterMetricFamily(f"storjfs_{name}", meaning, value) for name, meaning, value in counters),
    ]


class _OnEventLoop(Collector):
    """Scrapes arrive in threads, and the volume belongs to the event loop."""

    def __init__(self, measure: Callable[[], list[Metric]]) -> None:
        self._measure = measure
        self._token = trio.lowlevel.current_trio_token()

    def collect(self) -> list[Metric]:
        return trio.from_thread.run_sync(self._measure, trio_token=self._token)


@contextmanager
def serving(address: str, session: Session) -> Iterator[None]:
    """A port alone means loopback."""
    registry = CollectorRegistry()
    registry.register(_OnEventLoop(lambda: _measure(session)))
    try:
        port_alone = address.removeprefix(":").isdecimal()
        where = HostPort.parse(f"127.0.0.1:{address.removeprefix(':')}" if port_alone else address)
        server, _ = start_http_server(where.port, where.host, registry)
    except AddressError as error:
        raise Failure(f"--metrics: {error}") from None
    except OSError as error:
        raise Failure(f"--metrics: cannot listen on {address}: {error.strerror}; choose another") from None
    log.info("Metrics are at http://%s/metrics.", HostPort(where.host, server.server_port))
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
