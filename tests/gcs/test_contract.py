import pytest

from tests.gcs.place import GcsPlace
from tests.remote.contract import RemoteContract, VersionedContract


class TestStrictFake(RemoteContract):
    pass


class TestVersionedWithPartsBucketAndNoMove(RemoteContract, VersionedContract):
    @pytest.fixture
    def place(self, strict):
        place = GcsPlace(strict, versioned=True, parts_bucket=strict.make_bucket())
        place.store.has_move, place.store.page_size = False, 2
        return place


class TestVersioned(VersionedContract):
    @pytest.fixture
    def place(self, strict):
        return GcsPlace(strict, versioned=True)


class TestEmulator(RemoteContract):
    @pytest.fixture
    def server(self, emulator):
        return emulator
