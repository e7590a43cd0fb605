"""What reaches the disk before a commit is acknowledged, and what happens when the disk fails."""

import contextlib
import errno
import os
import sqlite3
from pathlib import Path

import pytest
import trio

from storjfs.remote.base import BytesSource
from storjfs.remote.storj import open_project
from storjfs.server import database, pieces
from storjfs.server.app import Options, running
from storjfs.server.scheme import parse_scheme
from storjfs.wire.address import HostPort
from storjfs.wire.errors import Code
from tests.server.client import Client, refused
from tests.server.commands import invoke


async def with_server(data, rs, scenario):
    async with running(Options(data, HostPort("127.0.0.1", 0), scheme=parse_scheme(rs))) as server:
        client = Client.connect(server.folder.grant.read_text().strip(), b"demo")
        await trio.to_thread.run_sync(client.call, "CreateBucket")
        await trio.to_thread.run_sync(scenario, client)


@pytest.mark.parametrize(
    ("rs", "piece_syncs"), [("1/1/1/1", ["piece", "folder"]), ("29/35/80/110", ["filesystem"])]
)
async def test_pieces_are_flushed_before_their_row_and_the_row_before_the_answer(
    tmp_path, monkeypatch, rs, piece_syncs
):
    events = []

    def note(what):
        with contextlib.closing(sqlite3.connect(tmp_path / "satellite.db")) as reader:
            rows = "SELECT (SELECT count(*) FROM segments), (SELECT count(*) FROM objects WHERE status > 1)"
            events.append((what, *reader.execute(rows).fetchone()))

    def scenario(client):
        upload = client.begin(b"a")
        fields = client.send_pieces(upload, b"data")
        monkeypatch.setattr(
            pieces, "sync_path", lambda path: note("folder" if Path(path).is_dir() else "piece")
        )
        monkeypatch.setattr(pieces, "sync_filesystem", lambda path: note("filesystem"))
        monkeypatch.setattr(database, "sync_path", lambda path: note("log"))
        client.call("CommitSegment", **fields)
        note("answer")
        client.commit(upload)
        client.get(b"a")
        note("answer")

    await with_server(tmp_path, rs, scenario)
    rows = [("log", 1, 0), ("answer", 1, 0), ("log", 1, 1), ("answer", 1, 1)]
    assert events == [(what, 0, 0) for what in piece_syncs] + rows


async def test_after_a_failed_flush_no_commit_is_acknowledged(tmp_path, monkeypatch):
    def fail(path):
        raise OSError(errno.EIO, "Input/output error")

    def scenario(client):
        first, second = client.begin(b"a"), client.begin(b"b")
        with monkeypatch.context() as patch, refused(Code.INTERNAL, "disk failed"):
            patch.setattr(database, "sync_path", fail)
            client.commit(first)
        with refused(Code.INTERNAL, "disk failed"):
            client.commit(second)

    await with_server(tmp_path, "1/1/1/1", scenario)


async def test_a_disk_that_loses_a_flush_is_left_out_and_the_others_go_on(tmp_path, monkeypatch):
    def flush(path):
        if Path(path).is_relative_to(tmp_path / "pieces/1"):
            raise OSError(errno.EIO, "Input/output error")

    def scenario(client):
        with monkeypatch.context() as patch:
            patch.setattr(pieces, "sync_path", flush)
            upload = client.begin(b"a")
            assert client.call("CommitSegment", **client.send_pieces(upload, b"data")).successful_pieces == 2
        assert len(client.begin_segment(upload, 1).addressed_limits) == 2
        assert invoke(tmp_path, "--repair").exit_code == 0
        assert len(client.begin_segment(upload, 1).addressed_limits) == 3

    await with_server(tmp_path, "1/2/2/3", scenario)


async def test_a_piece_that_its_disk_cannot_read_is_computed_from_the_others(tmp_path, monkeypatch):
    async def fail(self, offset, size, end):
        raise OSError(errno.EIO, "Input/output error")

    def scenario(client):
        client.put(b"a", b"data", remote=True)
        monkeypatch.setattr(pieces.PieceReader, "read", fail)
        assert client.read_pieces(b"a", 4) == [b"data"] * 2
        with refused(Code.FAILED_PRECONDITION, "the server's disk is failing"):
            client.put(b"b", remote=True)

    await with_server(tmp_path, "1/1/2/2", scenario)


async def test_a_long_piece_is_written_and_read_from_the_disk_in_runs(tmp_path):
    data = os.urandom(9 << 20)

    def scenario(client):
        async def round_trip():
            async with open_project((tmp_path / "access.grant").read_text().strip()) as project:
                remote = project.remote("demo", b"")
                version = (await remote.put(b"a", BytesSource(data), {}, None)).version
                for start, size in ((0, len(data)), (1_234_567, 5_000_000)):
                    with open(next(tmp_path.glob("pieces/0/0*")), "rb") as piece:
                        os.posix_fadvise(piece.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                    assert await remote.read(b"a", version, start, size) == data[start : start + size]

        trio.run(round_trip)

    await with_server(tmp_path, "1/1/1/1", scenario)
    assert invoke(tmp_path, "--check").exit_code == 0


def test_data_addresses_and_secrets_survive_kill_9(own_network, own_client):
    def facts():
        limits = (
            own_client.call("DownloadObject", key=b"a", desired_nodes=4).segment_download[0].addressed_limits
        )
        nodes = [(each.limit.storage_node_id, each.storage_node_address.address) for each in limits]
        return own_network.grant, own_client.call("ProjectInfo"), nodes, own_client.read_pieces(b"a", 4)

    own_client.put(b"a", b"data", remote=True)
    upload = own_client.begin(b"b")
    sent, before = own_client.send_pieces(upload, b"more"), facts()
    own_network.restart()
    assert facts() == before
    own_client.call("CommitSegment", **sent)
    assert own_client.commit(upload).plain_size == 4
