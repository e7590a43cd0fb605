"""`prune` and `usage`."""

import contextlib
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import pytest

from storjfs.remote.base import BytesSource
from tests.history.desk import age_of, attempt, on_both_stores, refusal, run
from tests.support.mounts import TIMEOUT, patched

DIE_AFTER_ERASING = """
import itertools, os, signal
from storjfs.daemon.handlers.pruning import _Pruner
erase, calls = _Pruner._erase, itertools.count(1)
async def erase_and_die(self, versions):
    await erase(self, versions)
    if next(calls) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
_Pruner._erase = erase_and_die
"""


def prune_all(path, *options):
    return run("prune", path, "--older-than=0", "--yes", *options)


def servers_tally(network, bucket):
    """Objects and their bytes, delete markers, and pending uploads and their bytes."""
    with contextlib.closing(
        sqlite3.connect(f"file:{network.data}/satellite.db?mode=ro", uri=True)
    ) as database:
        query = (
            "SELECT count(DISTINCT stream), total(segments.plain_size) FROM objects LEFT JOIN segments"
            " USING (stream) WHERE bucket = ? AND status BETWEEN ? AND ?"
        )
        return [
            database.execute(query, (bucket.encode(), *kinds)).fetchone()
            for kinds in [(3, 4), (5, 6), (1, 1)]
        ]


def our_tally(usage):
    objects = usage["files"] + usage["old_versions"] + usage["other_objects"]
    return [
        (objects, usage["bytes"] + usage["old_bytes"] + usage["other_bytes"]),
        (usage["delete_markers"], 0),
        (usage["abandoned_uploads"], usage["abandoned_bytes"]),
    ]


def abandon_upload(desk, name, size):
    async def begin(remote):
        key = f"{desk.prefix}{name}".encode()
        await remote.put_segment(key, await remote.begin_upload(key, {}), 0, BytesSource(bytes(size)))

    desk.place.call(begin)


@on_both_stores
def test_prune_shows_asks_and_leaves_every_current_file(desk):
    then = desk.save("f", b"1", b"22")
    desk.save("f", b"333")
    desk.save("gone/g", b"gone")
    desk.save("old-name", b"moved")
    desk.rename("old-name", "new-name")
    shutil.rmtree(desk / "gone")
    later, files, versions = desk.drain(), desk.place.contents(), desk.versions()
    assert run("prune", desk.path, "--older-than=1h", "--yes") == "Nothing to erase.\n"
    listed = run("prune", desk.path, "--older-than=0", "--dry-run").splitlines()
    assert [line.split()[-1].removeprefix(desk.prefix) for line in listed[:3]] == ["f", "f", "gone/g"]
    for answer in ("", "\n", "n\n"):
        assert "nothing was erased" in refusal("prune", desk.path, "--older-than=0", input=answer)
    assert desk.versions() == versions

    assert "Erased" in run("prune", desk.path, "--older-than=0", input="y\n")
    assert all(each["latest"] and not each["deleted"] for each in desk.versions() if not each["moved"])
    assert desk.place.contents() == files
    assert prune_all(desk.path) == "Nothing to erase.\n"
    for name in ("", "f", "gone"):
        assert "`storjfs prune` has erased" in refusal("restore", desk / name, "--at", then)
    assert run("restore", desk.path, "--at", later) == "Nothing differs from then.\n"


@on_both_stores
def test_keep_leaves_the_newest_old_versions_also_of_a_deleted_file(desk):
    desk.save("other", b"1", b"22")
    desk.save("f", b"1", b"22")
    then = desk.save("f", b"333")
    desk.save("f", b"4444")
    prune_all(desk / "f", "--keep=2")
    assert [size for size in desk.sizes("f") if size] == [4, 3, 2]
    (desk / "f").unlink()
    prune_all(desk / "f", "--keep=2")
    assert [size for size in desk.sizes("f") if size] == [4, 3] and desk.sizes("f")[0] is None
    assert [size for size in desk.sizes("other") if size] == [2, 1]
    run("restore", desk / "f", "--at", then)
    assert (desk / "f").read_bytes() == b"333"


def test_age_counts_from_when_a_version_was_superseded(desk):
    desk.save("far/source", b"22")
    targets = ["saved-over", "moved-over", "earlier/target", "near/target"]
    for name in targets:
        desk.write(name, b"1")
    desk.save("long-ago", b"1", b"22")
    desk.write("earlier/source", b"22")
    cutoff = desk.save("moved", b"22")
    time.sleep(1)
    desk.save("saved-over", b"22")
    desk.rename("moved", "moved-over")
    desk.move_untraced("earlier/source", "earlier/target")
    desk.move_untraced("far/source", "near/target")
    result = attempt("prune", desk.path, "--older-than", age_of(cutoff), "--yes")
    assert result.stdout.splitlines()[-1].startswith("Erased 1 old version (1 B)")
    assert "Keeping 2 versions of unknown age" in result.stderr
    assert desk.sizes("long-ago") == [2]
    assert [desk.sizes(name) for name in targets] == [[2, 1]] * 4


