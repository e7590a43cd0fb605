"""These tests break the server, so each has its own."""

import pytest

from tests.support.network import Network
from tests.support.outside import StorjPlace


@pytest.fixture
def network(request, tmp_path):
    """Parametrise it indirectly to give `Network` options."""
    with Network(tmp_path / "network", **{"nodes": 8, **getattr(request, "param", {})}) as network:
        yield network


@pytest.fixture
def place(network):
    return StorjPlace(network.grant, network).on_project("create_bucket")
