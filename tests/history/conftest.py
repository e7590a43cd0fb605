"""`desk` is a new folder in a mount of a versioned bucket, on Storj unless a test asks for GCS too."""

import itertools
import os

import pytest

from tests.gcs.place import GcsPlace
from tests.gcs.strict_server import StrictServer
from tests.history.desk import Desk
from tests.support.mounts import Mount
from tests.support.outside import StorjPlace

_numbers = itertools.count()


def _shared_mount(place, tmp_path_factory):
    mount = Mount(place, tmp_path_factory.mktemp("history"))
    try:
        yield mount.start()
    finally:
        mount.close()
    assert "Traceback" not in mount.log, mount.log


@pytest.fixture(scope="package")
def on_storj(shared_network, tmp_path_factory):
    """STORJFS_TEST_ACCESS names another satellite, for the tests that need no faults or counters."""
    place = StorjPlace(os.environ.get("STORJFS_TEST_ACCESS") or shared_network.grant)
    place.on_project("create_bucket").on_project("set_versioning", True)
    yield from _shared_mount(place, tmp_path_factory)
    place.on_project("delete_bucket", with_objects=True)


@pytest.fixture(scope="package")
def on_gcs(tmp_path_factory):
    with StrictServer() as server:
        yield from _shared_mount(GcsPlace(server, versioned=True), tmp_path_factory)


@pytest.fixture
def desk(request):
    return Desk(request.getfixturevalue(getattr(request, "param", "on_storj")), f"desk-{next(_numbers)}")


@pytest.fixture
def own_desk(place, new_mount):
    """A whole mount, of a versioned bucket of its own."""
    place.on_project("set_versioning", True)
    return Desk(new_mount(), "")
