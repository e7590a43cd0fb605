"""What fake-gcs-server cannot show: preconditions, tokens, refusals, lost replies and damage."""

import gzip
import threading

import pytest
import trio

from storjfs.remote import errors
from storjfs.remote.gcs import bucket, session
from tests.gcs.strict_server import Answer, behave, flip_a_bit, hang_up, lose_reply, refuse
from tests.remote.contract import content, gather, history, listing, put, read_all


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(session.random, "uniform", lambda low, high: 0.01)


@pytest.fixture
async def impatient(open_remote):
    async with open_remote(timeout=1) as remote:
        yield remote


async def test_passing_failures_are_retried(remote, strict):
    passing = [
        refuse(408),
        refuse(429),
        refuse(500),
        refuse(503),
        refuse(403, reason="rateLimitExceeded"),
        hang_up,
    ]
    for call in ("insert", "list", "read"):
        strict.next(call, *passing)
    info = await put(remote, b"f", data := content(100_000))
    assert (await listing(remote), await read_all(remote, info)) == (({b"f": info}, []), data)
    assert remote.traffic.by_call == {"insert": 7, "layout": 1, "list": 7, "read": 7}


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (refuse(429), errors.Throttled),
        (refuse(503), errors.Unavailable),
        (hang_up, errors.Unavailable),
        (refuse(401), errors.PermissionDenied),
        (refuse(403), errors.PermissionDenied),
        (refuse(403, reason="quotaExceeded"), errors.QuotaExceeded),
        (refuse(404), errors.BucketNotFound),
        (refuse(400), errors.Rejected),
    ],
)
async def test_a_lasting_failure_has_its_own_error(impatient, strict, fault, error):
    strict.always["insert"] = fault
    with pytest.raises(error):
        await put(impatient, b"f")
    assert impatient.traffic.online == (fault is not hang_up)


async def test_a_silent_server_fails_every_queued_call(impatient, strict):
    released = threading.Event()
    strict.always["get"] = lambda answer: released.wait() and hang_up(answer)
    try:
        results = await gather(*(impatient.stat(b"f") for _ in range(100)))
    finally:
        released.set()
    assert all(isinstance(error, errors.Unavailable) and "not answered" in str(error) for error in results)


async def test_a_message_names_no_object(remote, strict):
    strict.next(
        "get", refuse(403, "Object 'bucket/my secret' is under a hold."), refuse(400, "Bad: b/my secret")
    )
    for error in await gather(remote.stat(b"my secret"), remote.stat(b"my secret")):
        assert "HTTP 40" in str(error)
        assert "my" not in str(error) and "secret" not in str(error)


@pytest.mark.parametrize(
    "body",
    [b"<html>", b"[]", b'{"items": [{}]}', b'{"items": 1}', b'{"prefixes": ["elsewhere/"]}', b"[" * 100_000],
    ids=range(6),
)
async def test_a_malformed_reply_is_a_remote_error(remote, strict, body):
    strict.next("list", lambda _: Answer(200, body))
    with pytest.raises(errors.Unavailable, match="cannot read"):
        await remote.list_page(b"d/")


async def test_a_reply_has_a_size_limit(remote, strict, monkeypatch):
    monkeypatch.setattr(session.Backoff, "pause", lambda *_: trio.sleep(0))  # which gives up
    monkeypatch.setattr(session, "MAX_REPLY_SIZE", 1000)
    strict.always["list"] = lambda _: Answer(200, b"{}" + b" " * 1000)
    with pytest.raises(errors.Unavailable, match="too long"):
        await remote.list_page(b"")


@pytest.mark.parametrize("has_move", [True, False])
async def test_a_lost_reply_is_no_conflict(remote, place, strict, has_move):
    place.store.has_move = has_move
    for call in ("insert", "patch", "move", "rewrite", "delete"):
        strict.next(call, lose_reply)
    info = await put(remote, b"f")
    await remote.set_metadata(b"f", info.version, {"a": "b"})
    moved = await remote.move(b"f", info.version, b"g", None)
    strict.next("rewrite", lose_reply)
    copied = await remote.copy(b"g", moved.version, b"h", None)
    assert await listing(remote) == ({b"g": moved, b"h": copied}, [])
    assert (copied.metadata, place.counts()["commits"]) == ({"a": "b"}, 3)


@pytest.mark.parametrize("has_move", [True, False])
async def test_every_change_checks_the_version(remote, place, has_move):
    place.store.has_move = has_move
    source, old = await put(remote, b"source", b"source"), await put(remote, b"f", b"old")
    new = await put(remote, b"f", b"new", replaces=old)
    results = await gather(
        put(remote, b"f", b"late", replaces=old),
        remote.move(b"source", source.version, b"f", old.version),
        remote.move(b"source", source.version, b"f", None),
        remote.copy(b"source", source.version, b"f", old.version),
    )
    results += await remote.delete_many([(b"f", old.version)])
    assert [type(error) for error in results] == [errors.DestinationChanged] * 5
    assert await listing(remote) == ({b"f": new, b"source": source}, [])


async def test_a_rename_is_one_move_or_else_a_rewrite_with_tokens(remote, place):
    info = await put(remote, b"a", data := content(1_000_000))
    info = await remote.move(b"a", info.version, b"b", None)
    assert remote.traffic.by_call == {"insert": 1, "move": 1}
    place.store.has_move = False
    for old, new in ((b"b", b"c"), (b"c", b"d")):
        info = await remote.move(old, info.version, new, None)
    assert (remote.traffic.by_call["move"], remote.traffic.by_call["rewrite"]) == (2, 6)
    assert (await read_all(remote, info), place.names(), remote.traffic.bytes_copied) == (
        data,
        ["d"],
        2_000_000,
    )


