"""No message or exit status claims more than is true."""

import itertools
import json
import shlex
import sqlite3
import subprocess
from contextlib import closing

import pytest

from storjfs.cli.drain import drained
from storjfs.crypto.grant import Grant, Permission
from storjfs.daemon.control.client import connect
from storjfs.writeback.state.glance import Remains, glance
from tests.cli.user import STORJFS, ask, eventually, is_running, needs_root, under_another_passphrase


def test_u3_the_embedded_store_never_passes_for_storj(user, some_grant):
    user.file(user.config / "access.json", json.dumps({"version": 1, "grants": {"work": some_grant}}))
    mounting = user.attempt("mount", "demo", folder := user.folder())
    assert mounting.returncode == 0 and "`storjfs access use NAME`" in mounting.stderr
    assert "`storjfs access use NAME`" in user.attempt("bucket", "list").stderr
    (folder / "note").write_text("hello")
    assert "embedded store" in user.run("sync", folder)
    shown, report = user.run("status", folder), ask(folder, "status")
    assert "Store     the embedded store" in shown and "in the bucket of the embedded store" in shown
    assert (report["store"], report["source"]) == ("embedded", "sj://demo")
    assert "embedded store" in user.run("umount", folder)
    assert "embedded store" in (user.home / report["log"]).read_text().splitlines()[-1]


def test_u4_a_revoked_grant_is_an_error_and_what_it_left_is_listed_until_sent(user, satellite, bucket):
    whole = Grant.parse(user.env.pop("STORJFS_ACCESS"))
    doomed = whole.restrict(Permission(not_after_ns=2**62)).serialize()
    user.run("access", "import", "main", input=doomed)
    folder = user.mount(bucket, "--dir-cache-time=0", "--state-dir=my state")
    assert ask(folder, "status")["store_address"] == whole.satellite_address.rpartition("@")[2]
    satellite.revoke(doomed)
    eventually(lambda: list(folder.iterdir()) or ask(folder, "status")["refusal"])
    leaving = user.attempt("unmount", folder)
    assert "in the bucket" not in leaving.stdout and "refuses access" in leaving.stderr

    mounting = user.attempt("mount", bucket, folder, "--state-dir=my state")
    assert "refuses access" in mounting.stderr and "offline" not in mounting.stderr
    shown, report = user.run("status", folder), ask(folder, "status")
    assert "State     refused" in shown and "in the bucket" not in shown
    assert report["online"] and "refuses access" in report["errors"][0]["message"]
    (folder / "note").write_text("hello")
    eventually(lambda: ask(folder, "files", paths=["note"])[0]["state"] == "error")
    assert user.attempt("unmount", folder).returncode == 1

    block = user.overview().stdout
    assert block.startswith(f"Not mounted: sj://{bucket}\n  Not sent  1 change, 5 B\n")
    as_json = user.overview("--json")
    assert as_json.stdout == "" and f"not sent to sj://{bucket}" in as_json.stderr
    assert "1 change, 5 B" in user.refusal("sync", folder)

    assert "other keys" in user.refusal(
        "access", "import", "main", "--replace", input=under_another_passphrase(satellite.grant)
    )
    user.run("access", "import", "main", "--replace", input=satellite.grant)
    elsewhere = user.attempt("mount", bucket, user.folder("other"))
    assert "another state folder" in elsewhere.stderr
    user.run(*shlex.split(block.partition("To send")[2].splitlines()[0])[1:])
    assert user.run("unmount", folder).endswith("Everything is in the bucket.\n")
    assert user.rclone(satellite.grant, "cat", f"sj:{bucket}/note").stdout == "hello"
    assert "Not mounted" not in user.overview().stdout


def test_a_daemon_that_drains_or_died_is_not_taken_for_nothing(user, satellite, bucket):
    folder = user.mount(bucket, "--write-delay=1h")
    pid = ask(folder, "status")["pid"]
    (folder / "note").write_text("hello")
    satellite.freeze_satellite()
    try:
        subprocess.run(["fusermount3", "-u", folder], check=True)
        eventually(lambda: "unmounted and finishing" in user.overview().stdout)
        user.kill_daemon(folder)
    finally:
        satellite.thaw_satellite()
    assert not is_running(pid) and "ended abruptly" in user.overview().stdout


