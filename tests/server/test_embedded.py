"""The embedded store's process: shared, private, restarted, and gone with its last user."""

import contextlib
import os
import select
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.daemon.remotes.embedded import embedded_store
from storjfs.wire.address import Address, UnixPath
from storjfs.wire.channel import METAINFO, call, open_channel
from storjfs.wire.errors import TransportError
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.server.client import IDENTITY
from tests.support.network import REPOSITORY

USER = """
import sys
from storjfs.daemon.remotes.embedded import embedded_store
with embedded_store(sys.argv[1]):
    print("in", flush=True)
    sys.stdin.read()
"""


def salt(grant_text):
    grant = Grant.parse(grant_text)

    async def ask():
        with contextlib.closing(open_channel(Address.parse(grant.satellite_address), IDENTITY)) as channel:
            request = pb.ProjectInfoRequest(header={"api_key": grant.api_key.serialize()})
            return await call(channel, METAINFO + "ProjectInfo", request, pb.ProjectInfoResponse)

    return trio.run(ask).project_salt


def server_pid(data):
    return int((data / "lock").read_text())


def ends(process_descriptor):
    try:
        return bool(select.select([process_descriptor], [], [], 60)[0])
    finally:
        os.close(process_descriptor)


def test_users_share_one_private_server_that_ends_after_the_last(tmp_path):
    data = tmp_path / ("a long name, 100% odd? " * 8) / "störe"
    with contextlib.ExitStack() as last_user:
        with embedded_store(data) as grant:
            pid, first_salt = server_pid(data), salt(grant)
            server = os.pidfd_open(pid)
            assert last_user.enter_context(embedded_store(data)) == grant
        assert (salt(grant), server_pid(data)) == (first_salt, pid)
        endpoint = Address.parse(Grant.parse(grant).satellite_address).endpoint
        assert isinstance(endpoint, UnixPath)
        assert stat.S_IMODE(Path(endpoint.path).parent.stat().st_mode) == 0o700
        assert Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")[1:-1] == [
            b"-m",
            b"storjfs.cli.embedded",
            bytes(data),
        ]
    assert ends(server)
    with embedded_store(data) as again:
        assert (again, salt(again)) == (grant, first_salt)
    assert (data / "server.log").read_text() == ""


def test_users_that_come_and_go_at_once_always_find_a_server(tmp_path):
    def visit(_):
        with embedded_store(tmp_path) as grant:
            return salt(grant)

    with ThreadPoolExecutor(3) as threads:
        salts = list(threads.map(visit, range(6)))
    assert len({*salts, visit(0), visit(0)}) == 1


def test_it_ends_when_its_last_user_is_killed(tmp_path):
    command = [sys.executable, "-c", USER, tmp_path]
    with subprocess.Popen(command, cwd=REPOSITORY, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as user:
        assert user.stdout.readline() == b"in\n"
        server = os.pidfd_open(server_pid(tmp_path))
        user.kill()
    assert ends(server)


def test_it_is_started_again_if_it_dies_while_in_use(tmp_path):
    with embedded_store(tmp_path) as grant:
        before, pid = salt(grant), server_pid(tmp_path)
        server = os.pidfd_open(pid)
        os.kill(pid, signal.SIGKILL)
        assert ends(server)
        while True:  # the suite's timeout bounds this
            with contextlib.suppress(TransportError):
                assert salt(grant) == before
                break
            time.sleep(0.1)


def test_a_failure_to_start_names_its_cause(tmp_path):
    (tmp_path / "format").write_text("storjfs data 99\n")
    with pytest.raises(click.ClickException, match="upgrade storjfs"), embedded_store(tmp_path):
        pass
    with pytest.raises(click.ClickException, match="not a folder"), embedded_store(tmp_path / "format"):
        pass
