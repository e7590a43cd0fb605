"""`place` is a new bucket on our strict fake, unless a test's `server` is the emulator."""

import functools

import pytest

pytest.register_assert_rewrite("tests.remote.contract", "tests.apps")

from tests.gcs.emulator import Emulator  # noqa: E402
from tests.gcs.place import GcsPlace  # noqa: E402
from tests.gcs.strict_server import StrictServer  # noqa: E402


@pytest.fixture(autouse=True)
def no_metadata_server(monkeypatch):
    """Where google-auth finds no credentials, it would ask one."""
    monkeypatch.setenv("NO_GCE_CHECK", "true")


@pytest.fixture(scope="session")
def emulator():
    with Emulator() as emulator:
        yield emulator


@pytest.fixture
def strict():
    with StrictServer() as server:
        yield server


@pytest.fixture
def server(request):
    return request.getfixturevalue(getattr(request, "param", "strict"))


@pytest.fixture
def place(server, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", server.endpoint)
    return GcsPlace(server)


@pytest.fixture
def open_remote(place):
    return functools.partial(place.open_remote, segment_size=1 << 20)


@pytest.fixture
async def remote(open_remote):
    async with open_remote() as remote:
        yield remote
