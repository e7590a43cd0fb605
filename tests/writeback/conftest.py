import pytest

from tests.support.direct import Direct
from tests.support.memory import MemoryRemote


@pytest.fixture
def remote():
    return MemoryRemote(segment_size=1 << 20)


@pytest.fixture
def new_fs(remote, tmp_path):
    started = []

    def new_fs(**settings):
        started.append(Direct(remote, tmp_path, **settings))
        return started[-1]

    yield new_fs
    for fs in started:
        fs.stop()
