"""Tests use our own server. With STORJFS_TEST_ACCESS set, those that inject no faults use that satellite."""

import contextlib
import os
import secrets

import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.remote.storj import Options, open_project
from tests.support.network import Network

pytest.register_assert_rewrite("tests.remote.contract")

SEGMENT_SIZE = 1 << 20


@pytest.fixture(scope="session")
def small_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("remote") / "network", nodes=10, grpc=True) as network:
        yield network


@pytest.fixture
def grant(request):
    return Grant.parse(
        os.environ.get("STORJFS_TEST_ACCESS") or request.getfixturevalue("small_network").grant
    )


@pytest.fixture
def bucket(grant):
    name = f"test-{secrets.token_hex(8)}"

    async def call(method, **options):
        async with open_project(grant) as project:
            await getattr(project, method)(name, **options)

    trio.run(call, "create_bucket")
    yield name
    trio.run(lambda: call("delete_bucket", with_objects=True))


@pytest.fixture
def open_remote(grant, bucket):
    @contextlib.asynccontextmanager
    async def open_remote(prefix=b"", grant=grant, **options):
        async with open_project(grant, Options(**{"segment_size": SEGMENT_SIZE} | options)) as project:
            yield project.remote(bucket, prefix)

    return open_remote


@pytest.fixture
async def remote(open_remote):
    async with open_remote() as remote:
        yield remote
