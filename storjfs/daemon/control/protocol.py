"""What both ends of the control socket agree on.

Messages are lines of JSON. The daemon greets; then each request gets any number of `progress` and `item`
messages, and one `result` or `error`.
"""

import hashlib
import json
import os
import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

PROTOCOL_VERSION = 1

Message = dict[str, Any]


class SocketName(NamedTuple):
    device: str
    mountpoint_digest: str
    state_digest: str
    nonce: str

    @property
    def address(self) -> str:
        return "\0storjfs/" + "/".join(self)

    @property
    def file_name(self) -> str:
        return "-".join(self)


def digest(path: str | Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16]


def listening() -> list[SocketName]:
    """The abstract sockets of this network namespace."""
    names = re.findall(rb" @storjfs/([0-9:]+)/(\w+)/(\w+)/(\w+)\n", Path("/proc/net/unix").read_bytes())
    return [SocketName(*(part.decode() for part in name)) for name in dict.fromkeys(names)]


def peer_of(credentials: bytes) -> tuple[int, int]:
    """The process and user IDs in the answer to SO_PEERCRED."""
    pid, uid, _ = struct.unpack("iII", credentials)
    return pid, uid


def encode(message: Message) -> bytes:
    return json.dumps(message).encode() + b"\n"


def path_text(path: bytes) -> str:
    return path.decode("utf-8", "surrogateescape")


def path_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