def test_a_state_folder_of_format_1_is_reported_only_if_it_holds_changes(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.db", isolation_level=None)) as journal:
        journal.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, body BLOB NOT NULL)")
        journal.execute("INSERT INTO rows VALUES (3, 'pins')")
        assert glance(tmp_path) == Remains(0, 0, 0)
        journal.execute("INSERT INTO rows VALUES (16, 'a file')")
        assert glance(tmp_path) is None
    (tmp_path / "journal.db").write_bytes(b"ruined" * 1000)
    assert glance(tmp_path) is None


def test_u7_an_empty_mount_says_why(user, satellite, bucket):
    for key in ("Photos/2024/a.jpg", "notes.txt"):
        assert user.rclone(satellite.grant, "touch", f"sj:{bucket}/{key}").returncode == 0
    wrong = {"STORJFS_ACCESS": under_another_passphrase(satellite.grant)}
    for number, (prefix, env, warning) in enumerate(
        [
            ("photos/2024", {}, f"Did you mean sj://{bucket}/Photos/2024?"),
            ("notes.txt", {}, "notes.txt is a file"),
            ("Photos/2024", wrong, "the passphrase is wrong"),
        ]
    ):
        mounting = user.attempt("mount", f"{bucket}/{prefix}", user.folder(str(number)), env=env)
        assert mounting.returncode == 0 and warning in mounting.stderr
        assert ("does not exist" in mounting.stderr) == (prefix == "photos/2024")
    assert user.attempt("mount", f"{bucket}/Photos", user.folder()).stderr == ""


@needs_root
def test_u9_commands_reach_the_daemon_from_another_network_namespace(user, satellite, bucket):
    user.env["XDG_STATE_HOME"] = str(state := user.home / ("long" * 30))
    folder = user.mount(bucket, "--write-delay=1h")
    (folder / "note").write_text("hello")
    assert (
        user.call(["unshare", "--net", *STORJFS, "sync", folder]).stdout == "Everything is in the bucket.\n"
    )
    assert user.rclone(satellite.grant, "cat", f"sj:{bucket}/note").stdout == "hello"
    assert user.call(["unshare", "--net", *STORJFS, "unmount", folder]).returncode == 0
    assert list((state / "storjfs/sockets").iterdir()) == []


def test_u11_pins_and_open_files(user, bucket):
    folder = user.mount(bucket)
    for name in ("a/inner", "b"):
        user.file(folder / name, "hello")
    pinning = user.attempt("pin", "a", "absent", "b", cwd=folder)
    assert pinning.returncode == 1 and "absent: No such file" in pinning.stderr
    assert ask(folder, "status")["pins"]["paths"] == ["a", "b"]
    unpinning = user.attempt("unpin", "a/inner", "b", cwd=folder)
    assert f"is pinned as part of {folder}/a" in unpinning.stderr and unpinning.stdout == "Unpinned b.\n"
    with (folder / "b").open("a"):
        assert "programs are still writing" in user.run("sync", folder)
        assert "nothing yet, with 1 file open for writing" in user.run("status", folder)


@pytest.mark.parametrize("change", ["save", "delete"])
def test_sync_does_not_misreport_a_change_made_while_it_waits(user, satellite, bucket, change):
    folder = user.mount(bucket, "--write-delay=1h")
    (late := folder / "late").write_text("old")
    ask(folder, "sync", open_files=True)
    (folder / "early").write_text("hello")
    reports = itertools.count()

    def meanwhile(_):
        if next(reports) == 1:
            late.write_text("new") if change == "save" else late.unlink()
            satellite.thaw_satellite()

    satellite.freeze_satellite()
    try:
        with connect(folder)[0] as daemon:
            outcome = daemon.call("sync", open_files=True, on_progress=meanwhile)
    finally:
        satellite.thaw_satellite()
    assert drained(outcome) == "Everything is in the bucket."
    assert ask(folder, "pending_files", path="") == []
