from storjfs.wire import signed
from storjfs.wire.pb.orders_pb2 import Order, OrderLimit, PieceHash

GO_ZERO_TIME = {"seconds": signed.GO_ZERO_TIME_SECONDS}
UNKNOWN_FIELD = b"\xf8\x01\x01"


def test_a_limit_is_signed_without_gos_placeholders_and_with_unknown_fields():
    limit = OrderLimit(
        serial_number=b"s",
        deprecated_uplink_id=bytes(32),
        piece_expiration=GO_ZERO_TIME,
        satellite_signature=b"signature",
        order_creation={"seconds": 1, "nanos": 2},
    )
    limit.MergeFromString(UNKNOWN_FIELD)
    assert signed.limit_bytes(limit) == b"\x0a\x01s" + b"\x62\x04\x08\x01\x10\x02" + UNKNOWN_FIELD
    assert limit.satellite_signature == b"signature"


def test_orders_and_hashes_are_signed_without_their_signatures():
    assert (
        signed.order_bytes(Order(serial_number=b"s", amount=3, uplink_signature=b"x")) == b"\x0a\x01s\x10\x03"
    )
    assert (
        signed.piece_hash_bytes(PieceHash(piece_size=3, signature=b"x", timestamp=GO_ZERO_TIME))
        == b"\x20\x03"
    )
    assert signed.piece_hash_bytes(PieceHash(timestamp={})) == b"\x2a\x00"


def test_an_empty_timestamp_is_1970_and_not_unset():
    times = [PieceHash(), PieceHash(timestamp=GO_ZERO_TIME), PieceHash(timestamp={})]
    assert [signed.time_ns(each, "timestamp") for each in times] == [None, None, 0]
