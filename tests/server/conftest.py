import importlib.util
import itertools
import subprocess
import sys

import grpc
import pytest

from storjfs.crypto.grant import Grant
from storjfs.wire.address import Address
from tests.server.client import Client, over_stubs
from tests.support.network import REPOSITORY, Network

_bucket_numbers = itertools.count()


@pytest.fixture(scope="package")
def shared_network(tmp_path_factory):
    """For tests that leave its clock, quotas and nodes alone."""
    with Network(tmp_path_factory.mktemp("shared") / "data", rs="1/2/3/4", nodes=6, grpc=True) as network:
        yield network
        assert "Traceback" not in network.log_path.read_text()


@pytest.fixture(scope="package")
def grpc_channel(shared_network):
    endpoint = Address.parse(Grant.parse(shared_network.grpc_grant).satellite_address).endpoint
    with grpc.insecure_channel(str(endpoint), [("grpc.enable_http_proxy", False)]) as channel:
        yield channel


@pytest.fixture(scope="package")
def generated_stubs(grpc_channel, tmp_path_factory):
    """What protoc makes of our .proto files, with none of our transport code."""
    out, stubs = tmp_path_factory.mktemp("stubs"), {}
    files = {"Metainfo": "storjfs/wire/pb/metainfo", "ChunkedMove": "storjfs/wire/pb/chunked_move"}
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"--grpc_python_out={out}"]
    subprocess.run([*command, *(f"{file}.proto" for file in files.values())], cwd=REPOSITORY, check=True)
    for service, file in files.items():
        spec = importlib.util.spec_from_file_location(service, out / f"{file}_pb2_grpc.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        stubs[service] = getattr(module, f"{service}Stub")(grpc_channel)
    return stubs


def _with_new_bucket(grant, send=None):
    client = Client.connect(grant, b"bucket-%d" % next(_bucket_numbers), send)
    client.call("CreateBucket")
    return client


@pytest.fixture(params=["drpc", "grpc"])
def client(request, shared_network):
    """A client with a bucket of its own, once over each transport."""
    send = over_stubs(request.getfixturevalue("generated_stubs")) if request.param == "grpc" else None
    return _with_new_bucket(shared_network.grant, send)


@pytest.fixture
def drpc_client(shared_network):
    return _with_new_bucket(shared_network.grant)


@pytest.fixture
def own_network(tmp_path):
    with Network(tmp_path / "data", rs="1/2/3/4") as network:
        yield network
        assert "Traceback" not in network.log_path.read_text()


@pytest.fixture
def own_client(own_network):
    return _with_new_bucket(own_network.grant)
