"""cp, versions, restore, mount --at, share, pin and refresh."""

import os
import shutil
import time
from datetime import UTC, datetime

import pytest

from storjfs.crypto.grant import Grant
from tests.cli.user import eventually


def tree(folder) -> dict[str, bytes | None]:
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def test_cp_copies_trees_and_files_without_moving_data(user, satellite, bucket):
    folder = user.mount(bucket)
    user.file("mnt/src/deep/big", os.urandom(300_000)).chmod(0o600)
    user.file("mnt/src/small", "small")
    (folder / "src/empty").mkdir()
    user.run("sync", folder)
    before = satellite.counters()
    user.run("cp", "src", "copy", cwd=folder)
    moved = satellite.counters() - before
    assert (moved.piece_bytes_in, moved.piece_bytes_out) == (0, 0)
    assert tree(folder / "copy") == tree(folder / "src")
    assert (folder / "copy/deep/big").stat().st_mode & 0o777 == 0o600

    user.file("mnt/small", "not sent yet")
    user.run("cp", "small", "copy", cwd=folder)
    assert (folder / "copy/small").read_text() == "not sent yet"

    user.file("mnt/other/src/deep", "a file in the way")
    for source, target, cause in [
        ("src", "src/deep", "into itself"),
        ("small", ".", "onto or into itself"),
        ("nothing", "x", "does not exist"),
        ("src", "small", "only one of the two is a folder"),
        ("small", "nowhere/", "not a folder"),
        ("src", "other", "both a file and a folder"),
        ("small", user.home, "one storjfs mount"),
    ]:
        assert cause in user.attempt("cp", source, target, cwd=folder).stderr


def test_old_and_deleted_files_come_back(user, satellite, bucket):
    satellite.make_bucket(bucket, versioned=True)
    folder = user.mount(bucket)
    draft = user.file("mnt/desk/draft", "first")
    user.file("mnt/desk/notes/todo", "todo")
    user.run("sync", folder)
    then, as_it_was = datetime.now(UTC).isoformat(), tree(folder / "desk")
    draft.write_text("second")
    newest, oldest = (line.split() for line in user.run("versions", draft).splitlines())
    assert (newest[3:], oldest[3:]) == (["6", "B", "latest", "desk/draft"], ["5", "B", "older", "desk/draft"])
    user.run("restore", draft, "--version", oldest[0])
    assert draft.read_text() == "first"
    assert "has no version" in user.refusal("restore", draft, "--version", "0")

    shutil.rmtree(folder / "desk")
    assert "deleted" in user.run("versions", draft).splitlines()[0]
    past = user.mount(bucket, "--at", then, at="past")
    assert tree(past / "desk") == as_it_was
    with pytest.raises(OSError, match="Read-only"):
        (past / "new").touch()
    assert "read-only" in user.refusal("restore", past / "desk", "--at", then)
    scratch = user.status(past)["state_dir"]
    user.run("unmount", past)
    assert not os.path.exists(scratch)

    user.run("restore", draft, "--version", newest[0])
    assert draft.read_text() == "second"
    user.file("mnt/desk/since", "stays")
    user.run("restore", folder / "desk", "--at", then)
    assert tree(folder / "desk") == as_it_was | {"since": b"stays"}
    assert "no version of" in user.refusal("restore", draft, "--at", "2h ago")


def test_there_is_no_past_without_versioning(user, bucket):
    assert "keeps none" in user.refusal("mount", bucket, user.folder(), "--at", "2h ago")


def test_a_shared_grant_lets_rclone_read_that_folder_and_nothing_else(user, satellite, bucket):
    folder = user.mount(f"{bucket}/top")
    for name in ("shared/sub/file", "shared-too/file", "private"):
        user.file(f"mnt/{name}", name)
    grant = user.run("share", folder / "shared", "--read-only", "--expires", "7d").strip()
    top = f"sj:{bucket}/top"
    assert user.rclone(grant, "cat", f"{top}/shared").stdout == "shared/sub/file"
    for attempt in (
        ["cat", f"{top}/private"],
        ["cat", f"{top}/shared-too/file"],
        ["lsf", top],
        ["touch", f"{top}/shared/new"],
    ):
        result = user.rclone(grant, *attempt)
        assert result.returncode != 0 and result.stdout == "", attempt
    user.rclone(grant, "deletefile", f"{top}/shared/sub/file")
    files = ("lsf", "-R", "--files-only", "--exclude=.file_placeholder", f"{top}/shared")
    assert user.rclone(satellite.grant, *files).stdout == "sub/file\n"
    assert Grant.parse(grant).api_key.not_after_ns / 1e9 == pytest.approx(time.time() + 7 * 86400, abs=3600)

    writable = user.run("share", folder / "shared").strip()
    assert user.rclone(writable, "touch", f"{top}/shared/new").returncode == 0
    assert "only folders" in user.refusal("share", folder / "private")


def test_a_pin_follows_changes_and_is_readable_after_a_restart_offline(user, satellite, bucket):
    def upload(name: str) -> None:
        user.file(f"outside/{name}", os.urandom(200_000))
        assert user.rclone(satellite.grant, "copy", "outside", f"sj:{bucket}").returncode == 0

    upload("trip/maps/north")
    folder = user.mount(bucket, "--dir-cache-time=1h")
    user.run("pin", folder / "trip")
    upload("trip/tickets")
    assert os.listdir(folder / "trip") == ["maps"]
    user.run("refresh", folder / "trip")
    assert sorted(os.listdir(folder / "trip")) == ["maps", "tickets"]
    eventually(lambda: user.status(folder)["pins"]["cached_bytes"] == 400_000)
    assert "No such file" in user.refusal("pin", folder / "nothing")
    user.run("unmount", folder)

    satellite.stop()
    user.mount(bucket, "--timeout=1")
    assert tree(folder) == tree(user.home / "outside")
    user.run("unpin", folder / "trip")
    assert user.status(folder)["pins"]["paths"] == []
    assert "not pinned" in user.refusal("unpin", folder / "trip")
