"""`restore`, `versions` and `mount --at`."""

import os
import pty
import random
import shutil
import subprocess
import sys
import time
from datetime import datetime, timedelta

import pytest

from storjfs.remote.base import BytesSource
from storjfs.remote.history import records
from storjfs.remote.history.folders import History
from storjfs.remote.storj import open_project
from storjfs.settings.units import parse_past_time
from tests.history.desk import Desk, age_of, attempt, on_both_stores, refusal, run
from tests.support.mounts import SEGMENT, tree_of
from tests.support.outside import StorjPlace


@on_both_stores
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_rename_over_a_file_is_undone_and_a_repeat_copies_nothing(desk, order):
    for name in order:
        then = desk.save(name, name.encode())
    desk.rename("a", "b")
    planned = run("restore", desk.path, "--at", then, "--dry-run").splitlines()
    assert planned[:2] == [f"Would bring back {desk.prefix}a", f"Would replace {desk.prefix}b"]
    assert desk.files() == {"b": b"a"}
    assert run("restore", desk.path, "--at", then) == "Restored 2 objects.\n"
    assert desk.files() == {"a": b"a", "b": b"b"}
    versions = desk.versions()
    assert run("restore", desk.path, "--at", then) == "Nothing differs from then.\n"
    assert desk.versions() == versions


@on_both_stores
def test_a_folder_comes_back_from_an_emptied_trash(desk):
    files = {"trip/plan": b"second", "trip/days/one": b"one"}
    desk.save("trip/plan", b"first", b"second")
    (desk / "trip/empty").mkdir(0o700)
    then = desk.save("trip/days/one", b"one")
    desk.rename("trip", ".Trash-0/files/trip")
    shutil.rmtree(desk / ".Trash-0")
    run("restore", desk / "trip", "--at", then)
    assert desk.files() == files
    assert (desk / "trip/empty").stat().st_mode & 0o777 == 0o700


def test_a_past_mount_shows_old_names_and_follows_later_renames(desk, new_mount):
    desk.save("old", b"1", b"22")
    then = desk.save("d/e/deep", b"deep")
    desk.rename("old", "new/name")
    past = new_mount(desk.place, at=then) / desk.prefix
    assert sorted(os.listdir(past)) == ["d", "old"]
    assert os.listdir(past / "d/e") == ["deep"]
    desk.rename("d", "moved-later")
    assert tree_of(past) == {"old": b"22", "d/e/deep": b"deep"}
    assert [line.split()[3] for line in run("versions", past).splitlines() if line.endswith("old")] == [
        "2",
        "1",
    ]
    assert "shows the past" in refusal("usage", past)


def test_a_rename_stays_a_move_and_other_clients_see_no_record(desk, shared_network):
    desk.save("a", os.urandom(100_000))
    before = shared_network.counters()
    desk.rename("a", "b")
    spent = shared_network.counters() - before
    assert (spent.calls["FinishMoveObject"], spent.calls["FinishCopyObject"], spent.piece_bytes_in) == (
        1,
        0,
        0,
    )
    listed = desk.place.rclone("lsf", "-R", f"remote:{desk.prefix}").split()
    assert set(listed) - {".file_placeholder"} == {"b"}
    with pytest.raises(OSError, match="Invalid"):
        desk.write(".storjfs-history", b"mine")


def test_without_versions_a_rename_costs_nothing_more_and_restore_refuses(mount, place, shared_network):
    desk = Desk(mount, "")
    then = desk.save("a", b"a")
    before = shared_network.counters()
    desk.rename("a", "b")
    spent = (shared_network.counters() - before).calls
    assert (spent["FinishMoveObject"], spent["BeginObject"], spent["DeleteObjects"]) == (1, 0, 0)
    for name in ("", "a", "b"):
        assert f"storjfs bucket versioning {place.bucket} on" in refusal("restore", desk / name, "--at", then)
    assert run("prune", desk.path, "--older-than=0", "--yes") == "Nothing to erase.\n"

    place.on_project("set_versioning", True)  # while it is mounted
    then = desk.save("c", b"c")
    desk.rename("c", "b")
    place.on_project("set_versioning", False)
    result = attempt("restore", desk.path, "--at", then, "--dry-run")
    assert result.stdout.splitlines()[:2] == ["Would replace b", "Would bring back c"]
    assert "Versioning is suspended" in result.stderr


