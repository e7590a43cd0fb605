"""The network changes under open connections, the process is stopped, a read is given up."""

import contextlib
import os
import select
import signal
import socket
import struct
import threading
import time

import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.remote.errors import Throttled
from storjfs.wire import pool, sockets
from storjfs.wire.address import HostPort
from storjfs.wire.errors import Code
from storjfs.wire.pb.piecestore_pb2 import PieceDownloadRequest
from tests.remote.contract import content, gather, listing, put, read_all
from tests.support.mounts import eventually, run
from tests.support.namespaces import needs_root, private_network
from tests.support.network import Network
from tests.support.outside import StorjPlace

DATA = content(100_000)


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("interruptions") / "network") as network:
        yield network


@pytest.fixture
def network(shared_network):
    yield shared_network
    shared_network.restore_nodes()


@pytest.fixture
def grant(network):
    return Grant.parse(network.grant)


class Relay:
    """One connection through a middlebox, which may forget it and still acknowledge what it is sent."""

    def __init__(self, endpoint):
        self.fate = None
        self._far = socket.create_connection((endpoint.host, endpoint.port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = HostPort(*self._listener.getsockname())
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self):
        with (
            contextlib.suppress(OSError),
            self._far as far,
            self._listener,
            self._listener.accept()[0] as near,
        ):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(65536):
                if self.fate is None:
                    (far if source is near else near).sendall(data)
                elif self.fate == "reset" and source is near:
                    near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", True, 0))
                    return


@pytest.fixture
def relays(monkeypatch):
    made, real_connect = [], sockets.connect

    async def connect(endpoint):
        made.append(relay := Relay(endpoint))
        return await real_connect(relay.endpoint)

    monkeypatch.setattr(sockets, "connect", connect)
    return made


async def fill_the_pools(remote):
    infos = await gather(*(put(remote, b"%d" % number, DATA) for number in range(6)))
    assert await gather(*(remote.stat(info.key) for info in infos)) == infos
    assert await gather(*(read_all(remote, info) for info in infos)) == [DATA] * 6
    return infos


@pytest.mark.parametrize("fate", ["silence", "reset"])
async def test_n2_the_first_calls_work_after_all_connections_died(open_remote, relays, fate):
    async with open_remote(timeout=3600) as remote:  # so only doubt can end the wait
        infos = await fill_the_pools(remote)
        for relay in relays:
            relay.fate = fate
        requests = remote.traffic.requests
        with trio.fail_after(60):
            assert await read_all(remote, infos[0]) == DATA
            assert await read_all(remote, await put(remote, b"new", DATA)) == DATA
        assert remote.traffic.online
        assert remote.traffic.requests - requests <= 8  # the dead connections are not tried one by one


async def test_connections_that_lay_idle_through_a_sleep_are_not_tried(remote, relays, monkeypatch):
    infos = await fill_the_pools(remote)
    old, real_seconds = len(relays), pool.wall_seconds
    monkeypatch.setattr(pool, "wall_seconds", lambda: real_seconds() + 8 * 3600)
    assert await read_all(remote, infos[0]) == DATA
    assert len(relays) >= old + 3  # the satellite and two nodes


@needs_root
class TestWhenPacketsVanish:
    @pytest.fixture(scope="class")
    @classmethod
    def network(cls, tmp_path_factory):
        with private_network(), Network(tmp_path_factory.mktemp("vanish") / "network") as network:
            yield network

    async def test_n2_a_write_gets_past_a_dead_connection_and_lands_once(self, open_remote, network, bucket):
        def use_ports(ports):
            with open("/proc/sys/net/ipv4/ip_local_port_range", "w") as setting:
                setting.write(ports)

        network.make_bucket(bucket, versioned=True)
        use_ports("40960 45055")
        async with open_remote(timeout=3600) as remote:
            await fill_the_pools(remote)
            for command in (
                "ip link add nowhere up type ifb",
                "tc qdisc add dev nowhere root pfifo limit 0",
                "tc qdisc add dev lo ingress",
                "tc filter add dev lo ingress protocol ip u32 match ip sport 40960 0xf000"
                " action mirred egress redirect dev nowhere",
            ):
                run(*command.split())
            use_ports("50000 54999")
            with trio.fail_after(60):
                info = await put(remote, b"new", DATA)
            versions = (await remote.versions(b"")).versions
        assert [each.info for each in versions if each.info.key == b"new"] == [info]
        assert network.pending_uploads() == 0


def test_a_daemon_that_was_stopped_goes_on_with_its_upload(new_mount, network):
    place, data = StorjPlace(network.grant, network).on_project("create_bucket"), content(1_000_000)
    mount, before = new_mount(place, timeout=4, quiet_time=0), network.counters()
    network.stall_nodes(range(network.nodes), after_bytes=100_000)
    (mount / "f").write_bytes(data)
    eventually(lambda: (network.counters() - before).calls["Upload"])
    os.kill(mount.pid, signal.SIGSTOP)
    time.sleep(5)
    os.kill(mount.pid, signal.SIGCONT)
    time.sleep(0.2)  # it looks at its clocks before any node answers
    network.restore_nodes()
    mount.sync()
    assert (network.counters() - before).calls["BeginSegment"] == 1
    assert (place.get("f"), mount.status()["errors"]) == (data, [])


async def test_finished_pieces_are_kept_when_replacements_are_refused_for_a_while(open_remote, network):
    async def restore_once_refused():
        while not (network.counters() - before).calls["RetryBeginSegmentPieces"]:
            await trio.sleep(0.01)
        network.restore_nodes()

    before, data = network.counters(), content(600_000)
    network.kill_nodes(range(3))
    network.fail_call("RetryBeginSegmentPieces", Code.FAILED_PRECONDITION, "not enough nodes", times=2)
    async with open_remote(bwlimit=500_000) as remote:
        info, _ = await gather(put(remote, b"f", data), restore_once_refused())
        assert info.size == len(data)
    assert (network.counters() - before).piece_bytes_in < 4.1 * len(data) / 2


async def test_n9_a_read_that_is_given_up_is_billed_for_little_more_than_arrived(
    open_remote, network, monkeypatch
):
    ordered, real_send = {}, pool.ClientStream.send

    async def send(stream, message, **options):
        if not options:  # a call to the satellite is its stream's last message
            ordered[stream] = PieceDownloadRequest.FromString(message).order.amount
        await real_send(stream, message, **options)

    async with open_remote(segment_size=8 << 20, timeout=3600) as remote:
        info, before = await put(remote, b"f", content(8_000_000)), network.counters()
        network.stall_nodes(range(network.nodes), after_bytes=300_000)
        monkeypatch.setattr(pool.ClientStream, "send", send)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(read_all, remote, info)
            while remote.traffic.bytes_fetched < 600_000:
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()
        monkeypatch.undo()
    arrived = (network.counters() - before).piece_bytes_out
    assert arrived <= sum(ordered.values()) < 4 * arrived < info.size / 2


async def test_a_call_that_is_always_throttled_is_tried_ever_more_rarely(open_remote, network):
    network.fail_call("ListObjects", Code.RESOURCE_EXHAUSTED, "Too Many Requests", times=1000)
    async with open_remote(timeout=2) as remote:
        tries = []
        for _ in range(2):
            with pytest.raises(Throttled):
                await listing(remote)
            tries.append(remote.traffic.by_call.pop("ListObjects"))
        assert 1 < tries[0] <= 10 and tries[1] == 1
        network.fail_call("ListObjects", Code.RESOURCE_EXHAUSTED, "Too Many Requests", after=1)
        assert [await listing(remote), await listing(remote)] == [({}, [])] * 2
