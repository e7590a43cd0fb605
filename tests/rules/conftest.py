"""Storj as it is really run. With STORJFS_TEST_ACCESS set, tests that inject no faults use that satellite."""

import contextlib

import pytest

from storjfs.remote.errors import PermissionDenied
from tests.support.gateway import GatewayPlace
from tests.support.network import Network


@pytest.fixture
def place(storj_grant):
    place = GatewayPlace(storj_grant)
    place.rpc("CreateBucket")
    yield place
    with contextlib.suppress(PermissionDenied):  # Object Lock keeps it
        place.on_project("delete_bucket", with_objects=True)


@pytest.fixture
def versioned(place):
    return place.on_project("set_versioning", True)


@pytest.fixture
def lockable(versioned):
    versioned.rpc("SetBucketObjectLockConfiguration", configuration={"enabled": True})
    return versioned


@pytest.fixture(scope="package")
def own_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("rules") / "network", storj_limits=True) as network:
        yield network


@pytest.fixture
def faulty(own_network):
    """A bucket on a server that the test may disturb."""
    own_network.set_request_rate(None)
    return GatewayPlace(own_network.grant, own_network).on_project("create_bucket")