async def test_a_move_that_stopped_after_its_rewrite_is_completed(remote, place, strict):
    place.store.has_move = False
    info = await put(remote, b"f")
    strict.next("delete", refuse(403))
    with pytest.raises(errors.PermissionDenied):
        await remote.move(b"f", info.version, b"g", None)
    moved = await remote.move(b"f", info.version, b"g", None)
    assert (await listing(remote), strict.calls["rewrite"]) == (({b"g": moved}, []), 1)


async def test_each_item_of_a_batch_has_its_own_result(remote, place, strict):
    for number in range(250):
        place.store.store(f"{number:03} ?#%", b"data")
    objects = [(info.key, info.version) for info in (await listing(remote))[0].values()]
    place.store.store("007 ?#%", b"replaced")
    strict.next("delete", refuse(403), refuse(503), refuse(429))
    results = await remote.delete_many(objects)
    failed = {objects[index][0].decode(): type(error) for index, error in enumerate(results) if error}
    assert sorted(failed) == place.names()
    assert failed.pop("007 ?#%") is errors.DestinationChanged
    assert (list(failed.values()), strict.calls["batch"]) == ([errors.PermissionDenied], 4)


async def test_a_metadata_update_starts_over_when_it_is_overtaken(remote, place, strict):
    info = await put(remote, b"f", metadata={"a": "1"})

    def overtaken(answer):
        place.store.patch("f", {"ifGenerationMatch": info.version.split(":")[0]}, {"metadata": {"b": "2"}})
        return answer()

    strict.next("patch", overtaken)
    await remote.set_metadata(b"f", info.version, {"c": "3"})
    assert place.store.live["f"].metadata == {"c": "3"}


async def test_content_that_changes_on_the_way_up_is_not_stored(remote, place):
    class Unsteady:
        size, reads = 10, 0

        def read_into(self, offset, buffer):
            self.reads += 1
            buffer[:] = bytes([self.reads]) * 10

    with pytest.raises(errors.Rejected, match="CRC32C"):
        await remote.put(b"f", Unsteady(), {}, None)
    assert place.names() == []


async def test_damage_on_the_way_down_is_noticed(remote, strict):
    info = await put(remote, b"f", data := content(3000))
    strict.next("read", flip_a_bit, behave, flip_a_bit, flip_a_bit)
    assert await read_all(remote, info) == data
    with pytest.raises(errors.Unreadable, match="CRC32C"):
        await read_all(remote, info)
    for offset in (2000, 0, 1000):
        assert await remote.read(b"f", info.version, offset, 1000) == data[offset : offset + 1000]
    strict.next("read", flip_a_bit)
    await remote.read(b"f", info.version, 1000, 2000)
    with pytest.raises(errors.Unreadable, match="CRC32C"):
        await remote.read(b"f", info.version, 0, 1000)


async def test_a_cut_off_or_ignored_range_still_gives_the_right_bytes(remote, strict):
    info = await put(remote, b"f", data := content(300_000))
    strict.next("read", lambda _: Answer(200, data[:150_000], {"Content-Length": len(data)}))
    strict.next("read", lambda _: Answer(200, data))
    assert await remote.read(b"f", info.version, 100_000, 100_000) == data[100_000:200_000]


async def test_a_gzipped_object_is_read_as_stored(remote, place):
    place.store.store("f", packed := gzip.compress(content(5000)), encoding="gzip")
    info = await remote.stat(b"f")
    assert (await read_all(remote, info), await remote.read(b"f", info.version, 9, 9)) == (
        packed,
        packed[9:18],
    )


@pytest.mark.parametrize(
    "key", [b"\xff", b"a\nb", b"..", b".storjfs-parts/x", b".well-known/acme-challenge/x"]
)
async def test_names_that_cannot_be_stored_cost_no_request(remote, key):
    with pytest.raises(errors.Rejected):
        remote.check_write(key, {})
    with pytest.raises(errors.ObjectNotFound):
        await remote.stat(key)
    assert remote.traffic.requests == 0


async def test_a_long_history_comes_newest_first_across_pages(remote, place, monkeypatch):
    place.store.versioned, place.store.page_size = True, 2
    for name in "aaabcccd":
        place.store.store(name, b"data")
    versions = await history(remote)
    assert "".join(v.info.key.decode() * (1 + v.is_latest) for v in versions) == "aaaabbccccdd"
    assert [v.is_latest for v in versions[:3]] == [True, False, False]
    monkeypatch.setattr(bucket, "MAX_TOKEN_LENGTH", 3)
    with pytest.raises(errors.Unavailable):
        await history(remote)


async def test_a_rejected_token_is_renewed_once(open_remote, strict):
    class Tokens:
        number = 0

        async def headers(self, rejected=None):
            self.number += bool(rejected)
            return {"Authorization": f"Bearer {self.number}"}

    async with open_remote(tokens=Tokens()) as remote:
        strict.token = "1"
        await put(remote, b"f")
        strict.token = "never"
        with pytest.raises(errors.PermissionDenied, match="does not accept the credentials"):
            await remote.stat(b"f")
        assert remote.traffic.requests == 4
