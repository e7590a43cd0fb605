"""What a mount leaves to the server, and what it takes on from another mount."""

import os
import select
import subprocess
import sys
import time

import pytest

from tests.support.mounts import eventually, noise


def test_k5_cp_of_a_stored_file_is_a_copy_on_the_server(account):
    mount, film = account.mount({"old": b"old"}), noise(40 << 20)
    (account.home / "film").write_bytes(film)
    mount.place.rclone("copyto", account.home / "film", "remote:film")
    storjfs = [sys.executable, "-m", "storjfs"]
    account.run(*storjfs, "refresh", mount.path)
    before = account.network.counters()
    account.run("cp", mount / "film", mount / "new")
    account.run("cp", "-a", mount / "film", mount / "old")
    mount.place.put("film", b"replaced at once")
    account.run(*storjfs, "sync", mount.path)
    spent = account.network.counters() - before
    assert (spent.piece_bytes_in, spent.piece_bytes_out) == (0, 0)
    assert mount.place.keys() == ["film", "new", "old"]
    account.run("cmp", mount / "new", account.home / "film")
    assert mount.place.get("old") == film


def append(mount, data):
    with open(mount / "log", "ab") as log:
        log.write(data)
        log.flush()
        os.fsync(log.fileno())


@pytest.mark.parametrize("shared_locks", [None, True])
def test_k6_tail_shows_each_line_once(new_mount, place, shared_locks):
    place.put("log", expected := b"from another tool\n")
    writer = new_mount(write_through=True)
    reader, shown = new_mount(dir_cache_time=0.3, shared_locks=shared_locks), bytearray()
    command = ["tail", "-f", "-n+1", "-s0.05", reader / "log"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as tail:

        def has_caught_up():
            while select.select([tail.stdout], [], [], 0)[0] and tail.poll() is None:
                shown.extend(os.read(tail.stdout.fileno(), 1 << 20))
            assert expected.startswith(shown)
            return shown == expected

        try:
            eventually(has_caught_up)
            # To the end of a page, to the first byte of the next, over several; then faster than it looks.
            for sizes in [[4096 - len(expected)], [1], [10], [20_000], [7] * 20]:
                for size in sizes:
                    append(writer, lines := noise(size - 1, len(expected)).hex()[: size - 1].encode() + b"\n")
                    expected += lines
                eventually(has_caught_up)
            assert (reader / "log").read_bytes() == expected
        finally:
            tail.kill()


def test_an_open_file_follows_appends_and_nothing_else(new_mount, place):
    place.put("log", first := noise(300_000))
    writer, reader = new_mount(write_through=True), new_mount(dir_cache_time="1h")
    with open(reader / "log", "rb", buffering=0) as log:
        append(writer, b"more")
        assert log.read(len(first)) == first  # its object is gone, and none of it was cached
        reader.refresh()
        eventually(lambda: os.fstat(log.fileno()).st_size > len(first))
        assert (log.read(), os.fstat(log.fileno()).st_nlink) == (b"more", 1)
        with open(writer / "log", "r+b") as edited:
            edited.seek(len(first))
            edited.write(b"MORE and more")
        append(writer, b" still")
        reader.refresh()
        assert (reader / "log").read_bytes() == first + b"MORE and more still"
        assert not any(os.fstat(log.fileno()).st_size > log.tell() or time.sleep(0.1) for _ in range(10))
        assert os.pread(log.fileno(), 100, len(first)) == b"more"
