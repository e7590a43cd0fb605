import pytest
import trio

from storjfs.crypto.grant import Grant
from storjfs.remote.storj import open_project
from tests.remote.contract import RemoteContract, VersionedContract


class TestPlainBucket(RemoteContract):
    pass


class TestVersionedBucket(RemoteContract, VersionedContract):
    @pytest.fixture(autouse=True)
    def keep_versions(self, grant, bucket):
        async def enable():
            async with open_project(grant) as project:
                await project.set_versioning(bucket, True)

        trio.run(enable)


class TestUnderStorjsRules(VersionedContract):
    keep_versions = TestVersionedBucket.keep_versions
    test_pages_hold_each_entry_once = RemoteContract.test_pages_hold_each_entry_once
    test_an_aborted_upload_is_gone = RemoteContract.test_an_aborted_upload_is_gone

    @pytest.fixture
    def grant(self, storj_grant):
        return Grant.parse(storj_grant)


class TestOverGrpc(RemoteContract):
    @pytest.fixture
    def grant(self, small_network):
        return Grant.parse(small_network.grpc_grant)
