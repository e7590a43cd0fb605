from tests.faults.torture import Torture


def test_a_short_torture_run_loses_nothing(tmp_path):
    counts = Torture(tmp_path, seed=1).run(25)
    assert all(counts[kind] for kind in ("daemon killed", "reply lost", "nodes dead", "drains"))
