"""Random operations with no mount, on a remote that is slow, pages early and loses replies."""

import logging
import os
import random
import time

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

from storjfs.writeback.planning import timing
from tests.support.direct import Direct
from tests.support.memory import MemoryRemote
from tests.support.model import Model, play


@pytest.fixture(autouse=True)
def no_call_is_late(monkeypatch):
    monkeypatch.setattr(timing, "LATE_SECONDS", 0.02)
    monkeypatch.setattr(timing, "FIRST_RETRY", 0.02)


class Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        self.records.append(self.format(record))


class DirectModel(Model):
    unit = 1 << 13
    fs = None

    @initialize(
        seed=st.integers(0, 99),
        page_size=st.sampled_from([2, 1000]),
        failure_rate=st.sampled_from([0, 0.2]),
        quiet_time=st.sampled_from([0, 0.01, 60]),
        dir_cache_time=st.sampled_from([0, 60]),
    )
    def start(self, seed, page_size, failure_rate, quiet_time, dir_cache_time):
        self.errors = Errors()
        logging.getLogger("storjfs").addHandler(self.errors)
        self.remote = MemoryRemote(self.unit, page_size, seed)
        self.remote.failure_rate, self.remote.jitter = failure_rate, 0.002
        self.fs = Direct(self.remote, self.folder, quiet_time=quiet_time, dir_cache_time=dir_cache_time)

    @rule()
    def pause(self):
        time.sleep(0.015)

    def teardown(self):
        if self.fs:
            super().teardown()

    def stop(self):
        logging.getLogger("storjfs").removeHandler(self.errors)
        self.fs.stop()
        assert self.errors.records == []

    def sync(self):
        self.fs.call(self.fs.volume.check)
        assert self.fs.sync() == []
        status = self.fs.status()
        assert (status.conflicts, status.rescuable) == ([], [])

    def bucket(self):
        deadline = time.monotonic() + 20
        tree = self.fs.fs.tree
        while tree.store.journal.totals.rows and time.monotonic() < deadline:
            time.sleep(0.005)
        self.fs.call(self.fs.volume.check)
        assert not (any(tree.store.journal.totals[1:]) or tree.reserved)
        assert (len(self.fs.fs.inodes), self.remote.uploads) == (1, {})
        return {os.fsdecode(key): data for key, data in self.remote.contents().items()}

    def crash(self):
        self.fs.crash()

    def remount_afresh(self):
        self.fs.remount_afresh()

    def put_outside(self, path, data):
        self.fs.call(self.remote.store, os.fsencode(path), data)
        self.fs.refresh()


TestModel = DirectModel.TestCase
TestModel.settings = settings(
    max_examples=6,
    stateful_step_count=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=["generate"],  # timing differs from run to run, so shrinking would not converge
)


@pytest.mark.parametrize("seed", range(int(os.environ.get("STORJFS_MODEL_RUNS", 6))))
def test_long_run(seed):
    rng, machine = random.Random(seed), DirectModel()
    machine.start(seed, *map(rng.choice, ([2, 1000], [0, 0, 0.1], [0, 0.01, 60], [0, 60, 60])))
    play(machine, seed, 200)
