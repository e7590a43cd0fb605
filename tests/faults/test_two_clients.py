"""Somebody else changes the bucket too."""

import contextlib
import errno
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mounts import SEGMENT, eventually, noise, tree_of
from tests.support.outside import StorjPlace


@pytest.fixture
def place(shared_network):
    return StorjPlace(shared_network.grant, shared_network).on_project("create_bucket")


def conflict_paths(mount):
    return sorted(notice["path"] for notice in mount.status()["conflicts"])


def split_conflicts(contents):
    """The plain keys, and the conflict copies under the name that they lost."""
    copies = {key: data for key, data in contents.items() if " (conflict " in key}
    plain = {key: data for key, data in contents.items() if key not in copies}
    return plain, {key.partition(" (")[0] + key.rpartition(")")[2]: data for key, data in copies.items()}


def test_f3_both_versions_survive(new_mount, place):
    place.put_many(dict.fromkeys(("both.txt", "deleted first", "deleted second"), b"base"))
    first, second = new_mount(quiet_time=60), new_mount(quiet_time=60)
    assert tree_of(first.path) == tree_of(second.path)
    for mount, text in ((first, b"first"), (second, b"second")):
        with open(mount / "both.txt", "ab") as file:
            file.write(text)
        (mount / "created").write_bytes(text * SEGMENT)
    (first / "deleted first").unlink()
    (second / "deleted first").write_bytes(b"edit")
    (first / "deleted second").write_bytes(b"edit")
    (second / "deleted second").unlink()
    first.sync()
    second.sync()
    assert split_conflicts(place.contents()) == (
        {
            "both.txt": b"basefirst",
            "created": b"first" * SEGMENT,
            "deleted first": b"edit",
            "deleted second": b"edit",
        },
        {"both.txt": b"basesecond", "created": b"second" * SEGMENT},
    )
    assert tree_of(second.path) == place.contents()
    assert conflict_paths(second) == ["both.txt", "created", "deleted first", "deleted second"]


def test_edits_over_a_base_that_is_gone_are_kept_and_never_mixed(new_mount, place, tmp_path):
    with_room = new_mount()
    (with_room / "f").write_bytes(noise(40 * SEGMENT, 1))
    with_room.unmount()
    mount = new_mount(quiet_time=60, cache_size="32M")  # too small to hold the base
    with open(mount / "f", "r+b") as file:
        file.write(b"edit")
    place.put("f", b"theirs")
    done = mount.command("sync", mount.path)
    assert (done.returncode, "storjfs rescue" in done.stderr) == (1, True)
    assert place.contents() == {"f": b"theirs"}
    mount.command("rescue", mount.path, tmp_path / "rescued")
    (rescued,) = tree_of(tmp_path / "rescued").values()
    assert (rescued[:4], len(rescued)) == (b"edit", 40 * SEGMENT)


def test_f9_a_folder_changes_outside_while_threads_use_it(new_mount, place):
    place.put_many({f"d/f{n}": b"x" for n in range(20)})
    mount, done = new_mount(dir_cache_time=0.1, quiet_time=0.02), threading.Event()

    def churn(seed):
        rng, calls = random.Random(seed), 0
        while not done.is_set():
            one, other = (mount / f"d/f{rng.randrange(20)}" for _ in range(2))
            try:
                rng.choice([os.stat, os.stat, os.unlink, lambda path, to=other: os.rename(path, to)])(one)
                os.listdir(mount / "d")
            except OSError as error:
                assert error.errno in (errno.ENOENT, errno.ESTALE)
            calls += 1
        return calls

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(churn, seed) for seed in range(4)]
        try:
            for number in range(20):
                with contextlib.suppress(Exception):  # the mount may get there first
                    place.put(f"d/f{number}", b"outside")
                if number % 5 == 0:
                    mount.refresh("d")
            place.put("d/last", b"seen")
            eventually((mount / "d/last").exists)
        finally:
            done.set()
        assert all(worker.result(60) for worker in workers)
    mount.sync()
    stored = place.infos().keys() - {"d/.file_placeholder"}
    eventually(lambda: {f"d/{name}" for name in os.listdir(mount / "d")} == stored)


@pytest.mark.parametrize("fate", ["replaced", "deleted"])
def test_f17_a_reader_never_sees_two_versions(new_mount, place, fate):
    old = noise(SEGMENT, 1)
    place.put("f", old)
    mount = new_mount()
    with open(mount / "f", "rb", buffering=0) as file:
        assert file.read(100) == old[:100]
        place.put("f", noise(SEGMENT, 2)) if fate == "replaced" else place.delete("f")
        mount.refresh()
        assert os.pread(file.fileno(), 100, 0) == old[:100]
        with pytest.raises(OSError) as caught:
            os.pread(file.fileno(), 100, SEGMENT - 100)
        assert caught.value.errno in (errno.ESTALE, errno.EIO)
    assert tree_of(mount.path) == place.contents()


def test_f19_names_are_reused_before_the_moves_finish(new_mount, place):
    place.put_many({"d/f": b"old f", "d/sub/g": b"g", "a": b"was a", "b": b"was b"})
    mount = new_mount(quiet_time=60)
    (mount / "d").rename(mount / "e")
    (mount / "d").mkdir()
    (mount / "d/f").write_bytes(b"x")
    for old, new in (("a", "t"), ("b", "a"), ("t", "b")):
        (mount / old).rename(mount / new)
    expected = {"e/f": b"old f", "e/sub/g": b"g", "d/f": b"x", "a": b"was b", "b": b"was a"}
    assert os.listdir(mount / "d") == ["f"]
    mount.sync()
    assert place.contents() == tree_of(mount.path) == expected


def test_f20_an_offline_rename_meets_a_new_file(new_mount, network):
    place = StorjPlace(network.grant, network).on_project("create_bucket")
    place.put("a", b"ours")
    mount = new_mount(place, timeout=2)
    network.stop()
    (mount / "a").rename(mount / "b")
    mount.kill()
    network.start()
    place.put("b", b"theirs")
    mount.start().sync()
    assert split_conflicts(place.contents()) == ({"b": b"theirs"}, {"b": b"ours"})
    assert conflict_paths(mount) == ["b"]


def test_f21_a_versioned_bucket_revives_and_erases_nothing(new_mount, place):
    place.on_project("set_versioning", True)
    mount, names = new_mount(), ["deleted", "renamed", "saved"]
    for version in (b"1", b"2", b"3"):
        for name in names:
            (mount / name).write_bytes(version)
        mount.sync()
    (mount / "deleted").unlink()
    (mount / "renamed").rename(mount / "elsewhere")
    (mount / "saved.tmp").write_bytes(b"4")
    mount.sync()
    (mount / "saved.tmp").rename(mount / "saved")
    mount.remount_afresh()
    assert place.contents() == tree_of(mount.path) == {"elsewhere": b"3", "saved": b"4"}

    async def history(remote):
        kept = [v.info for v in (await remote.versions(b"")).versions if v.info.size]
        return sorted([(i.key, bytes(await remote.read(i.key, i.version, 0, 1))) for i in kept])

    kept = place.call(history)
    assert [data for key, data in kept if key == b"deleted"] == [b"1", b"2", b"3"]
    assert [data for key, data in kept if key == b"saved"] == [b"1", b"2", b"3", b"4"]
