from tests.faults.two_mounts import TwoMounts


def test_two_mounts_that_collide_lose_no_write(tmp_path):
    run = TwoMounts(tmp_path, seed=1)
    losses = run.run(8)
    assert [str(loss) for loss in losses.values()] == []
    assert all(writer.acknowledged for writer in run.writers)
