"""Somebody else changes the bucket under a folder or file that is in use here."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mounts import eventually, noise, tree_of

SAVE = "f = open('new.c', 'wb', 0); f.write(b'new'); os.fsync(f.fileno()); f.close()"
FATES = ("renamed", "deleted", "now-a-file")


@pytest.fixture
def place(cheapest_place):
    return cheapest_place


def lose_working_folders(mount, place, new_program):
    """A program in `FATE/app/src` for each fate, which then befalls `FATE/app`."""
    programs = {fate: new_program(mount / fate / "app/src") for fate in FATES}
    for fate in FATES:
        place.delete(f"{fate}/app/src/main.c")
    place.put_many({"renamed/other/src/main.c": b"main", "now-a-file/app": b"file"})
    eventually(lambda: not any((mount / fate / "app").is_dir() for fate in FATES))
    return programs


def work_in(programs, expected):
    """Each call may fail. One that succeeds must take effect at the folder's own path."""
    for fate, program in programs.items():
        here = f"{fate}/app/src"
        if not program.attempt(SAVE):
            expected[f"{here}/new.c"] = b"new"
        if not program.attempt("os.symlink('target', 'link')"):
            expected[f"{here}/link"] = b"target"
        if not program.attempt(f"os.mkdir('sub'); os.chdir('sub'); {SAVE}; os.chdir('..')"):
            expected[f"{here}/sub/new.c"] = b"new"
        if not program.attempt("os.rename(home + '/notes', 'notes')"):
            expected[f"{here}/notes"] = expected.pop(f"{fate}/notes")
        program.attempt("os.chmod('.', 0o700)")
        program.attempt("os.unlink('main.c')")


def start_w1(new_mount, place, new_program):
    place.put_many({f"{fate}/app/src/main.c": b"main" for fate in FATES})
    place.put_many({"app/src/main.c": b"another tree", **{f"{fate}/notes": b"notes" for fate in FATES}})
    mount = new_mount(dir_cache_time=0.2, timeout=2)
    programs = lose_working_folders(mount, place, new_program)
    for fate, program in programs.items():
        program.do(f"home = {str(mount / fate)!r}")
    return mount, programs, place.contents()


def assert_nothing_strayed(place, expected):
    assert place.files() == expected
    assert [key for key in place.infos() if not key.startswith(FATES)] == ["app/src/main.c"]


def test_w1_a_working_folder_that_went_elsewhere(new_program, new_mount, place):
    mount, programs, expected = start_w1(new_mount, place, new_program)
    work_in(programs, expected)
    mount.sync()
    assert_nothing_strayed(place, expected)


def test_w1_offline_and_killed(new_program, new_mount, place, network):
    mount, programs, expected = start_w1(new_mount, place, new_program)
    network.stop()
    work_in(programs, expected)
    mount.kill()
    network.start()
    mount.start().sync()
    assert_nothing_strayed(place, expected)


def test_w5_their_save_stays_when_our_slow_upload_lands(new_mount, place, network):
    ways = ("edit-rename", "rename-edit", "over-another", "in-a-renamed-folder")
    place.put_many({f"{way}/report": b"base" for way in ways} | {"over-another/final": b"replaced"})
    mount, ours = new_mount(quiet_time=3600), noise(50_000)
    (mount / "rename-edit/report").rename(mount / "rename-edit/final")
    (mount / "rename-edit/final").write_bytes(ours)
    for way in ("edit-rename", "over-another", "in-a-renamed-folder"):
        (mount / way / "report").write_bytes(ours)
    for way in ("edit-rename", "over-another"):
        (mount / way / "report").rename(mount / way / "final")
    (mount / "in-a-renamed-folder").rename(mount / "moved")
    theirs = {f"{way}/report": b"theirs" for way in ways}  # small enough to need no node
    network.stall_nodes(range(network.nodes))
    with ThreadPoolExecutor() as pool:
        syncing = pool.submit(mount.sync)
        eventually(lambda: network.counters().calls["BeginSegment"] >= len(ways))
        place.put_many(theirs)
        network.restore_nodes()
        syncing.result()
    assert place.files() == theirs | {f"{way}/final": ours for way in ways[:3]} | {"moved/report": ours}
    mount.refresh()
    assert tree_of(mount.path) == place.files()


@pytest.mark.parametrize("by", ["refresh", "cache time"])
def test_w6_and_w7_open_files_hide_no_outside_change(new_program, new_mount, place, by):
    place.put_many(dict.fromkeys(("old/a.log", "replaced", "deleted", "saved"), b"old"))
    mount = new_mount(dir_cache_time=3600 if by == "refresh" else 0.3, quiet_time=0.02)
    program = new_program(mount.path)
    program.do("os.mkdir('run'); os.makedirs('deep/er'); os.rename('old', 'renamed')")
    program.do("logs = [open(f'{folder}/a.log', 'wb', 0) for folder in ('run', 'deep/er', 'renamed')]")
    program.do("held = {name: open(name, 'r+b', 0) for name in ('replaced', 'deleted', 'saved')}")
    program.do("held['saved'].write(b'new')")
    mount.sync()
    program.do("for log in logs: log.write(b'line'); hand_over(log)")
    theirs = dict.fromkeys(("run/DONE", "deep/DONE", "deep/er/sub/DONE", "renamed/DONE"), b"done")
    theirs |= dict.fromkeys(("replaced", "saved"), b"their longer content")
    assert not any((mount / name).exists() for name in theirs if "DONE" in name)
    place.put_many(theirs)
    place.delete("deleted")
    expected = theirs | {f"{folder}/a.log": b"line" for folder in ("run", "deep/er", "renamed")}
    if by == "refresh":
        mount.refresh()
    else:
        eventually(lambda: (mount / "replaced").stat().st_size > 3 and not (mount / "deleted").exists(), 20)
        eventually(lambda: all((mount / name).exists() for name in theirs), 20)
        eventually(lambda: (mount / "saved").stat().st_size > 3, 20)
    assert tree_of(mount.path) == expected

    refused = program.attempt("held['replaced'].write(b'ours'); held['replaced'].close()")
    mount.sync()
    stored = place.files()
    assert {key: stored.get(key) for key in expected} == expected
    assert refused or b"ours" in stored.values()
    assert "deleted" not in stored


@pytest.mark.parametrize("at_once", [False, True])
def test_w10_the_same_move_on_two_mounts_leaves_one_file(new_mount, place, at_once):
    jobs = {str(number): noise(number * 3000, number) for number in range(6)}
    place.put_many({f"{folder}/{name}": data for name, data in jobs.items() for folder in ("todo", "batch")})
    place.put("done/earlier", b"earlier")
    mounts = [new_mount(quiet_time=3600), new_mount(quiet_time=3600)]
    for mount in mounts:
        assert len(tree_of(mount.path)) == 2 * len(jobs) + 1
        for name in jobs:
            os.rename(mount / "todo" / name, mount / "done" / name)
        os.rename(mount / "batch", mount / "archive")
    with ThreadPoolExecutor(2 if at_once else 1) as pool:
        list(pool.map(lambda mount: mount.sync(), mounts))
    expected = {f"{folder}/{name}": data for name, data in jobs.items() for folder in ("done", "archive")}
    assert place.files() == expected | {"done/earlier": b"earlier"}
    for mount in mounts:
        mount.refresh()
        assert tree_of(mount.path) == place.files()
