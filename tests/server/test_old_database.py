"""The database is cut short, or an older one takes its place while the nodes' disks stay as they are."""

import os
import shutil

import pytest

from storjfs.server.repair.copies import open_copy
from tests.server.commands import error_of, invoke, repaired


@pytest.fixture
def old_data(tmp_path):
    shutil.unpack_archive(os.path.join(os.path.dirname(__file__), "data-1.tar.gz"), tmp_path / "data")
    repaired(tmp_path / "data")
    return tmp_path / "data"


def put_in_place(source, data):
    for path in data.glob("satellite.db*"):
        path.unlink()
    shutil.copy(source, data / "satellite.db")


def test_a_backup_that_is_put_back_costs_no_later_file(own_network, own_client, tmp_path):
    data = own_network.data
    own_network.copy_database()
    backup = shutil.copy(next(data.glob("pieces/*/database/satellite-*")), tmp_path / "backup")
    own_client.put(b"later", remote=True)
    pieces = {piece.path for piece in own_network.pieces()[0]}
    own_network.stop()
    put_in_place(backup, data)
    checked = invoke(data, "--check")

    own_network.start()
    own_network.advance_clock(30 * 24 * 3600)
    own_network.collect()
    assert pieces <= set(own_network.piece_files())
    assert checked.exit_code == 1
    assert "holds changes that satellite.db lacks" in checked.stdout
    assert "will remove" not in checked.stdout
    assert "holds changes that satellite.db lacks" in own_network.log_path.read_text()
    newer = list(data.glob("pieces/*/database/newer-*"))
    with open_copy(newer[0]) as copy:
        assert copy.execute("SELECT count(*) FROM objects").fetchall() == [(1,)]
    for path in newer:
        path.unlink()
    own_network.collect()
    assert own_network.piece_files() == []


def test_a_copy_that_was_away_outlasts_two_restores(old_data, tmp_path, caplog):
    first, *others = sorted(old_data.glob("pieces/*/database"))
    shutil.copytree(first, tmp_path / "older")
    repaired(old_data)
    first.rename(tmp_path / "away")
    for folder in others:
        shutil.rmtree(folder)
    (tmp_path / "older").rename(first)
    for _ in range(2):
        (old_data / "satellite.db").unlink()
        repaired(old_data)
    (away,) = (tmp_path / "away").iterdir()
    shutil.copy(away, first)
    repaired(old_data)
    assert [path.read_bytes() for path in first.glob("newer-*")] == [away.read_bytes()]
    assert "holds changes that satellite.db lacks" in caplog.text


@pytest.mark.parametrize("size", [1, 100, 4096, 50_000])
def test_a_database_that_is_cut_short_names_the_way_back(old_data, size):
    os.truncate(old_data / "satellite.db", size)
    assert "--repair` starts from a copy" in error_of(old_data, "--check")
    assert "--repair` starts from a copy" in error_of(old_data)
    assert "it was restored from" in repaired(old_data)
    assert "No problems found" in invoke(old_data, "--check").output
