"""Grants, buckets and passphrases."""

import dataclasses
import time
import uuid

import pytest

from storjfs.crypto.ciphers import Cipher
from storjfs.crypto.grant import Permission
from storjfs.crypto.identity import Identity
from storjfs.crypto.paths import KeyStore
from storjfs.remote.errors import (
    BucketNotFound,
    ObjectNotFound,
    PermissionDenied,
    Rejected,
    Unavailable,
    Unreadable,
)
from storjfs.remote.storj import Options, Versioning, open_project, request_grant
from storjfs.wire.address import Address, UnixPath
from tests.remote.contract import content, gather, listing, put, read_all


def readdressed(grant, **changes):
    address = dataclasses.replace(Address.parse(grant.satellite_address), **changes)
    return dataclasses.replace(grant, satellite_address=str(address))


async def test_a_grant_for_one_folder_works_there_and_nowhere_else(remote, open_remote, grant, bucket):
    data = content(10_000)
    await put(remote, b"shared/in/f", data)
    narrow = grant.restrict(Permission(), [(bucket, b"shared/")])
    async with open_remote(b"shared", narrow) as shared, open_remote(b"shared/") as whole:
        assert (shared.traits, shared.wrapping_key()) == (whole.traits, whole.wrapping_key())
        assert await listing(shared) == ({}, [b"in/"])
        info = await shared.stat(b"in/f")
        await shared.move(b"in/f", info.version, b"g", None)
    assert await read_all(remote, await remote.stat(b"shared/g")) == data
    for prefix in (b"", b"sharedx"):
        with pytest.raises(PermissionDenied, match="BUCKET/PREFIX"):
            async with open_remote(prefix, narrow):
                pass


async def test_a_read_only_grant_changes_nothing(remote, open_remote, grant):
    info = await put(remote, b"f")
    async with open_remote(grant=grant.restrict(Permission(write=False, delete=False))) as reader:
        assert await read_all(reader, info) == b"data"
        for check in (lambda: reader.check_write(b"f", {}), lambda: reader.check_delete(b"f")):
            with pytest.raises(PermissionDenied):
                check()
        results = await gather(put(reader, b"g"), reader.move(b"f", info.version, b"g", None))
        results += await reader.delete_many([(b"f", info.version)])
        assert [type(error) for error in results] == [PermissionDenied] * 3
    assert await listing(remote) == ({b"f": info}, [])


async def test_an_expired_grant_is_refused_but_its_work_is_not_hopeless(open_remote, grant):
    async with open_remote(grant=grant.restrict(Permission(not_after_ns=time.time_ns() - 10**12))) as expired:
        expired.check_write(b"f", {})
        with pytest.raises(PermissionDenied, match="expired"):
            await put(expired, b"f")


async def test_another_passphrase_counts_what_it_cannot_read(remote, open_remote, grant):
    await gather(put(remote, b"f"), put(remote, b"d/f"))
    async with open_remote(grant=dataclasses.replace(grant, keys=KeyStore(bytes(32)))) as stranger:
        page = await stranger.list_page(b"")
        assert (page.objects, page.prefixes, page.undecryptable) == ([], [], 2)
        assert stranger.traits.identity == remote.traits.identity
        assert stranger.wrapping_key() != remote.wrapping_key()


async def test_names_in_the_clear(open_remote, grant):
    def in_clear(root_key):
        return open_remote(grant=dataclasses.replace(grant, keys=KeyStore(root_key, Cipher.NULL)))

    async with in_clear(bytes(32)) as remote, in_clear(b"x" * 32) as stranger:
        infos = {key: await put(remote, key) for key in (b"d/", b"d/f", b"d/sub/f")}
        assert await listing(remote, b"d/", recursive=True, limit=1) == (infos, [])
        assert (await listing(remote, b"d/"))[1] == [b"d/sub/"]
        with pytest.raises(Unreadable, match="passphrase"):
            await stranger.stat(b"d/f")


async def test_a_passphrase_gives_the_same_keys_every_time(grant, open_remote):
    request = grant.satellite_address, grant.api_key.to_text()
    first, second = [await request_grant(*request, "correct horse") for _ in range(2)]
    assert first.keys == second.keys != grant.keys
    async with open_remote(grant=first.serialize()) as remote:
        assert await read_all(remote, await put(remote, b"f")) == b"data"
    with pytest.raises(Rejected, match="not an API key"):
        await request_grant(grant.satellite_address, "mistyped", "correct horse")


async def test_buckets(grant, bucket):
    async with open_project(grant) as project:
        assert uuid.UUID(await project.project_id())
        assert not await project.create_bucket(bucket)
        assert bucket in [each.name for each in await project.list_buckets()]
        states = [await project.get_versioning(bucket)]
        for enabled in (True, False):
            await project.set_versioning(bucket, enabled)
            states.append(await project.get_versioning(bucket))
        assert states == [Versioning.OFF, Versioning.ENABLED, Versioning.SUSPENDED]
        await put(project.remote(bucket), b"f")
        with pytest.raises(Rejected, match="not empty"):
            await project.delete_bucket(bucket)
        with pytest.raises(Rejected):
            await project.create_bucket("No Such Name")
        assert [await project.bucket_exists(name) for name in (bucket, f"{bucket}-x")] == [True, False]
        missing = project.remote(f"{bucket}-x")
        results = await gather(missing.list_page(b""), put(missing, b"f"), put(missing, b"g", bytes(5000)))
        results += await missing.delete_many([(b"f", "")])
        assert [type(error) for error in results] == [BucketNotFound] * 4
        with pytest.raises((BucketNotFound, ObjectNotFound)):
            await missing.stat(b"f")


async def test_a_remote_opens_offline_and_keeps_its_identity_at_a_new_address(
    remote, open_remote, grant, tmp_path
):
    moved = readdressed(grant, endpoint=UnixPath(str(tmp_path / "socket")), grpc=True)
    async with open_remote(grant=moved, timeout=0.2) as offline:
        assert offline.traits.identity == remote.traits.identity
        with pytest.raises(Unavailable, match="cannot be reached"):
            await offline.stat(b"f")
        assert not offline.traffic.online


async def test_a_satellite_with_another_id_is_not_talked_to(open_remote, grant):
    async with open_remote(grant=readdressed(grant, node_id=Identity.generate().node_id)) as remote:
        with pytest.raises(Unavailable, match="ID is not the one"):
            await remote.stat(b"f")


async def test_a_mistyped_grant_is_rejected(grant):
    with pytest.raises(Rejected, match="not a valid access grant"):
        async with open_project(grant.serialize()[:-1]):
            pass


@pytest.mark.parametrize("name", ["timeout", "bwlimit", "segment_size", "sockets", "memory"])
def test_an_option_of_zero_is_refused(name):
    with pytest.raises(ValueError, match="must be"):
        Options(**{name: 0})
