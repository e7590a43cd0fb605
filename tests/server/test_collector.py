"""Space is freed when it should be, and never before."""

import time

from storjfs.wire.errors import Code
from tests.server.client import ENCRYPTION, inline_fields, refused
from tests.server.race import race

DATA = b"piece data"


def test_the_phases_of_a_deletion_free_space_at_once(own_network, own_client):
    upload = own_client.begin(b"a")
    for index in range(3):
        own_client.remote(upload, DATA, index=index)
    live = own_client.commit(upload).stream_id
    for rpc in ("BeginDeleteSegment", "FinishDeleteObject"):
        with refused(Code.FAILED_PRECONDITION):
            own_client.call(rpc, stream_id=live)
    stream_id = own_client.delete(b"a").stream_id
    assert (own_client.listed(), len(own_network.piece_files())) == ([], 12)
    position = own_client.call("ListSegments", stream_id=stream_id).items[1].position
    segment_id = own_client.call("BeginDeleteSegment", stream_id=stream_id, position=position).segment_id
    own_client.call("FinishDeleteSegment", segment_id=segment_id)
    assert len(own_network.piece_files()) == 8
    own_client.call("FinishDeleteObject", stream_id=stream_id)
    assert own_network.piece_files() == []


def test_a_copy_keeps_the_pieces_that_it_shares(own_network, own_client):
    own_client.put(b"a", DATA, remote=True)
    own_client.copy(b"a", b"b")
    own_client.call("FinishDeleteObject", stream_id=own_client.delete(b"a").stream_id)
    own_network.collect()
    assert own_client.read_pieces(b"b", len(DATA)) == [DATA] * 4
    own_client.call("DeleteBucket", delete_all=True)
    own_network.collect()
    assert own_network.piece_files() == []


def test_the_database_gives_back_the_room_of_small_files(own_network, own_client):
    items = [{"segment_make_inline": inline_fields(bytes(4000), {"index": index})} for index in range(900)]
    begin = {"bucket": own_client.bucket, "encrypted_object_key": b"a", "encryption_parameters": ENCRYPTION}
    for _ in range(5):
        own_client.call("Batch", requests=[{"object_begin": begin}, *items])
    database = own_network.data / "satellite.db"
    assert database.stat().st_size > 10 << 20
    own_network.expire_pending_uploads()
    own_network.collect()
    assert database.stat().st_size < 2 << 20


def test_the_sweeper_comes_by_itself(own_network, own_client):
    own_client.put(b"a", DATA, remote=True)
    own_client.delete(b"a")
    own_network.advance_clock(60)
    while own_network.piece_files():  # the suite's timeout bounds this
        time.sleep(0.1)
    assert own_network.pieces() == []


def test_pieces_of_no_segment_go_once_no_commit_can_claim_them(own_network, own_client):
    upload = own_client.begin(b"a")
    replaced, late = own_client.send_pieces(upload, b"replaced"), own_client.send_pieces(upload, DATA)
    own_client.send_pieces(upload, b"never committed")
    own_client.call("CommitSegment", **replaced)
    own_network.restart()
    own_network.collect()
    assert len(own_network.piece_files()) == 12
    for _ in range(2):  # as after a lost reply
        own_client.call("CommitSegment", **late | {"upload_result": late["upload_result"][:3]})
    own_network.collect()
    assert len(own_network.piece_files()) == 3 + 4
    with refused(Code.INVALID_ARGUMENT, "no longer has it"):
        own_client.call("CommitSegment", **replaced)
    own_client.commit(upload)
    own_network.collect()
    assert len(own_network.piece_files()) == 3
    assert own_client.read_pieces(b"a", len(DATA)) == [DATA] * 3


def test_an_upload_expires_after_a_day_without_a_segment(own_network, own_client):
    idle, busy = own_client.begin(b"idle"), own_client.begin(b"busy")
    own_client.remote(idle, DATA)
    own_network.advance_clock(23 * 3600)
    own_client.inline(busy, DATA)
    own_network.advance_clock(2 * 3600)
    own_network.collect()
    assert (own_client.listed(status=1), own_network.piece_files()) == ([b"busy"], [])
    with refused(Code.NOT_FOUND):
        own_client.commit(idle)


def test_an_expired_object_is_hidden_and_then_freed(own_network, own_client):
    upload = own_client.begin(b"d/a", expires_at={"seconds": int(time.time()) + 3600})
    own_client.remote(upload, DATA)
    own_client.commit(upload)
    assert own_client.listed() == [b"d/"]
    own_network.advance_clock(3601)
    assert own_client.listed() == []
    with refused(Code.NOT_FOUND):
        own_client.get(b"d/a")
    own_network.collect()
    assert own_network.piece_files() == []


def test_moves_copies_and_deletions_race_the_collector(tmp_path):
    done = race(tmp_path / "data", seconds=2, seed=1)
    assert done.keys() == {"put", "move", "copy", "delete_in_phases", "verify", "collect"}
