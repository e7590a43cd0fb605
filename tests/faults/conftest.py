"""Most of these tests break the server, and so have their own."""

import pytest

from tests.support.network import Network
from tests.support.outside import StorjPlace
from tests.support.program import Program


@pytest.fixture
def network(request, tmp_path):
    """Parametrise it indirectly to give `Network` options."""
    with Network(tmp_path / "network", **{"nodes": 8, **getattr(request, "param", {})}) as network:
        yield network


@pytest.fixture
def place(network):
    return StorjPlace(network.grant, network).on_project("create_bucket")


@pytest.fixture
def cheapest_place(request):
    """A test that does not ask for `network` leaves the server alone, and so can share one."""
    network = request.getfixturevalue("network" if "network" in request.fixturenames else "shared_network")
    return StorjPlace(network.grant, network).on_project("create_bucket")


@pytest.fixture
def new_program():
    """Ask for it before `new_mount`: a program that waits on a mount ends only once the mount has gone."""
    programs = []

    def new_program(folder):
        programs.append(Program(folder))
        return programs[-1]

    yield new_program
    for program in programs:
        program.kill()
        program.wait()
