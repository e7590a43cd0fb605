"""The network, the disk or the account lets us down."""

import errno
import hashlib
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.paths import KeyStore
from tests.support.mounts import SEGMENT, errno_of, eventually, hand_over, noise, run, tree_of
from tests.support.outside import StorjPlace

MIB = 1 << 20
needs_root = pytest.mark.skipif(os.getuid() != 0, reason="mounting a tmpfs needs root")


def with_grant(place, grant):
    return StorjPlace(grant.serialize(), place.network, place.bucket)


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", disk)
    yield disk
    run("umount", "--lazy", disk)


@needs_root
def test_f4_the_disk_fills_in_mid_copy(small_disk, new_mount, place, network):
    place.put("f", b"old")
    mount, data = new_mount(state_dir=small_disk / "state", timeout=2), noise(60 * MIB)
    assert (mount / "f").read_bytes() == b"old"
    network.stop()

    def copy_while_another_program_fills_the_disk():
        with open(mount / "f", "wb", buffering=0) as file:
            file.write(data[: 5 * MIB])
            hand_over(file)
            assert errno_of((small_disk / "filler").write_bytes, data) == errno.ENOSPC
            file.write(data[5 * MIB : 10 * MIB])

    assert errno_of(copy_while_another_program_fills_the_disk) == errno.ENOSPC
    (small_disk / "filler").unlink()
    network.start()
    eventually(lambda: (mount / "f").stat().st_size == 3)
    mount.sync()
    assert place.get("f") == (mount / "f").read_bytes() == b"old"
    (mount / "f").write_bytes(data)  # larger than the disk, but now it can drain
    mount.sync()
    assert place.get("f") == data


@pytest.mark.parametrize("network", [{"nodes": 6}], indirect=True)
def test_f5_bad_nodes(new_mount, place, network):
    data = noise(SEGMENT)
    place.put("f", data)
    pieces = network.pieces()[0]
    pieces[0].corrupt()
    network.stall_nodes([pieces[1].node], after_bytes=10_000)
    mount = new_mount(timeout=4)
    assert (mount / "f").read_bytes() == data
    network.restore_nodes()
    for piece in pieces[1:-1]:
        piece.corrupt()
    mount.remount_afresh()
    assert errno_of((mount / "f").read_bytes) == errno.EIO
    for piece in pieces[:-1]:
        piece.corrupt()  # which repairs it
    assert (mount / "f").read_bytes() == data


def test_f6_the_satellite_stops_answering(new_mount, place, network):
    place.put_many({"d/cached": noise(9000), "d/uncached": noise(9000, 1), "unlisted/x": b"x"})
    mount = new_mount(timeout=3, dir_cache_time=0.2)
    assert (mount / "d/cached").read_bytes() == noise(9000)
    network.freeze_satellite()
    time.sleep(0.3)
    assert "storjfs" in run("df", "-T", mount.path)
    assert "unlisted" in run("ls", "-l", mount.path)
    assert sorted(os.listdir(mount / "d")) == ["cached", "uncached"]
    assert (mount / "d/cached").read_bytes() == noise(9000)
    (mount / "d/sub").mkdir()
    (mount / "d/sub/new").write_bytes(noise(2 * SEGMENT))
    (mount / "d/cached").write_bytes(b"changed")
    assert errno_of((mount / "d/uncached").read_bytes) == errno.EIO
    assert not mount.status()["online"]
    network.thaw_satellite()
    eventually(lambda: mount.status()["pending_files"] == 0)
    assert (place.get("d/sub/new"), place.get("d/cached")) == (noise(2 * SEGMENT), b"changed")
    assert mount.status()["conflicts"] == []


