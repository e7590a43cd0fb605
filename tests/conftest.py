"""Fixtures for tests on real mounts."""

import os
import signal

import pytest

os.environ["DBUS_SESSION_BUS_ADDRESS"] = "disabled:"  # no mount may notify the real desktop
pytest.register_assert_rewrite("tests.support")

from tests.support.mounts import Mount  # noqa: E402
from tests.support.network import Network  # noqa: E402
from tests.support.outside import StorjPlace  # noqa: E402

# A shell ignores this in its background jobs, and the programs that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_network(tmp_path_factory):
    """For tests that leave the server as they found it."""
    with Network(tmp_path_factory.mktemp("mounts") / "network") as network:
        yield network


@pytest.fixture(scope="session")
def storj_grant(tmp_path_factory):
    """Of the satellite that STORJFS_TEST_ACCESS names, or else of `serve --storj-limits`."""
    if grant := os.environ.get("STORJFS_TEST_ACCESS"):
        yield grant
        return
    with Network(tmp_path_factory.mktemp("storj") / "network", storj_limits=True) as network:
        yield network.grant
    assert "Traceback" not in network.log_path.read_text()


@pytest.fixture
def place(shared_network):
    """A new bucket."""
    place = StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")
    yield place
    place.on_project("delete_bucket", with_objects=True)


@pytest.fixture
def new_mount(place, tmp_path):
    """Mounts `place`, or another one. A daemon that logged an internal error fails the test."""
    mounts = []

    def new_mount(place=place, *, start=True, **options):
        mounts.append(Mount(place, tmp_path / f"mount-{len(mounts)}", **options))
        return mounts[-1].start() if start else mounts[-1]

    yield new_mount
    for mount in mounts:
        mount.close()
    for mount in mounts:
        assert "Traceback" not in mount.log, mount.log


@pytest.fixture
def mount(new_mount):
    return new_mount()
