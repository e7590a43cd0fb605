"""A slow uplink in the kernel, with a home router's queue. Needs root, `ip` and `tc`.

Packets to a server's port pass a token bucket on their way in. Shaped on their way out, they would let TCP
see the queue, which a real router does not. Replies go to ephemeral ports, and are not held up.
"""

import ctypes
import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_CLONE_NEWNET = 0x40000000
_DEVICE = "uplink"
_NAMESPACE = "/proc/thread-self/ns/net"

_libc = ctypes.CDLL(None, use_errno=True)
_made: list[str] = []


class Carried(NamedTuple):
    """Bytes of whole packets, headers and retransmissions included."""

    offered: int
    passed: int


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def own_network() -> Iterator[None]:
    """This thread, and whatever it starts, has only a loopback device of its own."""
    with open(_NAMESPACE) as home:
        if _libc.unshare(_CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "cannot make a network namespace; that needs root")
        _made.append(os.readlink(_NAMESPACE))
        try:
            _run("ip link set lo up")
            yield
        finally:
            _made.pop()
            if _libc.setns(home.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot return to the network namespace")


class Shaper:
    """For a namespace that the caller made. It starts with no limit."""

    def __init__(self, tcp: str = "cubic") -> None:
        if os.readlink(_NAMESPACE) not in _made:
            raise RuntimeError("others may be using this loopback device; enter `own_network` first")
        _run("ip link set lo mtu 1500 gso_max_segs 1")
        _run(f"ip route replace local 127.0.0.1 dev lo table local congctl {tcp}")
        _run(f"ip link add {_DEVICE} up type ifb")
        _run("tc qdisc add dev lo ingress")
        below_32768, redirect = "u32 match ip dport 0 0x8000", f"mirred egress redirect dev {_DEVICE}"
        _run(f"tc filter add dev lo ingress protocol ip prio 2 {below_32768} action {redirect}")
        self.limit(None)

    def limit(self, megabits: float | None, queue_ms: int = 250) -> None:
        shape = f"rate {megabits}mbit burst 16k" if megabits else "rate 20gbit burst 10m"
        _run(f"tc qdisc replace dev {_DEVICE} root handle 1: tbf {shape} latency {queue_ms}ms")

    def cut(self) -> None:
        """Drop every packet, until the next `limit`."""
        _run(f"tc qdisc replace dev {_DEVICE} root handle 2: pfifo limit 0")

    def carried(self) -> Carried:
        rules = json.loads(_run("tc -s -j filter show dev lo ingress prio 2"))
        [action] = [action for rule in rules for action in rule.get("options", {}).get("actions", [])]
        [queue] = json.loads(_run(f"tc -s -j qdisc show dev {_DEVICE}"))
        return Carried(action["stats"]["bytes"], queue["bytes"])
