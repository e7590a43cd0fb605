"""The exact bytes that signatures on order limits, orders and piece hashes cover.

They are the message's encoding without its signature and without the placeholders that Go writes for unset
fields. Unknown fields are signed in a limit; in an order or a hash they must make verification fail, which
`has_unknown_fields` is for.
"""

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from google.protobuf.unknown_fields import UnknownFieldSet

from storjfs.wire.pb.orders_pb2 import Order, OrderLimit, PieceHash

GO_ZERO_TIME_SECONDS = -62135596800


def is_go_zero_time(time: Timestamp) -> bool:
    return time.seconds == GO_ZERO_TIME_SECONDS and time.nanos == 0


def time_ns(message: Message, field: str) -> int | None:
    """A timestamp field in nanoseconds since 1970, or None if it is absent or Go's zero time."""
    time: Timestamp = getattr(message, field)
    if not message.HasField(field) or is_go_zero_time(time):
        return None
    return time.seconds * 10**9 + time.nanos


def limit_bytes(limit: OrderLimit) -> bytes:
    bare = OrderLimit()
    bare.CopyFrom(limit)
    bare.ClearField("satellite_signature")
    if not any(bare.deprecated_uplink_id):
        bare.ClearField("deprecated_uplink_id")
    for field in ("piece_expiration", "order_expiration", "order_creation"):
        if is_go_zero_time(getattr(bare, field)):
            bare.ClearField(field)
    return bare.SerializeToString()


def order_bytes(order: Order) -> bytes:
    return Order(serial_number=order.serial_number, amount=order.amount).SerializeToString()


def piece_hash_bytes(piece_hash: PieceHash) -> bytes:
    bare = PieceHash()
    bare.CopyFrom(piece_hash)
    bare.ClearField("signature")
    bare.DiscardUnknownFields()
    if is_go_zero_time(bare.timestamp):
        bare.ClearField("timestamp")
    return bare.SerializeToString()


def has_unknown_fields(message: Order | PieceHash) -> bool:
    return len(UnknownFieldSet(message)) > 0
