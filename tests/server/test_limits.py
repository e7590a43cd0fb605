"""Rates and quotas, with the codes and texts of Storj's satellites."""

import pytest

from storjfs.server import limits
from storjfs.server.limits import STORJ_LIMITS, Meter
from storjfs.wire.errors import Code
from tests.server.client import Client, refused
from tests.support.network import Network

EXHAUSTED = Code.RESOURCE_EXHAUSTED


@pytest.mark.parametrize(
    ("count", "burst", "pause"),
    [
        (lambda meter: meter.count_request(refusable=True), 100, 0.01),
        (lambda meter: meter.count_upload(b"bucket", b"key"), 3, 1),
        (lambda meter: meter.count_read(b"bucket", b"key"), 3, 0.001),
    ],
)
def test_a_rate_allows_its_burst_and_then_one_call_per_pause(monkeypatch, count, burst, pause):
    meter, now = Meter(STORJ_LIMITS), [0.0]
    monkeypatch.setattr(limits.time, "monotonic", lambda: now[0])
    for allowed in (burst, 1, 1):
        for _ in range(allowed):
            count(meter)
        with refused(EXHAUSTED, "Too Many Requests"):
            count(meter)
        meter.count_request(refusable=False)
        meter.count_upload(b"bucket", b"%f" % now[0])
        now[0] += pause * 1.01


def test_the_number_of_buckets_is_limited():
    Meter(STORJ_LIMITS).check_buckets(100)
    with refused(EXHAUSTED, "number of allocated buckets (100) exceeded"):
        Meter(STORJ_LIMITS).check_buckets(101)


def test_with_storj_limits_each_batch_item_counts_and_there_is_no_chunked_move(tmp_path):
    with Network(tmp_path / "data", storj_limits=True) as network:
        network.make_bucket("demo")
        client = Client.connect(network.grant, b"demo")
        upload = client.begin(b"a")
        with refused(EXHAUSTED, "Too Many Requests"):
            client.call("Batch", requests=[{"bucket_get": {"name": b"demo"}}] * 5000)
        assert 100 <= network.counters().calls["GetBucket"] < 5000
        client.commit(upload)
        with refused(Code.UNKNOWN, "unknown rpc"):
            client.call("ChunkedMove.Describe")


def test_with_storj_limits_a_folder_of_delete_markers_is_still_listed(tmp_path):
    with Network(tmp_path / "data", storj_limits=True) as network:
        network.make_bucket("demo", versioned=True)
        client = Client.connect(network.grant, b"demo")
        for key in (b"d/a", b"b"):
            client.put(key)
            client.delete(key)
        assert (client.listed(), client.listed(recursive=True)) == ([b"d/"], [])


def test_quotas_count_copies_and_are_freed_by_deletion(own_network, own_client):
    own_client.put(b"a", bytes(1000))
    own_network.set_quotas(storage_bytes=2500)
    own_client.copy(b"a", b"b")
    with refused(EXHAUSTED, "Exceeded Storage Limit"):
        own_client.copy(b"a", b"c")
    own_network.set_quotas(segments=2, download_bytes=1500)
    with refused(EXHAUSTED, "Exceeded Segments Limit"):
        own_client.begin(b"c")
    own_client.delete(b"b")
    own_network.collect()
    own_client.put(b"c", b"")
    own_client.read(b"a")
    own_client.read(b"a")
    with refused(EXHAUSTED, "Exceeded Usage Limit"):
        own_client.read(b"a")
