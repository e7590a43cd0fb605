"""Rows N3 to N8 of the scenarios, and their kin, on real mounts."""

import os
import stat
import time

import pytest

from storjfs.remote.base import EXPIRES_KEY
from tests.support.gateway import SHA256
from tests.support.mounts import SEGMENT, eventually, hand_over, noise

DAY = 24 * 3600


def assert_untroubled(mount):
    status = mount.status()
    assert (status["errors"], status["conflicts"], status["pending_files"]) == ([], [], 0)


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def test_an_upload_that_is_aborted_elsewhere_starts_again(place, mount):
    data = noise(2 * SEGMENT + 5000)
    with (mount / "f").open("wb", buffering=0) as file:
        file.write(data[: SEGMENT + 5000])
        hand_over(file)
        eventually(lambda: place.stored_segments("f"))
        aborted_was_begun = place.abort_uploads("f")
        file.write(data[SEGMENT + 5000 :])
    mount.sync()
    assert place.infos()["f"].created_ns > aborted_was_begun
    assert place.get("f") == data
    assert_untroubled(mount)


def test_an_abort_after_bytes_have_left_the_spool_is_reported(place, new_mount):
    place.put("f", b"old")
    mount, data = new_mount(cache_size="32M", segment_size="8M"), noise(8 * SEGMENT)
    file = (mount / "f").open("wb", buffering=0)
    for _ in range(5):
        file.write(data)
    hand_over(file)
    place.abort_uploads("f")
    with pytest.raises(OSError, match="Input/output error"), file:
        os.fsync(file.fileno())
    status = mount.status()
    assert "f" in [notice["path"] for notice in status["errors"] + status["rescuable"] + status["conflicts"]]
    assert place.contents() == {"f": b"old"}


def test_a_file_takes_the_name_of_an_object_that_has_expired(place, mount):
    files = {"inline": b"new", "remote": noise(5000), "long": noise(SEGMENT + 1)}
    for name in files:
        place.put_expired(name)
    mount.refresh()
    before = mount.status()["requests"]
    for name, data in files.items():
        (mount / name).write_bytes(data)
    mount.sync()
    assert place.contents() == files
    assert [place.expiry(name) for name in files] == [None] * 3
    assert mount.status()["requests"] - before < 100
    assert_untroubled(mount)


def test_renames_land_under_a_default_retention_and_a_legal_hold(lockable, mount):
    lockable.put("d/held", b"held")
    lockable.hold("d/held")
    lockable.retain_by_default()
    mount.refresh()
    (mount / "report").write_bytes(b"old")
    (mount / "report.tmp").write_bytes(new := noise(5000))
    mount.sync()
    with (mount / "report.tmp").open("rb") as reader:
        (mount / "report.tmp").rename(mount / "report")
        (mount / "d").rename(mount / "e")
        mount.sync()
        assert reader.read() == new
    assert lockable.contents() == {"report": new, "e/held": b"held"}
    assert {key: sizes for key, sizes in lockable.history().items() if "/." not in f"/{key}"} == {
        "report": [5000, 3],
        "report.tmp": [None, 5000],
        "d/held": [None, 4],
        "e/held": [4],
    }
    (mount / "report").chmod(0o600)
    (mount / "e/held").unlink()
    (mount / "e").rmdir()
    mount.sync()
    assert lockable.keys() == ["report"]
    assert_untroubled(mount)


def test_a_grant_that_makes_files_expire_is_warned_of(place, new_mount):
    place.put("log", b"one\n")
    short_lived = place.narrowed(max_object_ttl_ns=3 * DAY * 10**9, not_after_ns=time.time_ns() + DAY * 10**9)
    mount = new_mount(short_lived)
    imported = mount.command("access", "import", "name", short_lived.grant)
    shown = mount.succeed("status", mount.path)
    for said in (imported.stderr, mount.said, shown, " ".join(mount.status()["warnings"])):
        assert "deleted 3 days later" in said
        assert "The access grant expires at" in said
    expiries = []
    for line in (b"two\n", b"three\n"):
        append(mount / "log", line)
        mount.sync()
        mount.refresh()
        expiries.append(place.expiry("log"))
    assert time.time_ns() + 2 * DAY * 10**9 < expiries[0] < expiries[1]
    assert_untroubled(mount)


def test_an_edit_keeps_an_expiry_and_a_new_file_has_none(place, mount):
    names = ["small", "grown", "renamed", "chmodded", "replaced", "recreated"]
    expiries = {name: place.put_expiring(name, b"old", DAY) for name in names}
    mount.refresh()
    append(mount / "small", b"more")
    append(mount / "grown", noise(2 * SEGMENT))
    append(mount / "renamed", b"more")
    (mount / "renamed").rename(mount / "elsewhere")
    (mount / "chmodded").chmod(0o600)
    (mount / "temporary").write_bytes(b"new")
    (mount / "temporary").rename(mount / "replaced")
    (mount / "recreated").unlink()
    (mount / "recreated").write_bytes(b"new")
    mount.sync()
    expiries |= {"elsewhere": expiries.pop("renamed"), "replaced": None, "recreated": None}
    assert {name: place.expiry(name) for name in sorted(place.keys())} == expiries
    assert EXPIRES_KEY not in place.rclone("lsjson", "--metadata", "remote:")
    assert mount.status()["warnings"] == []
    assert_untroubled(mount)


def test_a_checksum_survives_a_chmod_and_a_rename_but_not_an_edit(place, mount):
    for name in ("f", "edited"):
        place.put(name, b"content")
        place.set_checksum(name, b"c" * 32, b"etag")
    mount.refresh()
    (mount / "f").chmod(0o600)
    mount.sync()
    (mount / "f").rename(mount / "g")
    append(mount / "edited", b"more")
    mount.sync()
    assert_untroubled(mount)
    assert place.checksum("g") == (SHA256, True, b"c" * 32, b"etag")
    assert place.checksum("edited") == (0, False, b"", b"")
    assert stat.S_IMODE((mount.remount_afresh() / "g").stat().st_mode) == 0o600


def test_the_newest_version_is_shown_as_the_latest(versioned, mount):
    for content in (b"1", b"22"):
        versioned.put("f", content)
    lines = [line for line in mount.succeed("versions", mount / "f").splitlines() if " B" in line]
    assert [("latest" in line, "2 B" in line) for line in lines] == [(True, True), (False, False)]


def test_a_frozen_account_is_named_and_loses_nothing(faulty, new_mount):
    mount = new_mount(faulty)
    faulty.network.set_request_rate(0)
    (mount / "f").write_bytes(b"kept")
    refused = mount.command("sync", mount.path)
    assert (refused.returncode, "account is frozen" in refused.stderr) == (1, True)
    assert "account is frozen" in mount.status()["errors"][0]["message"]
    faulty.network.set_request_rate(None)
    mount.sync()
    assert faulty.contents() == {"f": b"kept"}


def test_a_write_delay_holds_changes_back_until_a_sync(place, new_mount):
    mount = new_mount(write_delay="1h")
    (mount / "f").write_bytes(b"data")
    time.sleep(2.5)
    assert place.keys() == []
    mount.sync()
    assert place.keys() == ["f"]


def test_sync_and_unmount_say_that_the_grant_has_expired(place, new_mount):
    mount = new_mount(quiet_time=3600)
    (mount / "kept").write_bytes(b"x")
    mount.kill()
    mount.place = place.narrowed(not_after_ns=time.time_ns() - 10**9)
    mount.start()
    for command in ("sync", "unmount"):
        done = mount.command(command, mount.path)
        assert done.returncode == 1
        assert "The access grant expired at" in done.stderr
