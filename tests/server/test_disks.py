"""Disks that are missing, full, read-only or in the wrong place."""

import contextlib
import os
import subprocess
import time

import pytest
import trio

from storjfs.daemon.remotes.embedded import embedded_store
from storjfs.remote.base import BytesSource
from storjfs.remote.errors import QuotaExceeded, Unavailable
from storjfs.remote.storj import open_project
from storjfs.remote.storj.refusals import AlreadyExists
from storjfs.wire.errors import Code
from tests.server.client import Client, refused
from tests.server.commands import invoke, repaired
from tests.support.network import Network

MIB = 1 << 20
needs_root = pytest.mark.skipif(os.getuid() != 0, reason="mounting a tmpfs needs root")


@pytest.fixture
def mount_disk():
    with contextlib.ExitStack() as mounts:

        def mount(path, size="16m"):
            path.mkdir(exist_ok=True)
            subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path], check=True)
            mounts.callback(subprocess.run, ["umount", "--lazy", "--quiet", path])

        yield mount


@pytest.fixture
def disks(tmp_path, mount_disk):
    (tmp_path / "data/pieces").mkdir(parents=True)
    for node in range(4):
        mount_disk(tmp_path / f"disk{node}")
        (tmp_path / f"data/pieces/{node}").symlink_to(tmp_path / f"disk{node}")
    return [tmp_path / f"disk{node}" for node in range(4)]


@pytest.fixture
def four(tmp_path, disks):
    with Network(tmp_path / "data", rs="2/3/4/4") as network:
        network.make_bucket("demo")
        yield network
        assert "Traceback" not in network.log_path.read_text()


def fill(disk):
    with contextlib.suppress(OSError), open(disk / "filler", "ab", buffering=0) as file:
        while True:
            file.write(bytes(MIB))


def with_remote(grant, job):
    async def main():
        async with open_project(grant) as project:
            with contextlib.suppress(AlreadyExists):
                await project.create_bucket("demo")
            return await job(project.remote("demo", b""))

    return trio.run(main)


def put(grant, key, data):
    with_remote(grant, lambda remote: remote.put(key, BytesSource(data), {}, None))


def get(grant, key):
    async def job(remote):
        info = await remote.stat(key)
        return bytes(await remote.read(key, info.version, 0, info.size))

    return with_remote(grant, job)


@needs_root
def test_s1_it_starts_without_a_disk_and_leaves_its_mountpoint_empty(four, disks, mount_disk):
    put(four.grant, b"a", data := os.urandom(MIB))
    four.stop()
    subprocess.run(["umount", disks[2]], check=True)
    four.start()
    assert f"node 2 is missing: {four.data}/pieces/2 -> {disks[2]} has no label" in four.log_path.read_text()
    assert get(four.grant, b"a") == data
    put(four.grant, b"small", b"inline")
    with pytest.raises(Unavailable, match=f"the server's disk is missing: .* -> {disks[2]} .*--repair"):
        put(four.grant, b"b", data)
    result = invoke(four.data, "--repair")
    assert (result.exit_code, f"Nothing is mounted on {disks[2]}" in result.output) == (1, True)
    assert (four.counters().piece_bytes_in, os.listdir(disks[2])) == (0, [])

    mount_disk(disks[2])
    assert f"Node 2 has a new disk: {disks[2]}" in repaired(four.data)
    put(four.grant, b"b", data)
    for disk in disks[:2]:
        subprocess.run(["umount", "--lazy", disk], check=True)
    assert get(four.grant, b"a") == get(four.grant, b"b") == data


@needs_root
def test_s2_a_full_or_read_only_node_is_named_and_nothing_is_sent(four, disks):
    put(four.grant, b"a", data := os.urandom(4 * MIB))
    sent = four.counters().piece_bytes_in
    fill(disks[1])
    four.restart()
    with pytest.raises(QuotaExceeded, match=f"^the server's disk is full: .* -> {disks[1]} has 0 MiB free"):
        put(four.grant, b"b", data)
    assert f"node 1 is full: {four.data}/pieces/1 -> {disks[1]}" in four.log_path.read_text()
    (disks[1] / "filler").unlink()
    four.copy_database()
    subprocess.run(["mount", "-o", "remount,ro", disks[3]], check=True)
    with pytest.raises(Unavailable, match=f"the server's disk is read-only: .* -> {disks[3]}"):
        put(four.grant, b"b", data)
    assert f"node 3 is read-only: {four.data}/pieces/3" in four.log_path.read_text()
    assert (four.counters().piece_bytes_in, get(four.grant, b"a")) == (0, data)
    subprocess.run(["mount", "-o", "remount,rw", disks[3]], check=True)
    put(four.grant, b"b", data)
    assert four.counters().piece_bytes_in == sent


@needs_root
def test_s2_a_disk_that_fills_in_mid_upload_is_not_offered_again(four, disks):
    client = Client.connect(four.grant, b"demo")
    begun = client.begin_segment(client.begin(b"a"), 4 * MIB)
    fill(disks[1])
    with refused(Code.RESOURCE_EXHAUSTED, str(disks[1])):
        client.call("RetryBeginSegmentPieces", segment_id=begun.segment_id, retry_piece_numbers=range(4))


@needs_root
def test_s2_the_embedded_store_names_its_full_disk_and_still_starts_and_deletes(tmp_path, mount_disk):
    mount_disk(tmp_path / "disk", "96m")
    store = tmp_path / "disk/store"
    with embedded_store(store) as grant:
        put(grant, b"a", data := os.urandom(4 * MIB))
    while (store / "lock").read_text():  # the suite's timeout bounds this
        time.sleep(0.05)
    fill(tmp_path / "disk")
    with embedded_store(store) as grant:
        for content in (data, b"inline"):
            with pytest.raises(QuotaExceeded, match=f"^the server's disk is full: {store}.*make room there"):
                put(grant, b"b", content)
        assert get(grant, b"a") == data

        async def delete(remote):
            assert await remote.delete_many([(b"a", (await remote.stat(b"a")).version)]) == [None]
            assert not (await remote.list_page(b"")).objects

        with_remote(grant, delete)
    assert f"node 0 is full: {store}/pieces/0" in (store / "server.log").read_text()


def test_disks_in_the_wrong_place_are_told_and_left_alone(own_network, own_client):
    own_client.put(b"a", remote=True)
    pieces, files = own_network.data / "pieces", sorted(path.name for path in own_network.piece_files())

    def swap():
        for old, new in (("0", "spare"), ("1", "0"), ("spare", "1")):
            (pieces / old).rename(pieces / new)

    swap()
    own_network.restart()
    own_network.collect()
    assert f"{pieces}/0 is node 1's disk: put it at pieces/1" in own_network.log_path.read_text()
    assert invoke(own_network.data, "--repair").exit_code == 1
    assert sorted(path.name for path in own_network.piece_files()) == files
    swap()
    own_client.put(b"b", remote=True)
    assert "rebuilt 0 pieces" in repaired(own_network.data)
