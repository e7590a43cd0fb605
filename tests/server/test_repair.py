"""Disks are lost, pieces rot and the database goes; stock rclone reads back.

data-1.tar.gz is a folder of the first release, left by kill -9 just after a deletion. It is never made again.
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from storjfs.crypto.grant import Grant, Permission
from storjfs.wire.errors import Code
from tests.server.client import Client, refused
from tests.server.commands import error_of, invoke, rclone, repaired
from tests.support.network import REPOSITORY, Network

# A repair that is killed once its third piece is written, and before that is given its name.
DYING_REPAIR = """
import os, signal, sys
from storjfs.cli.serve import serve
real, left = os.replace, 3
def replace(source, target):
    global left
    left -= str(source).endswith("repair.draft")
    real(source, target) if left else os.kill(os.getpid(), signal.SIGKILL)
os.replace = replace
serve(["--data", sys.argv[1], "--repair"])
"""


def add_files(tree, prefix, sizes):
    tree.mkdir(exist_ok=True)
    for number, size in enumerate(sizes):
        (tree / f"{prefix}{number}").write_bytes(random.Random(f"{prefix}{number}").randbytes(size))


def store(network, tree, prefix, sizes):
    add_files(tree, prefix, sizes)
    rclone(network, "copy", tree, "sj:demo")


def verify(network, tree):
    rclone(network, "check", "--download", tree, "sj:demo")


def lose(network, *nodes):
    for node in nodes:
        (network.data / f"pieces/{node}").rename(network.data.with_name(f"lost-{node}"))


def remove_database(data):
    for path in data.glob("satellite.db*"):
        path.unlink()


def flip(path, offset):
    stored = bytearray(path.read_bytes())
    stored[offset] ^= 0x40
    path.write_bytes(stored)


@pytest.fixture
def tree(tmp_path):
    return tmp_path / "tree"


@pytest.fixture
def ten(tmp_path):
    with Network(tmp_path / "data", rs="4/6/8/10") as network:
        network.make_bucket("demo")
        yield network
        assert "Traceback" not in network.log_path.read_text()


def test_two_of_ten_go_under_load_and_four_others_after_the_repair(ten, tree):
    store(ten, tree, "before", [0, 100, 5000, 1_000_000, *[30_000] * 8])
    rclone(ten, "copyto", "sj:demo/before3", "sj:demo/copy")
    shutil.copy(tree / "before3", tree / "copy")
    add_files(tree, "during", [200_000] * 20)
    with ThreadPoolExecutor() as load:
        uploads = ten.counters().calls["Upload"]
        # A segment that has just put a piece on a lost disk is sent again, as rclone does by default.
        writing = load.submit(rclone, ten, "copy", "--retries", "2", tree, "sj:demo")
        reading = load.submit(rclone, ten, "check", "--download", "--include", "before*", tree, "sj:demo")
        while ten.counters().calls["Upload"] < uploads + 30 and not writing.done():
            time.sleep(0.005)
        lose(ten, 2, 7)
        writing.result(), reading.result()
    store(ten, tree, "after", [50_000] * 3)

    killed = subprocess.run(
        [sys.executable, "-c", DYING_REPAIR, ten.data], cwd=REPOSITORY, capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL
    with ThreadPoolExecutor() as load:
        reading = load.submit(verify, ten, tree)
        assert "Every segment has its pieces." in repaired(ten.data)
        reading.result()
    assert "rebuilt 0 pieces" in repaired(ten.data)
    lose(ten, 0, 3, 4, 9)
    verify(ten, tree)


def test_without_a_new_disk_pieces_go_to_the_nodes_that_are_left(tmp_path, tree):
    with Network(tmp_path / "data", rs="2/3/4/4", nodes=5) as network:
        network.make_bucket("demo")
        store(network, tree, "file", [20_000] * 6)
        rclone(network, "copyto", "sj:demo/file0", "sj:demo/copy")
        shutil.copy(tree / "file0", tree / "copy")
        gone, *others = (piece.node for piece in network.pieces()[0])
        lose(network, gone)
        (network.data / f"pieces/{gone}").symlink_to(tmp_path / "no disk")
        assert f"has enough pieces. Nodes still missing: {gone}." in repaired(network.data)
        network.collect()
        lose(network, *others[:2])
        verify(network, tree)


def test_a_repair_before_the_new_disk_is_there_leaves_it_its_place(own_network, own_client):
    own_client.put(b"a", remote=True)
    lose(own_network, 3)
    (link := own_network.data / "pieces/3").symlink_to("no disk")
    assert "rebuilt 0 pieces" in repaired(own_network.data)
    link.unlink()
    assert "rebuilt 1 piece " in repaired(own_network.data)


def test_what_was_stored_with_less_redundancy_is_brought_up(tmp_path, tree):
    with Network(tmp_path / "data", rs="2/3/3/4") as network:
        network.make_bucket("demo")
        lose(network, 3)
        store(network, tree, "file", [20_000])
    with Network(tmp_path / "data", rs="2/3/4/4") as network:
        assert "rebuilt 1 piece " in repaired(network.data)
        lose(network, 0, 1)
        verify(network, tree)


def test_files_that_are_beyond_repair_are_named(ten, tree):
    store(ten, tree, "a\x1b[31m", [20_000])
    store(ten, tree, "b", [20_000])
    for piece in ten.pieces()[0][3:]:
        piece.remove()
    result = invoke(ten.data, "--repair")
    assert result.exit_code == 1
    assert result.stdout.count("Cannot be read: demo/a") == result.stdout.count("Cannot be read") == 1
    assert "\x1b" not in result.output
    assert "too few pieces are left of 1 segment" in result.stderr
    assert "put back an old disk" in result.stderr


def test_the_scrub_mends_a_byte_in_100_pieces(tmp_path, tree):
    with Network(tmp_path / "data", rs="4/6/8/10") as network:
        network.make_bucket("demo")
        store(network, tree, "file", [20_000] * 15)
        paths = [piece.path for segment in network.pieces() for piece in segment]
    chance, sound = random.Random(1), {path: path.read_bytes()[:-33] for path in paths}
    # Of most segments that leaves fewer than K sound pieces.
    for path in chance.sample(paths, 100):
        flip(path, chance.randrange(path.stat().st_size))
    assert "found 100 problems" in error_of(network.data, "--check")
    with Network(tmp_path / "data", rs="4/6/8/10", scrub_every="1s") as network:
        while network.log_path.read_text().count("the scrub mended") < 100:  # the suite's timeout bounds this
            time.sleep(0.1)
        verify(network, tree)
    assert invoke(network.data, "--check").exit_code == 0
    assert {path: path.read_bytes()[:-33] for path in paths} == sound


def test_the_database_comes_back_from_a_copy_with_the_pieces_that_it_names(ten, tree, tmp_path):
    store(ten, tree, "old", [100, 20_000, 20_000])
    ten.copy_database()
    copied = {piece.path for each in ten.pieces() for piece in each}
    rclone(ten, "deletefile", "sj:demo/old1")
    store(ten, tmp_path / "later", "new", [20_000] * 3)
    rclone(ten, "deletefile", "sj:demo/new0")
    ten.collect_unless_held()
    assert set(ten.piece_files()) == copied | {piece.path for each in ten.pieces() for piece in each}
    grant = ten.grant
    ten.kill()
    lose(ten, 0, 1)
    flip(next(ten.data.glob("pieces/2/database/*")), 5000)
    # The disk of the data folder dies too, and its owner links the others from a new one.
    for path in ten.data.iterdir():
        if path.name != "pieces":
            path.unlink()
    assert "--repair` starts from a copy" in error_of(ten.data)
    assert "Missing since then: 2 uploads" in repaired(ten.data)
    ten.start()
    assert ten.grant == grant
    verify(ten, tree)

    rclone(ten, "deletefile", "sj:demo/old1")
    before = len(ten.piece_files())
    ten.collect()
    assert before - len(ten.piece_files()) in (8, 9, 10)  # those of old1; the later uploads' are spared
    ten.advance_clock(8 * 24 * 3600)
    ten.collect()
    assert set(ten.piece_files()) == {piece.path for piece in ten.pieces()[0]}


def test_a_database_that_is_removed_or_damaged_loses_no_acknowledged_commit(own_network, own_client):
    own_client.put(b"a", remote=True)
    remove_database(own_network.data)
    with refused(Code.INTERNAL, "disk failed"):
        own_client.put(b"b")
    assert "stop that server first" in error_of(own_network.data, "--repair")
    own_network.stop()
    repaired(own_network.data)

    shared = Grant.parse(own_network.grant).restrict(Permission(write=False)).serialize()
    assert invoke(own_network.data, "--revoke", "-", input=shared).exit_code == 0
    with open(own_network.data / "satellite.db", "r+b") as file:
        os.pwrite(file.fileno(), b"\xff" * 8192, 8192)
    assert "The damaged one is kept as" in repaired(own_network.data)
    own_network.start()
    assert own_client.listed() == [b"a"]
    with refused(Code.PERMISSION_DENIED):
        Client.connect(shared, own_client.bucket).listed()


def test_a_newer_copy_that_turns_up_after_a_restore_is_kept(own_network, own_client):
    data = own_network.data
    lose(own_network, 0)  # with the first copy
    own_client.put(b"a")
    own_network.stop()
    data.with_name("lost-0").rename(data / "pieces/0")
    lose(own_network, 1, 2, 3)
    remove_database(data)
    invoke(data, "--repair")
    shutil.rmtree(data / "pieces/1")
    data.with_name("lost-1").rename(data / "pieces/1")
    own_network.start()
    own_network.stop()
    (newer,) = data.glob("pieces/*/database/newer-*")
    assert f"{newer} holds changes that satellite.db lacks" in own_network.log_path.read_text()
    shutil.copy(newer, data / "satellite.db")
    assert "Checked 1 objects" in invoke(data, "--check").output
    if os.geteuid() == 0:
        os.chown(data / "satellite.db", 1234, 1234)
        assert "sudo -u '#1234'" in error_of(data, "--repair")


@pytest.mark.parametrize("bare_mountpoint", [False, True])
def test_a_folder_of_the_first_release_opens_whole(tmp_path, tree, bare_mountpoint):
    data = tmp_path / "data"
    shutil.unpack_archive(Path(__file__).with_name("data-1.tar.gz"), data)
    (tree / "folder").mkdir(parents=True)
    for name, size in (("empty", 0), ("small", 100), ("folder/large", 9000)):
        (tree / name).write_bytes(random.Random(name).randbytes(size))
    shutil.copy(tree / "folder/large", tree / "copy")
    keys = Grant.parse((data / "access.grant").read_text().strip())
    assert "No problems found" in invoke(data, "--check").output
    if bare_mountpoint:
        shutil.rmtree(data / "pieces/1")
        (data / "pieces/1").mkdir()
    with Network(data, rs="2/3/4/4") as network:
        assert Grant.parse(network.grant).api_key == keys.api_key
        verify(network, tree)
        assert ("node 1 is missing" in network.log_path.read_text()) == bare_mountpoint
        assert (os.listdir(data / "pieces/1") == []) == bare_mountpoint
        assert f"rebuilt {bare_mountpoint:d} piece" in repaired(data)
        store(network, tree, "new", [20_000])
        lose(network, 0, 2)
        verify(network, tree)