def test_only_what_was_shown_and_is_still_old_is_erased(desk):
    desk.save("revived", b"1", b"22")
    desk.save("grown", b"1", b"22", b"333")
    command = [sys.executable, "-m", "storjfs", "prune", desk.path, "--older-than=0"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as asking:
        assert b"Erase 3 old versions" in asking.stderr.read1()
        desk.place.rclone("moveto", f"remote:{desk.prefix}revived", f"remote:{desk.prefix}elsewhere")
        desk.save("grown", b"4444")
        assert b"Erased 2 old versions" in asking.communicate(b"y\n", TIMEOUT)[0]
    assert desk.place.get(f"{desk.prefix}revived") == b"1"  # rclone's move has uncovered it
    assert desk.sizes("grown") == [4, 3]


def test_an_interrupted_prune_changes_no_file_and_brings_none_back(own_desk, shared_network):
    desk = own_desk
    for content in (b"1", b"22", b"333"):
        for name in ("kept", "deleted", "d/renamed"):
            desk.write(name, content)
        desk.drain()
    (desk / "deleted").unlink()
    desk.rename("d/renamed", "new")
    files, interruptions = desk.place.contents(), 0
    while True:
        # The first two requests are for the record of this pruning.
        shared_network.fail_call("DeleteObjects", 3, "stop here", after=3 if interruptions else 2)
        result = attempt("prune", desk.path, "--older-than=0", "--yes")
        assert desk.place.contents() == files
        assert desk.sizes("kept") in ([3, 2, 1], [3, 2], [3])
        if result.exit_code == 0:
            break
        assert "run it again" in result.stderr
        interruptions += 1
    shared_network.fail_call("DeleteObjects", 3, "", times=0)
    assert interruptions >= 2 and desk.usage()["old_versions"] == 0


def test_a_prune_whose_daemon_is_killed_says_so_and_can_go_on(own_desk):
    desk = own_desk
    for content in (b"1", b"22", b"333"):
        for name in ("kept", "deleted", "d/renamed"):
            desk.write(name, content)
        then = desk.drain()
    (desk / "deleted").unlink()
    desk.rename("d/renamed", "new")
    files = desk.place.contents()
    desk.mount.unmount()
    desk.mount.wrapper = patched(DIE_AFTER_ERASING)
    assert "may have been erased" in refusal("prune", desk.mount.start().path, "--older-than=0", "--yes")
    assert desk.mount.wait() == -signal.SIGKILL
    assert desk.place.contents() == files
    desk.mount.wrapper = []
    assert "Erased" in prune_all(desk.mount.start().path)
    assert desk.usage()["old_versions"] == 0
    assert desk.files() == {"kept": b"333", "new": b"333"}
    assert "`storjfs prune` has erased" in refusal("restore", desk.path, "--at", then)


def test_usage_agrees_with_the_servers_tally(own_desk, shared_network):
    desk = own_desk
    desk.save("big/f", os.urandom(60_000), os.urandom(70_000))
    desk.save("small/deep/g", b"12345")
    desk.save("gone", b"123")
    (desk / "empty").mkdir()
    (desk / "gone").unlink()
    desk.rename("small/deep/g", "small/g")
    abandon_upload(desk, "big/half", 200_000)
    usage = desk.usage()
    assert our_tally(usage) == servers_tally(shared_network, desk.place.bucket)
    assert [usage[name] for name in ("files", "bytes", "old_versions", "old_bytes")] == [2, 70_005, 2, 60_003]
    assert [each["path"] for each in usage["largest"][:2]] == ["big", "small"]
    billed = 60_000 + 70_000 + 200_000 + (2 + usage["other_objects"]) * 50_000
    assert (usage["billed_bytes"], usage["monthly_cost"]) == (billed, pytest.approx(billed * 7e-12))
    assert "about $13.00 a month" in run("usage", desk / "big/f", "--price", "$100000000")
    prune_all(desk.path)
    assert our_tally(desk.usage()) == servers_tally(shared_network, desk.place.bucket)

    desk.save("big/f", b"to be pruned from a full account")
    shared_network.set_quotas(segments=1)
    try:
        desk.rename("small/g", "small/h")
        assert "will not know" in attempt("prune", desk.path, "--older-than=0", "--yes").stderr
    finally:
        shared_network.set_quotas()
    assert desk.usage()["old_versions"] == 0


@on_both_stores
def test_usage_of_one_folder_or_file(desk):
    desk.write("beside", b"not counted")
    desk.save("d/f", b"1", b"22")
    abandon_upload(desk, "d/half-done", 5000)
    usage = desk.usage("d", "--price=10")
    counts = ("files", "bytes", "old_versions", "old_bytes", "abandoned_uploads", "abandoned_bytes")
    assert [usage[name] for name in counts] == [1, 2, 1, 1, 1, 5000]
    assert usage["monthly_cost"] == pytest.approx(usage["billed_bytes"] * 1e-11)
    assert [desk.usage("d/f")[name] for name in counts] == [1, 2, 1, 1, 0, 0]
    assert "does not exist" in refusal("usage", desk / "typo")
    assert "does not exist" in refusal("prune", desk / "typo", "--older-than=1d")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["prune", ".", "--older-than=30"], "needs a unit, such as 30d"),
        (["prune", ".", "--older-than=1M"], "ambiguous"),
        (["prune", ".", "--older-than=1d", "--keep=-1"], "not in the range"),
        (["prune", "."], "--older-than"),
        (["usage", ".", "--price=nan"], "not a price"),
    ],
)
def test_bad_options(arguments, cause):
    result = attempt(*arguments)
    assert result.exit_code == 2 and cause in result.stderr
