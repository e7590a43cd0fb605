"""Buckets with a hierarchical namespace, which only the strict fake has."""

import errno
import os
import shutil
import threading

import pytest

from storjfs.remote.errors import KeyTooLong
from tests.gcs.place import GcsPlace
from tests.gcs.strict_server import hang_up, lose_reply, refuse
from tests.remote.contract import content, listing, put, read_all, send_segments
from tests.support.mounts import errno_of, eventually, tree_of

FILES = {"a/f": b"1", "a/sub/g": b"2", "a/sub/deep/h": b"3"}
FOLDERS = {"", "empty/", "sub/", "sub/deep/"}


@pytest.fixture
def place(strict):
    return GcsPlace(strict, hierarchical=True)


@pytest.fixture
def filled(place):
    for name, data in FILES.items():
        place.store.store(name, data)
    place.store.make_folder({}, {"name": "a/empty/"})


def held(place, top):
    """The files and folders under it, if the bucket has nothing else."""
    store = place.store
    assert all(name.startswith(top) or top.startswith(name) for name in (*store.live, *store.folders))
    files = {"a/" + name.removeprefix(top): found.data for name, found in store.live.items() if found.data}
    return files, {name.removeprefix(top) for name in store.folders if name.startswith(top)}


@pytest.mark.parametrize("page_size", [1, 2, 1000])
async def test_each_folder_is_listed_once_with_a_marker(remote, place, filled, page_size):
    place.store.page_size = page_size
    place.store.make_folder({"recursive": "true"}, {"name": "z/last/"})
    await put(remote, b"a/sub/", b"", {"stored": "yes"})
    objects, _ = await listing(remote, recursive=True)
    assert [key.decode() for key in objects] == sorted([*FILES, *place.store.folders])
    for folder, subfolders in ((b"a/", [b"a/empty/", b"a/sub/"]), (b"a/empty/", []), (b"z/", [b"z/last/"])):
        found, prefixes = await listing(remote, folder)
        assert (found[folder], await remote.stat(folder), prefixes) == (*[objects[folder]] * 2, subfolders)
    assert objects[b"a/sub/"].metadata == {"stored": "yes"}
    assert await listing(remote, b"absent/") == ({}, [])


async def test_the_longest_and_deepest_names_have_room_for_parts(remote, place):
    await listing(remote)
    for key in (b"d" * 511 + b"/" + b"f" * 512, b"d/" * 50 + b"f"):
        upload_id = await remote.begin_upload(key, {})
        await send_segments(remote, key, upload_id, data := content(100))
        assert [upload.size for upload in await remote.unfinished_uploads(b"")] == [100]
        assert [upload.upload_id for upload in await remote.pending_uploads(key)] == [upload_id]
        assert await read_all(remote, await remote.commit_upload(key, upload_id, {}, None)) == data
        with pytest.raises(KeyTooLong):
            remote.check_write(b"d/" + key, {})
    assert not [name for name in place.store.folders if "parts" in name]


async def test_folders_that_only_an_object_made_go_with_it(remote, place, filled):
    await listing(remote, b"a/")
    before = set(place.store.folders)
    infos = [await put(remote, key, b"") for key in (b"a/empty/x/y/f", b"a/kept/f", b"a/kept/")]
    assert await remote.delete_many([(info.key, info.version) for info in infos[:2]]) == [None, None]
    assert set(place.store.folders) == before | {"a/kept/"}


def test_folders_show_stay_and_go(filled, mount, place):
    assert sorted(os.listdir(mount / "a")) == ["empty", "f", "sub"]
    assert os.listdir(mount / "a/empty") == []
    (mount / "a/sub/deep/h").unlink()
    (mount / "a/empty").rmdir()
    (mount / "a/new").mkdir()
    (mount / "a/sub").chmod(0o700)
    mount.remount_afresh()
    assert set(place.store.folders) == {"a/", "a/new/", "a/sub/", "a/sub/deep/"}
    assert (mount / "a/sub").stat().st_mode & 0o777 == 0o700

    (long := mount / ("d" * 255) / ("e" * 255)).mkdir(parents=True)
    assert errno_of((long / "x").mkdir) == errno.ENAMETOOLONG
    assert errno_of(os.makedirs, mount / ("d/" * 51)) == errno.ENAMETOOLONG
    for name in os.listdir(mount.path):
        shutil.rmtree(mount / name)
    mount.sync()
    assert (place.store.folders, place.names(), os.listdir(mount.path)) == ({}, [], [])


def test_one_call_renames_a_folder(filled, mount, place, strict):
    with open(mount / "a/sub/g", "rb") as reader:
        for old, new, place.store.keeps_generations in (("a", "b", True), ("b", "c", False)):
            (mount / old).rename(mount / new)
            mount.sync()
            assert held(place, f"{new}/") == (FILES, FOLDERS)
        assert reader.read() == b"2"
    assert (strict.calls["rename_folder"], strict.calls["move"], strict.calls["rewrite"]) == (2, 0, 0)

    for old, new, fault in (("c", "d", refuse(403)), ("d", "e", lose_reply)):
        strict.next("rename_folder", fault)
        (mount / old).rename(mount / new)
        mount.sync()
        assert held(place, f"{new}/") == (FILES, FOLDERS)
    assert (os.listdir(mount.path), mount.status()["conflicts"]) == (["e"], [])


@pytest.mark.parametrize("ending", ["reply", "kill before", "kill after"])
def test_changes_during_the_call_are_kept(filled, mount, place, strict, ending):
    reached, changed = threading.Event(), threading.Event()

    def slowly(answer):
        reply = None if ending == "kill before" else answer()
        reached.set()
        changed.wait(60)
        return reply if ending == "reply" else hang_up(answer)

    strict.next("rename_folder", slowly)
    (mount / "a").rename(mount / "b")
    eventually(reached.is_set)
    (mount / "b/f").unlink()
    (mount / "b/sub/g").write_bytes(b"edited")
    (mount / "b").rename(mount / "c")
    (mount / "a").mkdir()
    (mount / "a/new").write_bytes(b"new")
    if ending != "reply":
        mount.kill()
    changed.set()
    (mount if ending == "reply" else mount.start()).sync()
    expected = {"a/new": b"new", "c/sub/g": b"edited", "c/sub/deep/h": b"3"}
    assert {name: found.data for name, found in place.store.live.items() if found.data} == expected
    assert set(place.store.folders) == {"a/", *(f"c/{name}" for name in FOLDERS)}
    assert (tree_of(mount.path), mount.status()["conflicts"]) == (expected, [])


@pytest.mark.parametrize("hierarchical", [False, True])
def test_hard_links_last_through_a_folder_rename_and_an_edit(new_mount, strict, hierarchical):
    place = GcsPlace(strict, hierarchical=hierarchical)
    place.store.store("a/page.html", b"old", {"contentType": "text/html", "cacheControl": "no-store"})
    mount, live = new_mount(place), place.store.live
    os.link(mount / "a/page.html", mount / "page.txt")
    mount.sync()
    (mount / "a").rename(mount / "b")
    mount.remount_afresh()
    assert os.path.samefile(mount / "b/page.html", mount / "page.txt")
    (mount / "page.txt").write_bytes(b"new")
    mount.sync()
    assert [(live[name].data, live[name].headers) for name in ("b/page.html", "page.txt")] == [
        (b"new", {"contentType": kind, "cacheControl": "no-store"}) for kind in ("text/html", "text/plain")
    ]
    (mount / "page.txt").unlink()
    shutil.rmtree(mount / "b")
    mount.sync()
    assert (place.names(), getattr(place.store, "folders", {})) == ([], {})
