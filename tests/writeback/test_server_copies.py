"""`copy_file_range` with no mount."""

import errno
import os

import pytest

from storjfs.remote.errors import Unavailable
from tests.support.mounts import errno_of, eventually, noise

MIB = 1 << 20
FILM = noise(3 * MIB + 5)


@pytest.fixture
def fs(new_fs, remote):
    remote.store(b"film", FILM, {"storjfs:mode": "600"})
    remote.store(b"old", b"old")
    return new_fs(quiet_time=60, timeout=1)


def copy(fs, name, step, end):
    source, target = fs.open("film", os.O_RDONLY), fs.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for at in range(0, end, step):
        assert fs.run(fs.fs.copies.copy, source, at, target, at, step) == min(step, len(FILM) - at)
        fs.call(fs.volume.check)
    fs.close(source)
    return target


@pytest.mark.parametrize("step", [MIB, 1 << 30])
@pytest.mark.parametrize("name", ["new", "old"])
def test_no_content_travels_and_the_source_may_go_at_once(fs, remote, name, step):
    fs.close(copy(fs, name, step, len(FILM)))
    del remote.objects[b"film"]
    fs.crash()
    assert (fs.sync(), remote.contents()) == ([], {b"old": b"old", name.encode(): FILM})
    assert "storjfs:mode" not in remote.objects[name.encode()][0].metadata
    assert (remote.traffic.bytes_sent, remote.traffic.bytes_fetched, remote.traffic.by_call["copy"]) == (
        0,
        0,
        1,
    )


@pytest.mark.parametrize("name", ["new", "old"])
def test_a_copy_that_stops_halfway_and_is_added_to(fs, remote, name):
    target = copy(fs, name, MIB, 2 * MIB)
    fs.pwrite(target, b"end", 2 * MIB)
    fs.close(target)
    del remote.objects[b"film"]
    fs.crash()
    assert fs.sync() == []
    eventually(lambda: remote.contents() == {b"old": b"old", name.encode(): FILM[: 2 * MIB] + b"end"})


@pytest.mark.parametrize("name", ["new", "old"])
def test_a_crash_in_mid_copy_leaves_what_was_there(fs, remote, name):
    copy(fs, name, MIB, 2 * MIB)
    fs.crash()
    assert (fs.sync(), remote.contents()) == ([], {b"old": b"old", b"film": FILM})


@pytest.mark.parametrize("more", [b"", b"second part"])
def test_a_whole_copy_that_was_never_closed_does_not_replace_a_file(fs, remote, more):
    """As in `cat film more > old`."""
    target = copy(fs, "old", 1 << 30, len(FILM))
    if more:
        fs.pwrite(target, more, len(FILM))
    fs.crash()
    assert (fs.sync(), fs.read("old")) == ([], b"old")
    [beside] = [key for key in remote.contents() if key.startswith(b"old (conflict ")]
    assert remote.contents() == {b"old": b"old", b"film": FILM, beside: FILM}


def test_a_copy_is_safe_once_close_returns(fs, remote):
    """The kernel reports the last close later."""
    fs.run(fs.fs.handles.flush, copy(fs, "old", 1 << 30, len(FILM)))
    fs.crash()
    assert (fs.sync(), remote.contents()) == ([], {b"old": FILM, b"film": FILM})


def test_a_copy_whose_reply_is_lost_is_left_to_the_kernel_and_cleared_away(fs, remote):
    original = remote.copy

    async def lose_the_reply(*args):
        await original(*args)
        raise Unavailable("no reply")

    remote.copy = lose_the_reply
    assert errno_of(copy, fs, "new", 1 << 30, len(FILM)) == errno.EOPNOTSUPP
    assert (fs.sync(), remote.contents()) == ([], {b"old": b"old", b"film": FILM, b"new": b""})
