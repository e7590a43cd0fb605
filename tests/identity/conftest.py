import pytest

from tests.support.direct import Direct
from tests.support.memory import MemoryRemote


@pytest.fixture
def remote():
    return MemoryRemote(segment_size=1 << 20)


@pytest.fixture
def new_fs(remote, tmp_path):
    """Each is a machine of its own."""
    started = []

    def new_fs(**settings):
        (folder := tmp_path / f"machine-{len(started)}").mkdir()
        started.append(Direct(remote, folder, **settings))
        return started[-1]

    yield new_fs
    for fs in started:
        fs.stop()