def test_a_rename_with_no_record_is_named_and_the_rest_restored(desk):
    desk.save("b", b"b")
    desk.save("a", b"a")
    then = desk.save("other", b"then")
    desk.move_untraced("a", "b")
    later = desk.save("other", b"now")
    assert f"Cannot bring back {desk.prefix}a: " in refusal("restore", desk.path, "--at", then)
    assert desk.files()["other"] == b"then"
    run("restore", desk.path, "--at", later)


def test_a_file_in_the_way_of_a_folder_is_named_and_the_rest_restored(desk):
    desk.save("d/f", b"f")
    then = desk.save("g", b"g")
    shutil.rmtree(desk / "d")
    desk.write("d", b"a file now")
    desk.write("g", b"changed")
    assert f"{desk.prefix}d: it would be both a file and a folder" in refusal(
        "restore", desk.path, "--at", then
    )
    assert desk.files() == {"d": b"a file now", "g": b"g"}
    assert "both a file and a folder" in refusal("restore", desk / "d", "--at", then)


@pytest.mark.parametrize("metadata", [{}, {"rclone:mtime": "2020-01-01T00:00:00Z"}], ids=["bare", "dated"])
def test_the_same_size_and_time_do_not_pass_for_the_same_content(desk, metadata):
    desk.place.put(f"{desk.prefix}f", b"good", metadata)
    then = desk.drain()
    desk.place.put(f"{desk.prefix}f", b"evil", metadata)
    assert run("restore", desk.path, "--at", then) == "Restored 1 object.\n"
    assert desk.files() == {"f": b"good"}
    assert run("restore", desk.path, "--at", then) == "Nothing differs from then.\n"


def test_mounts_of_other_prefixes_read_the_same_records(desk, new_mount):
    desk.write("in/stays", b"stays")
    then = desk.save("in/leaves", b"leaves")
    desk.rename("in/leaves", "out/left")
    inner = StorjPlace(desk.place.grant, bucket=desk.place.bucket, prefix=f"{desk.prefix}in/")
    narrow = Desk(new_mount(inner), "")
    narrow.rename("stays", "renamed")
    assert "leaves: it was moved out of this mount" in refusal("restore", narrow.path, "--at", then, "-n")
    run("restore", desk / "in", "--at", then)
    assert tree_of(desk / "in") == {"stays": b"stays", "leaves": b"leaves", "renamed": b"stays"}


def test_a_move_that_fails_or_loses_its_reply_keeps_history_right(desk, shared_network):
    first = desk.save("a", b"a")
    shared_network.fail_call("FinishMoveObject", 13, "internal")
    second = desk.rename("a", "b")
    shared_network.drop_reply("FinishMoveObject")
    shared_network.drop_reply("DeleteObjects")
    desk.rename("b", "c")
    assert [each["path"][-1] for each in desk.versions() if each["moved"]] == ["a", "b"]
    for moment, name in [(first, "a"), (second, "b")]:
        planned = run("restore", desk.path, "--at", moment, "-n").splitlines()
        assert planned[:-1] == [f"Would bring back {desk.prefix}{name}"]


def test_a_long_upload_counts_from_its_end(desk):
    desk.save("f", b"old")
    key = f"{desk.prefix}f".encode()
    upload = desk.place.call(lambda remote: remote.begin_upload(key, {}))
    during = desk.drain()
    time.sleep(1)

    async def finish(remote):
        await remote.put_segment(key, upload, 0, BytesSource(bytes(SEGMENT + 1)))
        await remote.commit_upload(key, upload, {}, (await remote.stat(key)).version)

    desk.place.call(finish)
    assert run("prune", desk.path, "--older-than", age_of(during), "--yes") == "Nothing to erase.\n"
    run("restore", desk.path, "--at", during)
    assert desk.files() == {"f": b"old"}


