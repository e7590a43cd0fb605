"""What the kernel knows of a TCP connection: how much really crossed the network, and how fast."""

import contextlib
import socket
import struct
from typing import NamedTuple

# Of `struct tcp_info`: unacked, rtt, bytes_acked, bytes_received, notsent_bytes, min_rtt, bytes_retrans
# and rcv_ooopack.
_TCP_INFO = struct.Struct("=24xI40xI48xQQ8xII56xQ8xI")


class Flow(NamedTuple):
    acknowledged: int = 0  # bytes
    received: int = 0
    resent: int = 0
    out_of_order: int = 0  # packets that arrived after a gap
    unsent: int = 0
    packets_under_way: int = 0
    round_trip: float = 0  # seconds, smoothed
    shortest_round_trip: float = 0


NO_FLOW = Flow()


def read_flow(sock: socket.socket, since: Flow = NO_FLOW) -> Flow:
    """Totals count from `since`. All is zero once the socket is closed, as is what an old kernel lacks."""
    try:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    except OSError:
        return NO_FLOW
    packets, rtt, acked, received, unsent, min_rtt, resent, out_of_order = _TCP_INFO.unpack(
        info.ljust(_TCP_INFO.size, b"\0")
    )
    return Flow(
        acked - since.acknowledged,
        received - since.received,
        resent - since.resent,
        out_of_order - since.out_of_order,
        unsent,
        packets,
        rtt / 1e6,
        min_rtt / 1e6,
    )


def demand_signs_of_life(sock: socket.socket, seconds: float) -> None:
    """Have the kernel probe the peer's host, and break the connection if that stays silent for so long."""
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(seconds * 1000))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 1)
