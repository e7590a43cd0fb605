"""Random operations against a local directory, on a remote in memory that can append."""

from storjfs.writeback.files import bases
from tests.fs import test_model
from tests.fs.test_model import no_call_is_late  # noqa: F401
from tests.support.memory import MemoryRemote, call, drain
from tests.support.model import play


class AppendingRemote(MemoryRemote):
    @call
    def commit_append(self, key, upload_id, base, seam, metadata, replaces):
        segments, size = self._segments(key, upload_id), self.traits.segment_size
        head = self._version(base.key, base.version)[1] + drain(seam)
        tail = [segments[index] for index in range(-(-base.size // size), max(segments, default=-1) + 1)]
        assert not tail or len(head) % size == 0
        info = self._publish(key, head + b"".join(tail), metadata, replaces)
        del self.uploads[upload_id]
        return info


def test_appends_among_other_edits_crashes_and_lost_replies(monkeypatch):
    monkeypatch.setattr(bases, "MIN_APPEND_BASE", 1)
    monkeypatch.setattr(test_model, "MemoryRemote", AppendingRemote)
    appends = 0
    for seed in range(3):
        machine = test_model.DirectModel()
        machine.start(seed, page_size=1000, failure_rate=0.05 * (seed % 2), quiet_time=0, dir_cache_time=60)
        play(machine, seed, 200)
        appends += machine.remote.traffic.by_call.get("commit_append", 0)
    assert appends
