"""DRPC codes in gRPC's terms. A trailer carries the exact code, and shows that a handler sent the error."""

import grpc

from storjfs.wire.errors import Code
from storjfs.wire.frames import MAX_PACKET_SIZE

CODE_TRAILER = "drpc-code"
SIZE_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_PACKET_SIZE),
    ("grpc.max_send_message_length", MAX_PACKET_SIZE),
]

_STATUS: dict[int, grpc.StatusCode] = {
    **{code: grpc.StatusCode[code.name] for code in Code if 3 <= code <= 16},
    Code.UNKNOWN: grpc.StatusCode.UNKNOWN,
    Code.CANCELED: grpc.StatusCode.CANCELLED,
    Code.METHOD_NOT_ALLOWED: grpc.StatusCode.FAILED_PRECONDITION,
    Code.BUCKET_NOT_FOUND: grpc.StatusCode.NOT_FOUND,
}


def status_of(code: int) -> grpc.StatusCode:
    return _STATUS.get(code, grpc.StatusCode.INVALID_ARGUMENT)
