"""Identity and hard links as real programs use them, on real mounts."""

import os
import shutil
import time
from pathlib import Path

import pytest

from tests.support.mounts import noise, run, tree_of

OLD = 10**18


def stats(root):
    paths = [Path(root), *Path(root).rglob("*")]
    return {str(path.relative_to(root)): facts(path.lstat()) for path in paths}


def facts(found):
    return found.st_ino, found.st_nlink, found.st_mtime_ns, found.st_ctime_ns


def shell(script, folder):
    return run("sh", "-ec", script, cwd=folder)


@pytest.fixture
def source(tmp_path):
    """A local tree with a linked pair."""
    (tree := tmp_path / "source/tree/sub").mkdir(parents=True)
    (tree.parent / "one").write_bytes(noise(100_000))
    os.link(tree.parent / "one", tree / "two")
    (tree / "plain").write_text("plain")
    return tree.parent


def test_i1_incremental_tar_restores_the_source(mount, tmp_path):
    def dump(level):
        run(
            "tar",
            "--no-check-device",
            "-g",
            tmp_path / "snapshot",
            "-cf",
            tmp_path / f"{level}.tar",
            "home",
            cwd=mount.path,
        )

    shell("mkdir -p home/a home/b home/c home/d; for d in a b c d; do echo $d > home/$d/f; done", mount.path)
    mount.remount_afresh()
    run("stat", mount / "home/a", mount / "home/b")
    dump(0)
    time.sleep(0.05)
    shell("cd home; mv c t; mv d c; mv t d; mv a/f a/renamed", mount.path)
    mount.remount_afresh()
    run("stat", mount / "home/b", mount / "home/a")
    dump(1)
    (restored := tmp_path / "restored").mkdir()
    for level in (0, 1):
        run("tar", "-g", os.devnull, "-xf", tmp_path / f"{level}.tar", "-C", restored)
    assert tree_of(restored) == tree_of(mount.path)
    assert "home/b/f" not in run("tar", "-tf", tmp_path / "1.tar")


def test_i3_restic_fetches_nothing_for_what_has_not_changed(mount, place, tmp_path):
    def restic(*args):
        environment = {**os.environ, "RESTIC_PASSWORD": "test"}
        return run("restic", "--no-cache", "-r", tmp_path / "repository", *args, env=environment)

    place.put("data/theirs", noise(300_000))
    mount.refresh()
    (mount / "data/.ours.tmp").write_bytes(noise(300_000))
    (mount / "data/.ours.tmp").rename(mount / "data/ours")
    restic("init")
    restic("backup", mount / "data")
    mount.remount_afresh()
    assert "0 new,     0 changed,     2 unmodified" in restic("backup", mount / "data")
    assert mount.status()["bytes_fetched"] == 0


def test_i4_folder_times_move_with_entries_and_otherwise_stay(mount, place, source):
    place.put("theirs/f", b"x")
    mount.refresh()
    os.utime(source, ns=(OLD, OLD))
    run("cp", "-a", source, mount / "old")
    run("cp", "-a", source / "sub", mount / "added")
    os.utime(mount / "added", ns=(OLD, OLD))
    (mount / "added/new").touch()
    before = stats(mount.path)
    assert (before["old"][2], before["added"][2] > OLD) == (OLD, True)
    mount.remount_afresh()
    assert stats(mount.path) == before
    place.put("old/outside", b"x")
    mount.remount_afresh()
    assert (mount / "old").stat().st_mtime_ns > OLD


