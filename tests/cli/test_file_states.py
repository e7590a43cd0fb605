"""Each file's state, and progress within one upload."""

import json
import os

from tests.cli.user import CHECKOUT, ask, eventually


def records(user, *arguments) -> dict[str, dict]:
    lines = user.run("status", "--files", "--json", *arguments).splitlines()
    return {record["path"]: record for record in map(json.loads, lines)}


def states(user, *arguments) -> dict[str, str]:
    return {path: record["state"] for path, record in records(user, *arguments).items()}


def test_each_state_from_written_to_pinned_and_in_conflict(user, bucket):
    ours, theirs = (user.mount(bucket, "--write-delay=1h", f"--state-dir={at}.state", at=at) for at in "ab")
    for name in ("docs/deep/kept", "docs/gone", "still/x", "read", "unread", "both"):
        user.file(theirs / name, "theirs")
    (ours / "both").write_text("ours")
    ask(theirs, "sync", open_files=True)
    ask(ours, "refresh", path="")
    ask(ours, "sync", open_files=True)
    ask(ours, "pin", path="still")
    (ours / "read").read_text()
    (ours / "docs/gone").unlink()
    (ours / "new").write_text("12345")
    (copy,) = (name for name in os.listdir(ours) if "conflict" in name)

    found = records(user, ours)
    assert {path: record["state"] for path, record in found.items()} == {
        copy: "conflict",
        "both": "conflict",
        "docs": "pending",
        "new": "pending",
        "read": "cached",
        "still": "pinned",
        "unread": "stored",
    }
    assert found["new"] == {
        "mountpoint": str(ours),
        "path": "new",
        "kind": "file",
        "state": "pending",
        "size": 5,
        "percent": None,
        "pinned": False,
        "cached": True,
        "message": None,
    }
    manual = (CHECKOUT / "docs/commands.md").read_text()
    assert [field for field in found["new"] if f"`{field}`" not in manual] == []
    asked = ask(ours, "files", paths=["still/x", "no/such", "read/x", "docs/deep", ""])
    assert [record["state"] for record in asked] == ["pinned", "stored", "conflict"]
    listing = user.run("status", "--pending", cwd=ours)
    assert "pending        deleted  docs/gone\n" in listing and "pending            5 B  new\n" in listing
    assert "new" not in states(user, "--pending", ours / "docs")
    assert "No such file" in user.refusal("status", "--files", ours / "absent")

    with (ours / "read").open("a") as file:  # what it writes may stay in the kernel for a while
        assert ask(ours, "files", paths=["read"])[0]["message"] == "it is open for writing"
        file.write("more")
    (ours / "docs").rename(ours / "moved")
    assert ask(ours, "files", paths=["moved/deep/kept"])[0]["state"] == "pending"
    ask(ours, "sync", open_files=True)
    assert ask(ours, "pending_files", path="") == []
    assert [each["state"] for each in ask(ours, "files", paths=["moved", "new"])] == ["stored", "cached"]


def test_u5_progress_moves_within_one_segment(user, bucket):
    size = 2 << 20
    folder = user.mount(bucket, "--bwlimit=1M", "--write-delay=0")
    (folder / "film").write_bytes(os.urandom(size))
    percents, pending = [], []

    def is_sent():
        (record,), report = ask(folder, "files", paths=["film"]), ask(folder, "status")
        percents.append(record["percent"] or 0)
        pending.append(report["pending_bytes"])
        return not report["pending_files"]

    eventually(is_sent)
    assert pending == sorted(pending, reverse=True)
    assert len({left for left in pending if 0 < left < size}) >= 3
    assert len({percent for percent in percents if 0 < percent < 100}) >= 3 and max(percents) < 100


def test_a_pin_fills_the_cache_on_the_embedded_store_where_a_read_does_not(user):
    folder, content = user.mount("demo", "--local"), os.urandom(6 << 20)
    for name in ("read", "unread"):
        user.file(folder / "d" / name, content)
    ask(folder, "sync", open_files=True)
    with (folder / "d/read").open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == content
    assert [each["state"] for each in ask(folder, "folder_files", path="d")] == ["stored"] * 2
    assert ask(folder, "pin", path="d")["done"] == 2 * len(content)
    assert [each["state"] for each in ask(folder, "folder_files", path="d")] == ["pinned"] * 2
    assert ask(folder, "status")["state_bytes"] > 2 * len(content)


def test_an_unsent_edit_shows_at_every_name_and_a_replaced_file_is_no_deletion(user, bucket):
    folder = user.mount(bucket, "--write-delay=1h")
    for name in ("f", "saved"):
        (folder / name).write_text("one")
    (folder / "d").mkdir()
    for name in ("g", "d/h"):
        os.link(folder / "f", folder / name)
    ask(folder, "sync", open_files=True)
    (folder / "g").write_text("longer")
    (folder / "saved.tmp").write_text("two")
    (folder / "saved.tmp").rename(folder / "saved")

    assert states(user, folder) == dict.fromkeys(("d", "f", "g", "saved"), "pending")
    assert records(user, folder / "d")["d/h"]["size"] == 6
    assert states(user, "--pending", folder / "d") == {"d/h": "pending"}
    listed = sorted((each["path"], each["kind"]) for each in ask(folder, "pending_files", path=""))
    assert listed == [(name, "file") for name in ("d/h", "f", "g", "saved")]
