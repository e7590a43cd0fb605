"""The same random operations through the kernel, the daemon and the server."""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.support.model import Local, Model, play
from tests.support.mounts import Mount
from tests.support.outside import StorjPlace


@pytest.fixture
def machine(shared_network):
    class MountedModel(Model):
        unit = 1 << 16

        def __init__(self):
            super().__init__()
            self.bucket_place = StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")
            self.mount = Mount(
                self.bucket_place, self.folder, segment_size=self.unit, quiet_time=0.01
            ).start()
            self.fs = Local(self.mount.path)

        def sync(self):
            self.mount.sync()

        def bucket(self):
            return self.bucket_place.contents()

        def crash(self):
            self.mount.status()  # a close that follows no write takes effect a moment after it returns
            self.mount.crash()

        def remount_afresh(self):
            self.mount.remount_afresh()

        def put_outside(self, path, data):
            self.bucket_place.put(path, data)
            self.mount.refresh()

        def stop(self):
            self.mount.close()
            assert "Traceback" not in self.mount.log
            assert "conflict" not in self.mount.log

    return MountedModel


def test_state_machine(machine):
    few = settings(
        max_examples=3,
        stateful_step_count=20,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=["generate"],
    )
    run_state_machine_as_test(machine, settings=few)


def test_long_run(machine):
    play(machine(), 1, 200)
