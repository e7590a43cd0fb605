"""What a caller can set, and the limits that Storj's satellites set."""

import resource
from dataclasses import dataclass, field

MAX_SEGMENT_SIZE = 64 << 20
MAX_INLINE_SIZE = 4096
MAX_EMBEDDED_INLINE_SIZE = 64 << 10
MAX_ENCRYPTED_KEY_SIZE = 4000
MAX_METADATA_SIZE = 2048
MIN_PART_SIZE = 5 << 20
MAX_PARTS = 10_000
MAX_MOVE_SEGMENTS = 10_000
MAX_PAGE_ITEMS = 1000

CHUNK_SIZE = 256 << 10  # of a piece, in one message
LOCAL_CHUNK_SIZE = 1000 << 10  # nodes ignore a wish for 1 MiB or more

MIN_SOCKETS = 16
_MOST_USEFUL_SOCKETS = 1600


def default_sockets() -> int:
    """Three quarters of the descriptors that this process may open."""
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(MIN_SOCKETS, min(allowed * 3 // 4, _MOST_USEFUL_SOCKETS))


@dataclass(frozen=True, slots=True)
class Options:
    timeout: float = 30  # seconds without progress before a call fails
    bwlimit: int | None = None  # bytes of content a second, each way, redundancy included
    segment_size: int = MAX_SEGMENT_SIZE
    sockets: int = field(default_factory=default_sockets)
    memory: int = 330_000_000  # for content on its way; one segment is always let through

    def __post_init__(self) -> None:
        if not self.timeout > 0:
            raise ValueError("the timeout must be more than 0 seconds")
        if self.bwlimit is not None and self.bwlimit <= 0:
            raise ValueError("the bandwidth limit must be more than 0 bytes a second")
        if not MAX_INLINE_SIZE <= self.segment_size <= MAX_SEGMENT_SIZE:
            raise ValueError("the segment size must be between 4 KiB and 64 MiB")
        if self.sockets < MIN_SOCKETS:
            raise ValueError(f"the socket budget must be at least {MIN_SOCKETS}")
        if self.memory <= 0:
            raise ValueError("the memory budget must be more than 0 bytes")
