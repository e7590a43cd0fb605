"""Where a peer listens, and who it must be.

In a grant:  `ID@host:port` is DRPC over TLS, `grpc://ID@host:port` is gRPC, and
`grpc+unix://ID@/percent-encoded/path` is gRPC on a Unix socket.
From a satellite, for a node:  `host:port`, or `unix:/percent-encoded/path` for DRPC without TLS.
"""

import functools
import ipaddress
import os
import re
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote, unquote_to_bytes

from storjfs.crypto.errors import FormatError
from storjfs.crypto.identity import node_id_from_text, node_id_to_text

# Old grants name these satellites without an ID.
_KNOWN_IDS = {
    "us-central-1.tardigrade.io": "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S",
    "mars.tardigrade.io": "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S",
    "asia-east-1.tardigrade.io": "121RTSDpyNZVcEU84Ticf2L1ntiuUimbWgfATz21tuvgk3vzoA6",
    "saturn.tardigrade.io": "121RTSDpyNZVcEU84Ticf2L1ntiuUimbWgfATz21tuvgk3vzoA6",
    "europe-west-1.tardigrade.io": "12L9ZFwhzVpuEKMUNUqkaTLGzwY9G24tbiigLiXpmZWKwmcNDDs",
    "jupiter.tardigrade.io": "12L9ZFwhzVpuEKMUNUqkaTLGzwY9G24tbiigLiXpmZWKwmcNDDs",
    "saltlake.tardigrade.io": "1wFTAgs9DP5RSnCqKV1eLf6N9wtk4EAtmN5DpSxcs8EjT69tGE",
    "satellite.stefan-benten.de": "118UWpMCHzs6CvSgWd9BfFVjw5K9pZbJjkfZJexMtSkmKxvvAW",
}
_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([\w.-]{1,253})):([0-9]{1,5})")


class AddressError(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class HostPort:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _HOST_PORT.fullmatch(text)
        if not match or int(match[3]) > 65535:
            raise AddressError(f"{text[:300]!r} is not HOST:PORT, such as 127.0.0.1:7777 or [::1]:7777")
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class UnixPath:
    """A socket in a private folder. The folder's permissions stand in for TLS."""

    path: str

    @classmethod
    def parse(cls, quoted: str) -> Self:
        path = os.fsdecode(unquote_to_bytes(quoted))
        if not path.startswith("/") or "\0" in path:
            raise AddressError("the path of a Unix socket must be absolute")
        return cls(path)

    @property
    def drpc_twin(self) -> "UnixPath":
        """Where the embedded store answers the same calls over DRPC."""
        return UnixPath(self.path + ".drpc")

    @property
    def quoted(self) -> str:
        return quote(os.fsencode(self.path))

    def __str__(self) -> str:
        return f"unix:{self.quoted}"


Endpoint = HostPort | UnixPath


@dataclass(frozen=True, slots=True)
class Address:
    node_id: bytes
    endpoint: Endpoint
    grpc: bool = False

    def __hash__(self) -> int:
        return hash(self.node_id)  # the generated one is slow, and pools look addresses up all the time

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a grant's satellite address."""
        scheme, _, rest = text.rpartition("://")
        if scheme not in ("", "storj", "grpc", "grpc+unix"):
            raise AddressError(f"the satellite's address has the unknown scheme {scheme[:40]!r}")
        id_text, _, place = rest.partition("?")[0].rpartition("@")
        endpoint = UnixPath.parse(place) if scheme == "grpc+unix" else HostPort.parse(place)
        if not id_text and isinstance(endpoint, HostPort):
            id_text = _KNOWN_IDS.get(endpoint.host, "")
        if not id_text:
            raise AddressError(f"the satellite's address lacks its ID: write it as ID@{endpoint}")
        try:
            return cls(node_id_from_text(id_text), endpoint, grpc=scheme.startswith("grpc"))
        except FormatError as error:
            raise AddressError(f"the satellite's address is wrong before the @: {error}") from None

    def node(self, node_id: bytes, text: str) -> "Address":
        """Read a node's address that this satellite handed out."""
        if not text.startswith("unix:/"):
            return _on_network(node_id, text)
        if not isinstance(self.endpoint, UnixPath):
            raise AddressError("a satellite on the network named a socket on this machine as a node")
        return _on_this_machine(node_id, text)

    def __str__(self) -> str:
        node_id = node_id_to_text(self.node_id)
        if isinstance(self.endpoint, UnixPath):
            return f"{'grpc' if self.grpc else 'drpc'}+unix://{node_id}@{self.endpoint.quoted}"
        return f"{'grpc://' if self.grpc else ''}{node_id}@{self.endpoint}"


@functools.lru_cache(maxsize=256)
def _on_this_machine(node_id: bytes, text: str) -> Address:
    return Address(node_id, UnixPath.parse(text.removeprefix("unix:")))


@functools.lru_cache(maxsize=4096)
def _on_network(node_id: bytes, text: str) -> Address:
    return Address(node_id, HostPort.parse(text))
