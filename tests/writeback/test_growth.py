"""Which versions of an object are known to extend which."""

import os
from dataclasses import replace

import pytest

from storjfs.writeback.sending.growth import GROWTH_KEY, MAX_RUNS, extends


@pytest.fixture
def fs(new_fs, remote):
    remote.store(b"log", b"first\n")
    return new_fs()


def stored(fs):
    assert fs.sync() == []
    return fs.remote.objects[b"log"][0]


def written(fs, data, back=0):
    handle = fs.open("log", os.O_WRONLY)
    fs.pwrite(handle, data, stored(fs).size - back)
    fs.close(handle)
    return stored(fs)


def test_any_number_of_appends_may_be_missed(fs):
    versions = [stored(fs), *(written(fs, b"\nline\n", back=1) for _ in range(3 * MAX_RUNS))]
    assert all(
        extends(new, old) == (m > n) for m, new in enumerate(versions) for n, old in enumerate(versions)
    )


def test_appends_of_several_mounts_add_up_and_an_edit_ends_them(fs):
    first, second = stored(fs), written(fs, b"second\n")
    fs.remount_afresh()
    third, edited, last = written(fs, b"third\n"), written(fs, b"!\n", back=1), written(fs, b"last\n")
    assert extends(third, first) and extends(third, second) and extends(last, edited)
    assert not any(extends(new, old) for new in (edited, last) for old in (first, second, third))


def test_a_version_that_was_put_back_and_extended_anew_is_a_fork(fs, remote):
    common, kept = written(fs, b"common\n"), remote.objects[b"log"]
    one = written(fs, b"one\n")
    remote.objects[b"log"] = kept
    fs.refresh()
    other = written(fs, b"a longer other\n")
    assert extends(other, common) and not extends(other, one)


def test_a_record_that_was_carried_over_to_other_content_says_nothing(fs):
    old, new = stored(fs), written(fs, b"second\n")
    assert extends(new, old)
    assert not extends(replace(new, size=new.size + 1), old)
    for changed in ({"storjfs:write": "0" * 16}, {GROWTH_KEY: ""}, {GROWTH_KEY: ",,:" + "9" * 5000}):
        assert not extends(replace(new, metadata={**new.metadata, **changed}), old)
