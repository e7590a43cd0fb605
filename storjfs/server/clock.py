"""The server's time, in microseconds since 1970, which is the precision that Storj's satellites keep."""

import time

from google.protobuf.timestamp_pb2 import Timestamp

from storjfs.wire.signed import GO_ZERO_TIME_SECONDS

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR


def now() -> int:
    return time.time_ns() // 1000


def stamp(field: Timestamp, moment: int | None) -> None:
    """None is written as Go writes it, so that clients meet here what they will meet on Storj."""
    if moment is None:
        field.seconds = GO_ZERO_TIME_SECONDS
    else:
        field.seconds = moment // SECOND
        field.nanos = moment % SECOND * 1000
