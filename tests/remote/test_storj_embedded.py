"""The client's shortcuts to a server on this machine, and its way back where they are missing."""

import contextlib
import os
import sqlite3

import trio

from storjfs.daemon.remotes.embedded import embedded_store
from storjfs.remote.storj import open_project
from storjfs.server import app
from storjfs.wire.address import HostPort, UnixPath
from tests.remote.contract import content, put, read_all
from tests.server.test_embedded import ends
from tests.support.network import Network
from tests.support.outside import StorjPlace

WHOLE_BLOCKS = 2 * 7424 - 16  # once encrypted
SIZES = [0, 4097, WHOLE_BLOCKS - 1, WHOLE_BLOCKS, 64 << 10, (64 << 10) + 1]


def inline_sizes(data):
    with contextlib.closing(sqlite3.connect(data / "satellite.db")) as database:
        return sorted(
            size for (size,) in database.execute("SELECT plain_size FROM segments WHERE root IS NULL")
        )


async def store_each_size(grant):
    async with open_project(grant) as project:
        await project.create_bucket("bucket")
        remote = project.remote("bucket")
        assert remote.traits.is_local
        for size in SIZES:
            info = await put(remote, b"%d" % size, content(size))
            assert await read_all(remote, info) == content(size)
            assert not await remote.pending_uploads(info.key)
        return remote.traffic.by_call


def test_small_files_lie_in_the_embedded_stores_database_and_rclone_reads_them(tmp_path):
    data = tmp_path / "data"
    with embedded_store(data) as grant:
        server = os.pidfd_open(int((data / "lock").read_text()))
        (data / "run/satellite.sock").unlink()  # so that gRPC cannot be what answers
        trio.run(store_each_size, grant)
    assert ends(server)
    assert inline_sizes(data) == [0, 4097, WHOLE_BLOCKS - 1, 64 << 10]
    with Network(data, rs="1/1/1/1") as network:
        StorjPlace(network.grant, bucket="bucket").rclone("copy", "remote:", tmp_path / "copy")
    assert [(tmp_path / f"copy/{size}").read_bytes() for size in SIZES] == list(map(content, SIZES))


async def test_a_local_server_without_the_shortcuts_refuses_once(tmp_path):
    options = app.Options(
        tmp_path / "data", HostPort("127.0.0.1", 0), grpc=UnixPath(str(tmp_path / "socket"))
    )
    async with app.running(options):
        calls = await store_each_size((tmp_path / "data/access-grpc.grant").read_text().strip())
    assert calls["MakeInlineSegment"] == 3
    assert inline_sizes(tmp_path / "data") == [0, 4097]
