"""What common work costs, by the server's own counters."""

import os

from tests.support.mounts import eventually, noise, patched, run


def test_renaming_200_mib_moves_no_piece_data(new_mount, place):
    mount, block = new_mount(segment_size=None), noise(1 << 20)
    with open(mount / "film", "wb") as film:
        for _ in range(200):
            film.write(block)
    mount.remount_afresh()
    before = place.network.counters()
    (mount / "film").rename(mount / "renamed")
    mount.sync()
    spent = place.network.counters() - before
    assert (spent.piece_bytes_in, spent.piece_bytes_out) == (0, 0)
    assert (spent.calls["BeginMoveObject"], spent.calls["FinishMoveObject"]) == (1, 1)
    assert spent.calls["UpdateObjectMetadata"] == 2  # its ctime, and its folder's times
    assert place.keys() == ["renamed"]
    with open(mount / "renamed", "rb") as film:
        assert os.pread(film.fileno(), len(block), 199 << 20) == block


def test_ls_l_on_2500_files_takes_a_few_pages(new_mount, place):
    place.put_many({f"d/f{n}": b"x" for n in range(2500)})
    mount = new_mount()
    before = place.network.counters()
    assert len(run("ls", "-l", mount / "d").splitlines()) == 2501
    spent = place.network.counters() - before
    assert spent.calls["ListObjects"] == 3
    assert spent.round_trips <= 5


def test_a_walk_lists_recursively_and_rm_deletes_in_bulk(new_mount, place):
    place.put_many({f"tree/a{n % 8}/b{n % 40}/f{n}": b"x" for n in range(200)})
    mount = new_mount(quiet_time=30)
    before = place.network.counters()
    assert run("ls", "-lR", mount / "tree").count("-rw-r--r--") == 200
    assert (place.network.counters() - before).round_trips <= 4
    run("rm", "-r", mount / "tree")
    mount.sync()
    spent = place.network.counters() - before
    assert (spent.calls["DeleteObjects"], place.keys()) == (1, [])
    assert spent.round_trips <= 12


def test_a_temporary_file_is_one_upload_or_none(new_mount, place):
    mount = new_mount(quiet_time=30)
    before = place.network.counters()
    for name in ("kept.tmp", "scratch"):
        (mount / name).write_bytes(b"content")
        (mount / name).chmod(0o600)
    (mount / "kept.tmp").rename(mount / "kept")
    (mount / "scratch").unlink()
    mount.sync()
    calls = (place.network.counters() - before).calls
    changes = [name for name in calls if name.startswith(("Commit", "Finish", "Update", "Delete"))]
    assert {name: calls[name] for name in changes} == {"CommitObject": 2}  # one has the folder's times


def test_opening_for_writing_downloads_nothing(new_mount, place):
    place.put("f", noise(1 << 20))
    mount, before = new_mount(), place.counts()
    with open(mount / "f", "r+b"):
        pass
    (mount / "f").write_bytes(b"replaced")
    mount.sync()
    assert (place.counts() - before)["bytes_out"] == 0


SMALL_TABLE = """
from dataclasses import replace
from storjfs.fs import inodes
from storjfs.fs.volume import Volume

inodes.MAX_INODES, status = 200, Volume.status
Volume.status = lambda self: replace(status(self), requests=len(self.filesystem.inodes))
"""


def test_the_inode_table_is_bounded(new_mount, place):
    place.put_many({f"d{n % 5}/f{n}": b"x" for n in range(1000)})
    mount = new_mount(wrapper=patched(SMALL_TABLE))  # which reports the table's size as requests
    assert sum(path.stat().st_size for path in mount.path.glob("*/*")) == 1000
    assert eventually(lambda: 5 < mount.status()["requests"] <= 220)
