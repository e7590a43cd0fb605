import os

import trio

from storjfs.remote.storj import compression, open_project
from storjfs.wire.pb import metainfo_pb2 as pb
from tests.remote.contract import content, put, read_all
from tests.support.network import Network


def test_a_commit_with_a_long_segment_id_travels_compressed(tmp_path, monkeypatch):
    shares, real_pack = [], compression.pack

    def pack(batch):
        shares.append(len(packed := real_pack(batch)) / batch.ByteSize())
        return packed

    async def store(grant):
        async with open_project(grant) as project:
            remote = project.remote("bucket")
            assert await read_all(remote, await put(remote, b"f", content(5000))) == content(5000)

    monkeypatch.setattr(compression, "pack", pack)
    with Network(tmp_path / "data", rs="4/6/24/32", storj_limits=True) as network:
        network.make_bucket("bucket")
        trio.run(store, network.grant)
    assert len(shares) == 1 and shares[0] < 0.6


def test_a_right_guess_at_the_api_key_does_not_shorten_the_message():
    key, sizes = os.urandom(200), set()
    for guess in (key, os.urandom(200)):
        commit = {"segment_commit": {"segment_id": guess}}
        sizes.add(len(compression.pack(pb.BatchRequest(header={"api_key": key}, requests=[commit]))))
    assert len(sizes) == 1