def test_a_record_that_a_crash_left_showing_is_hidden_and_then_covered(desk):
    desk.save("a", b"a")
    desk.place.put(f"{desk.prefix}.storjfs-history", b"", {records.FORMAT_KEY: "1"})
    run("refresh", desk.path)
    assert os.listdir(desk.path) == ["a"]
    desk.rename("a", "b")
    assert desk.place.get(f"{desk.prefix}.storjfs-history") is None


def test_many_long_names_are_renamed_together(desk):
    rng = random.Random(0)
    files = {f"d/{rng.randbytes(100).hex()}": b"%d" % number for number in range(30)}
    for name, content in files.items():
        desk.write(name, content)
    then = desk.drain()
    desk.rename("d", "e")
    assert desk.usage()["other_bytes"] > 0  # records that do not fit into metadata
    run("restore", desk / "d", "--at", then)
    assert files.items() <= desk.files().items()


def test_a_damaged_record_is_passed_over_and_a_newer_one_refused(desk):
    then = desk.save("f", b"f")

    def leave_record(metadata):
        async def leave(remote):
            info = await remote.put(
                desk.prefix.encode() + records.RECORD_NAME, BytesSource(b"?"), metadata, None
            )
            await remote.delete_many([(info.key, info.version)])

        desk.place.call(leave)

    leave_record({records.FORMAT_KEY: "1"})
    assert run("restore", desk.path, "--at", then) == "Nothing differs from then.\n"
    leave_record({records.FORMAT_KEY: "2"})
    assert "upgrade storjfs" in refusal("restore", desk.path, "--at", then)
    assert "upgrade storjfs" in refusal("prune", desk.path, "--older-than=0", "--yes")


def test_versions_are_sorted_and_a_moved_one_is_restored_by_its_old_name(desk):
    for name in ("z", "m/n", "m-n"):
        desk.write(name, b"")
    desk.save("a", b"1", b"22")
    desk.rename("a", "b")
    listed = [
        each for each in desk.versions() if each["path"].removeprefix(desk.prefix) in {*desk.files(), "a"}
    ]
    assert [each["path"].removeprefix(desk.prefix) for each in listed] == [
        "a",
        "a",
        "a",
        "b",
        "m/n",
        "m-n",
        "z",
    ]
    deleted, moved, older, arrived = listed[:4]
    assert (
        deleted["deleted"]
        and (moved["size"], moved["moved_to"]) == (2, arrived["path"])
        and older["size"] == 1
    )
    assert arrived["since_ns"] > arrived["created_ns"] == moved["since_ns"]
    run("restore", desk / "a", "--version", moved["version"])
    assert (desk / "a").read_bytes() == b"22"

    assert "VERSION" not in run("versions", desk / "b")
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown, open(terminal, "wb", 0):
        subprocess.run([sys.executable, "-m", "storjfs", "versions", desk / "b"], stdout=terminal, check=True)
        assert shown.read(4096).split()[:5] == [b"VERSION", b"SINCE", b"SIZE", b"STATE", b"PATH"]


def test_yesterday_is_a_time(desk):
    desk.save("f", b"f")
    assert "holds no version" in refusal("restore", desk.path, "--at", "yesterday")
    assert parse_past_time("yesterday") / 1e9 == pytest.approx(time.time() - 86400, abs=60)
    afternoon = (datetime.now() - timedelta(days=1)).replace(hour=14, minute=30, second=0, microsecond=0)
    assert parse_past_time("Yesterday 14:30") == afternoon.timestamp() * 10**9


def test_history_reads_alike_in_pages_of_any_size(desk, monkeypatch):
    for content in (b"1", b"22", b"333"):
        for name in ("a", "b", "d/f", "e/deep/f", "g/f"):
            desk.write(name, content)
        desk.drain()
    desk.rename("g/f", "a")

    async def read(_):
        async with open_project(desk.place.grant) as project:
            folders = History(project.archive(desk.place.bucket)).walk(desk.prefix.encode())
            return {
                key: (name.kept, name.moved_away)
                async for each in folders
                for key, name in each.names.items()
            }

    whole = desk.place.call(read)
    assert len(whole[f"{desk.prefix}a".encode()][0]) == 4
    for size in (2, 3):
        monkeypatch.setattr("storjfs.remote.storj.catalog.MAX_PAGE_ITEMS", size)
        assert desk.place.call(read) == whole