def test_i5_programs_make_links_and_send_no_content_for_them(mount, place, source):
    (package := source.parent / "package/DEBIAN").mkdir(parents=True)
    fields = "Package: p\nVersion: 1\nArchitecture: all\nMaintainer: storjfs\nDescription: a test\n"
    (package / "control").write_text(fields)
    shell("cp -a tree package/; dpkg-deb -Znone -b package p.deb; tar cf t.tar tree", source.parent)
    shell(
        f"""cp -a {source} copied; mkdir untarred; tar xf {source.parent}/t.tar -C untarred
        dpkg -x {source.parent}/p.deb unpacked
        git init -q repo; cp copied/one repo; git -C repo add one
        git -C repo -c user.name=n -c user.email=e@example.com commit -qm one""",
        mount.path,
    )
    mount.sync()
    before = place.network.counters()
    shell(
        f"""cp -al copied again; rsync -a --link-dest=../copied {source}/ snapshot
        git clone -q --local --bare --template= repo clone""",
        mount.path,
    )
    mount.sync()
    assert before.piece_bytes_in > 0 == (place.network.counters() - before).piece_bytes_in
    wanted = stats(mount.path)
    mount.remount_afresh()
    assert stats(mount.path) == wanted
    for tree, links in {"untarred/tree": 2, "unpacked/tree": 2, "copied": 6, "snapshot": 6}.items():
        assert (mount / tree / "one").samefile(mount / tree / "sub/two")
        assert (mount / tree / "one").stat().st_nlink == links
    assert {path.stat().st_nlink for path in (mount / "clone/objects").glob("??/*")} == {2}


def test_an_open_file_is_one_file_under_all_its_names(mount, place):
    (mount / "a").write_bytes(b"1")
    os.link(mount / "a", mount / "b")
    mount.remount_afresh()
    with open(mount / "a", "r+b", buffering=0) as file:
        file.write(b"2")
        assert (mount / "b").read_bytes() == b"2"
        (mount / "a").unlink()
        file.write(b"3")
        assert os.fstat(file.fileno()).st_nlink == 1
    mount.sync()
    assert place.contents() == {"b": b"23"}


def test_stock_rclone_reads_links_and_its_changes_read_right_here(mount, place, source, tmp_path):
    run("cp", "-a", source, mount / "tree")
    os.link(mount / "tree/one", mount / "tree/three")
    mount.sync()
    (mount / "tree/sub/two").write_bytes(b"edited")
    mount.sync()
    place.rclone("copy", "remote:", tmp_path / "copy")
    assert {(tmp_path / "copy/tree" / name).read_bytes() for name in ("one", "sub/two", "three")} == {
        b"edited"
    }
    place.rclone("copy", "remote:tree", "remote:twin")
    place.rclone("copyto", source / "sub/plain", "remote:tree/three")
    mount.refresh()
    found = stats(mount.path)
    assert found.pop("tree/one")[:2] == (found["tree/sub/two"][0], 2)
    assert len({fact[0] for fact in found.values()}) == len(found)
    assert ((mount / "tree/three").read_text(), found["tree/three"][1], found["twin/one"][1]) == (
        "plain",
        1,
        1,
    )


def test_ls_l_makes_no_call_for_each_linked_file(mount, place):
    shell("mkdir a; for n in $(seq 60); do echo $n > a/$n; done; cp -al a b", mount.path)
    mount.remount_afresh()
    before = place.network.counters()
    assert run("ls", "-l", mount / "b").count("-rw-r--r-- 2 ") == 60
    assert (place.network.counters() - before).round_trips <= 5


def test_unpacking_costs_one_object_for_each_folder_and_git_status_no_content(new_mount, place, tmp_path):
    mount, count = new_mount(quiet_time=30), int(os.environ.get("STORJFS_TEST_FILES", 60))
    for number in range(count):
        (folder := tmp_path / f"tree/{number % 6}").mkdir(parents=True, exist_ok=True)
        (folder / f"{number}").write_bytes(noise(5000))
        os.utime(folder / f"{number}", ns=(OLD, OLD))
    before = place.counts()
    shell(f"tar c -C {tmp_path} tree | tar x", mount.path)
    mount.sync()
    assert (place.counts() - before)["commits"] == count + 8
    shell(
        "git init -q; git add .; git -c user.name=n -c user.email=e@example.com commit -qm all",
        mount / "tree",
    )
    mount.remount_afresh()
    shutil.copytree(mount / "tree/.git", tmp_path / "read into the cache")
    before = mount.status()["bytes_fetched"]
    assert run("git", "status", "--short", cwd=mount / "tree") == ""
    assert mount.status()["bytes_fetched"] == before
