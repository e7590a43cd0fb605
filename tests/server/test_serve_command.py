"""`storjfs serve` as a user runs it."""

import contextlib
import signal
import socket
import stat
import subprocess
import sys

import pytest
import trio

from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.macaroon import Macaroon
from storjfs.wire.address import Address, HostPort
from storjfs.wire.channel import METAINFO, call, open_channel
from storjfs.wire.errors import Code
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import IDENTITY, Client, refused
from tests.server.commands import error_of, invoke
from tests.support.network import REPOSITORY, reserve_ports


@contextlib.contextmanager
def serving(data, *options):
    command = [sys.executable, "-m", "storjfs.cli.serve", "--data", data, "--listen", "127.0.0.1:0", *options]
    with subprocess.Popen(command, cwd=REPOSITORY, stdout=subprocess.PIPE, text=True) as process:
        try:
            output = ""
            while "Ready" not in output:
                line = process.stdout.readline()
                assert line, "the server ended"
                output += line
            yield output
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def project_info(grant_file):
    grant = Grant.parse(grant_file.read_text().strip())

    async def ask():
        with contextlib.closing(open_channel(Address.parse(grant.satellite_address), IDENTITY)) as channel:
            request = pb.ProjectInfoRequest(header={"api_key": grant.api_key.serialize()})
            return await call(channel, METAINFO + "ProjectInfo", request, pb.ProjectInfoResponse)

    return trio.run(ask)


def test_it_keeps_its_secrets_private_and_its_settings_across_restarts(tmp_path):
    data = tmp_path / "new" / "data"
    with serving(data, "--nodes", "10", "--grpc", "127.0.0.1:0") as output:
        grant = (data / "access.grant").read_text()
        assert "4/6/8/10" in output
        assert grant.strip() not in output
        assert project_info(data / "access.grant") == project_info(data / "access-grpc.grant")
        assert all(not stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [data, *data.rglob("*")])
        assert "is in use by process" in error_of(data)
    with serving(data) as output:
        assert "Nodes: 10, with redundancy 4/6/8/10" in output
        assert (data / "access.grant").read_text() == grant
    assert "--nodes cannot be lower" in error_of(data, "--nodes", "9", "--rs", "1/1/1/1")


def test_u11_a_bare_port_is_on_loopback(tmp_path):
    reservation, port = reserve_ports()
    with reservation, serving(tmp_path, "--listen", str(port)) as output:
        assert f"@127.0.0.1:{port}\n" in output


def test_grpc_may_listen_on_a_unix_socket(tmp_path):
    with serving(tmp_path / "data", "--grpc", f"unix:{tmp_path}/socket") as output:
        assert "grpc+unix://" in output
        assert project_info(tmp_path / "data/access-grpc.grant").project_salt


def test_the_advertised_host_is_in_the_grant_and_the_limits(tmp_path):
    with serving(tmp_path, "--advertise", "localhost"):
        grant = (tmp_path / "access.grant").read_text().strip()
        assert Address.parse(Grant.parse(grant).satellite_address).endpoint.host == "localhost"
        client = Client.connect(grant, b"demo")
        client.call("CreateBucket")
        addressed = client.begin_segment(client.begin(b"a"), 1).addressed_limits[0]
        assert HostPort.parse(addressed.storage_node_address.address).host == "localhost"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (["--listen", "localhost"], "is not HOST:PORT"),
        (["--listen", ":8900"], "write 8900 for this machine alone, or 0.0.0.0:8900 for all"),
        (["--copy-every", "0"], "--copy-every must be at least 1s"),
        (["--scrub-every", "weekly"], "is not a duration"),
        (["--repair"], "is not a data folder"),
        (["--repair", "--check"], "only one of"),
        (["--revoke", "/no/such/file"], "/no/such/file: No such file"),
        (["--listen", "127.0.0.1:70000"], "is not HOST:PORT"),
        (["--grpc", "nowhere"], "--grpc"),
        (["--rs", "4/6/8"], "K/REPAIR/SUCCESS/TOTAL"),
        (["--rs", "8/6/4/10"], "K <= REPAIR"),
        (["--rs", "4/6/8/10", "--nodes", "9"], "needs 10 nodes"),
        (["--nodes", "0"], "--nodes must be"),
        (["--advertise", "host:80"], "without a port"),
        (["--advertise", "10:80"], "without a port"),
        (["--check"], "is not a data folder"),
    ],
)
def test_a_bad_option_gets_one_clear_line(tmp_path, options, text):
    assert text in error_of(tmp_path / "data", *options)


@pytest.mark.parametrize("option", ["--listen", "--grpc"])
def test_a_port_in_use_is_named(tmp_path, option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{address}: another program listens there" in error_of(tmp_path, option, address)


def test_a_folder_that_it_cannot_trust_is_refused_and_left_alone(own_network, own_client):
    data = own_network.data
    own_client.put(b"a", remote=True)
    own_network.stop()
    assert "is not a folder" in error_of(data / "format")
    (data / "satellite.db").write_bytes(b"rubbish" * 1000)
    assert "is damaged" in error_of(data)
    (data / "satellite.db").unlink()
    assert "is missing" in error_of(data)
    (data / "format").write_text("storjfs data 2\n")
    assert "upgrade storjfs" in error_of(data)
    assert len(own_network.piece_files()) == 4


def test_check_finds_missing_and_damaged_pieces(own_network, own_client):
    own_client.put(b"a", remote=True)
    own_client.copy(b"a", b"b")
    own_client.put(b"c")
    (first, second, third, fourth), data = own_network.pieces()[0], own_network.data
    assert "stop that server first" in error_of(data, "--check")
    own_network.kill()
    assert (
        "Checked 3 objects, 3 segments (21 bytes) and 4 pieces.\nNo problems"
        in invoke(data, "--check").output
    )
    first.corrupt()
    second.remove()
    third.path.write_bytes(b"short")
    assert "found 3 problems" in error_of(data, "--check")
    fourth.remove()
    output = invoke(data, "--check").output
    for text in (
        f"{first.path} does not match",
        f"{second.path} is missing",
        f"{third.path} has the wrong size",
        "is lost",
    ):
        assert text in output


def test_revoking_a_shared_grant_and_then_the_servers_own(own_network, own_client):
    data, grant = own_network.data, own_network.grant
    own_client.put(b"a")
    shared = Grant.parse(grant).restrict(Permission(write=False)).serialize()
    guest = Client.connect(shared, own_client.bucket)
    assert guest.listed() == [b"a"]
    assert "Revoked" in invoke(data, "--revoke", "-", input=f'"{shared}"\r\n'.encode("utf-16")).output
    with refused(Code.PERMISSION_DENIED):
        guest.listed()
    assert (own_network.grant, own_client.listed()) == (grant, [b"a"])

    (saved := data.with_name("from Notepad.txt")).write_text(grant, "utf-8-sig")
    assert "now holds a new one" in invoke(data, "--revoke", str(saved)).output
    own_network.restart()
    with refused(Code.PERMISSION_DENIED):
        own_client.listed()
    assert Client.connect(own_network.grant, own_client.bucket).listed() == [b"a"]
    assert Grant.parse(own_network.grant).keys == Grant.parse(grant).keys
    assert "not a valid access grant" in error_of(data, "--revoke", "-", input="nonsense")
    assert "not issued" in error_of(data, "--revoke", "-", input=Macaroon.mint(bytes(32)).to_text())