def disk_usage(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                total += os.stat(f"{parent}/{name}").st_blocks * 512
            except FileNotFoundError:
                continue
    return total


def test_f10_a_file_eight_times_the_state_folder(new_mount, place):
    limit, peak, done = 40 * MIB, 0, threading.Event()
    mount, written = new_mount(cache_size=f"{limit}", segment_size=8 * MIB), hashlib.sha256()

    def watch():
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, disk_usage(mount.state_dir))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        with open(mount / "f", "wb") as file:
            for number in range(8 * limit // MIB):
                written.update(block := noise(MIB, number))
                file.write(block)
        assert place.infos()["f"].size == 8 * limit  # part of it had left the spool, so close waited
        with open(mount / "f", "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert hashlib.file_digest(file, "sha256").digest() == written.digest()
    finally:
        done.set()
        watcher.join()
    assert limit / 2 < peak <= limit
    assert place.counts()["segments"] <= 8 * limit // (8 * MIB) + 2


def test_f11_the_state_folder_holds_nothing_in_clear(new_mount, place):
    marker = b"Zebra-Marker-4711"
    place.put(f"stored-{marker.decode()}", marker * 999)
    mount = new_mount(quiet_time=30)
    assert tree_of(mount.path) == {f"stored-{marker.decode()}": marker * 999}
    (folder := mount / marker.decode()).mkdir()
    (folder / marker.decode()).write_bytes(marker * 999)
    os.setxattr(folder, b"user." + marker, marker)
    mount.kill()
    state = tree_of(mount.state_dir)
    assert {name.split("/")[0] for name in state} >= {"spool", "blocks", "journal.db", "listings.db"}
    for secret in (marker, place.bucket.encode()):
        assert [name for name, data in state.items() if secret in data or secret in name.encode()] == []


def test_f12_rate_limits_only_slow_things_down(new_mount, place, network):
    files = {f"d{n % 10}/f{n}": b"%d" % n for n in range(500)}
    place.put_many(files)
    network.storj_limits = True
    network.restart()
    mount = new_mount(quiet_time=0, dir_cache_time=1)

    def look(name):
        return (mount / name).stat().st_size, (mount / name).read_bytes()

    with ThreadPoolExecutor(16) as pool:
        seen = pool.map(look, files)
        for number in range(50):
            (mount / "hot").write_text(f"version {number}")
            time.sleep(0.1)
        assert list(seen) == [(len(data), data) for data in files.values()]
    mount.sync()
    assert place.get("hot") == b"version 49"


@pytest.mark.parametrize("network", [{"nodes": 110, "rs": "29/35/80/110"}], indirect=True)
def test_f13_sockets_and_memory_stay_within_budget(new_mount, tmp_path):
    mount = new_mount(wrapper=["prlimit", "--nofile=1024:1024"], segment_size=None)
    names, peak, done = [f"f{n}" for n in range(20)], 0, threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.05):
            peak = max(peak, len(os.listdir(f"/proc/{mount.pid}/fd")))

    def while_watching(action):
        done.clear()
        with ThreadPoolExecutor(21) as pool:
            pool.submit(watch)
            try:
                results = list(pool.map(action, names))
                mount.sync()
            finally:
                done.set()
        assert mount.peak_memory() < 600e6
        return results

    while_watching(lambda name: (mount / name).write_bytes(noise(6 * MIB, name)))
    mount.remount_afresh()
    assert all(while_watching(lambda name: (mount / name).read_bytes() == noise(6 * MIB, name)))
    assert 110 < peak < 1024


@pytest.mark.parametrize(
    ("trouble", "cause"), [("quota", "storage"), ("revoked", "revoked"), ("expired", "expired")]
)
def test_f15_refused_changes_are_kept_and_named(new_mount, place, network, tmp_path, trouble, cause):
    place.put("filler", noise(100_000))
    mount, full = new_mount(quiet_time=30), Grant.parse(place.grant)
    (mount / "f").write_bytes(noise(100_000))
    mount.kill()
    narrow = full.restrict(Permission(not_after_ns=time.time_ns() + (1 if trouble == "expired" else 10**12)))
    if trouble == "quota":
        network.set_quotas(storage_bytes=1)
    elif trouble == "revoked":
        network.revoke(narrow.serialize())
    mount.place = with_grant(place, narrow)
    done = mount.start().command("sync", mount.path)
    assert done.returncode == 1
    assert cause in done.stderr.lower()
    assert [(e["path"], cause in e["message"].lower()) for e in mount.status()["errors"]] == [("f", True)]
    mount.succeed("rescue", mount.path, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"f": noise(100_000)}
    network.set_quotas()
    if trouble != "quota":
        mount.place = place
        mount.crash()
    mount.sync()
    assert place.get("f") == noise(100_000)


def test_a_change_that_is_refused_blocks_no_other(new_mount, place, network):
    place.put_many({"doomed": b"x", "old": noise(100_000)})
    network.set_quotas(storage_bytes=1)
    mount = new_mount()
    (mount / "refused").write_bytes(b"no room")
    (mount / "doomed").unlink()
    (mount / "old").rename(mount / "new")
    assert mount.command("sync", mount.path).returncode == 1
    assert place.keys() == ["new"]


def test_what_the_grant_forbids_is_refused_at_the_call(new_mount, place):
    place.put("f", b"x")
    mount = new_mount(with_grant(place, Grant.parse(place.grant).restrict(Permission(delete=False))))
    (mount / "new").write_bytes(b"allowed")
    assert errno_of((mount / "f").unlink) == errno.EACCES
    assert errno_of((mount / "f").write_bytes, b"y") == errno.EACCES
    assert errno_of((mount / "f").rename, mount / "g") == errno.EACCES
    mount.sync()
    assert place.contents() == {"f": b"x", "new": b"allowed"}


def test_f16_wrong_passphrase(new_mount, place):
    place.put_many({"a": b"1", "b": b"2", "c": b"3"})
    mount = new_mount(with_grant(place, replace(Grant.parse(place.grant), keys=KeyStore(bytes(range(32))))))
    assert "3 objects cannot be decrypted" in mount.said
    assert (os.listdir(mount.path), mount.status()["undecryptable"]) == ([], 3)


def test_an_expired_pending_upload_is_sent_again(mount, place, network):
    data = noise(3 * SEGMENT + 1)
    with open(mount / "f", "wb", buffering=0) as file:
        file.write(data)
        hand_over(file)
        eventually(lambda: place.counts()["segments"] == 3)
        network.expire_pending_uploads()
    mount.sync()
    assert place.get("f") == data


def test_write_through_waits_for_the_commit_and_returns_its_error(new_mount, place, network):
    mount = new_mount(write_through=True, quiet_time=30)
    (mount / "f").write_bytes(noise(100_000))
    assert place.get("f") == noise(100_000)
    network.set_quotas(storage_bytes=1)
    assert errno_of((mount / "g").write_bytes, b"refused") == errno.EDQUOT


@pytest.mark.parametrize(
    "call", ["CommitObject", "FinishMoveObject", "FinishCopyObject", "DeleteObjects", "UpdateObjectMetadata"]
)
def test_a_lost_reply_makes_no_conflict(new_mount, place, network, call):
    place.put_many({name: name.encode() for name in ("edited", "moved", "a", "b", "doomed", "mode")})
    mount = new_mount()
    network.drop_reply(call, 2 if call == "CommitObject" else 1)
    (mount / "edited").write_bytes(b"new")
    (mount / "large").write_bytes(noise(2 * SEGMENT))
    for old, new in (("moved", "here"), ("a", "c"), ("b", "a"), ("c", "b")):
        (mount / old).rename(mount / new)
    (mount / "doomed").unlink()
    (mount / "mode").chmod(0o600)
    mount.sync()
    assert network.counters().calls[call]
    assert place.contents() == tree_of(mount.path)
    assert place.keys() == ["a", "b", "edited", "here", "large", "mode"]
    assert (mount.status()["conflicts"], network.pending_uploads()) == ([], 0)


def test_a_wiped_block_cache_is_fetched_again(new_mount, place):
    place.put("f", noise(SEGMENT))
    mount = new_mount()
    assert (mount / "f").read_bytes() == noise(SEGMENT)
    for damage in (lambda path: path.write_bytes(noise(path.stat().st_size)), os.unlink):
        mount.unmount()
        mount.start()
        for block_file in (mount.state_dir / "blocks").iterdir():
            damage(block_file)
        assert (mount / "f").read_bytes() == noise(SEGMENT)
    mount.unmount()
    shutil.rmtree(mount.state_dir)
    assert (mount.start() / "f").read_bytes() == noise(SEGMENT)
