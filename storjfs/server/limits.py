"""Sizes and lifetimes, which always hold, and the rates, quotas and habits that --storj-limits adds."""

import time
from dataclasses import dataclass

from cachetools import LRUCache

from storjfs.server.clock import DAY, HOUR
from storjfs.wire.errors import Code, RpcError

MAX_KEY_SIZE = 4000
MAX_METADATA_SIZE = 2048
MAX_INLINE_SIZE = 4736
EMBEDDED_INLINE_SIZE = 65 << 10  # there a piece is no safer than a row, and costs several times as much
MAX_SEGMENT_SIZE = 76_695_936
MIN_PART_SIZE = 5 * 1024 * 1024
MAX_PARTS = 10_000
MAX_PAGE = 1000
MAX_BUCKET_PAGE = 10_000
MAX_DELETE_ITEMS = 1000
MAX_MOVE_SEGMENTS = 10_000
MAX_BATCH_SIZE = 64 * 1024 * 1024  # once decompressed
MAX_BATCH_ITEMS = 100_000

ORDER_LIMIT_USABLE = HOUR
ORDER_LIFETIME = DAY
PIECE_HASH_LIFETIME = DAY
SEGMENT_ID_LIFETIME = 48 * HOUR
IDLE_UPLOAD_LIFETIME = DAY
MOVE_LIFETIME = DAY


@dataclass(frozen=True, slots=True)
class Rate:
    per_second: float
    burst: int


@dataclass(frozen=True, slots=True)
class Limits:
    """None means no limit."""

    requests: Rate | None = None
    uploads_per_key: Rate | None = None
    reads_per_key: Rate | None = None
    storage_bytes: int | None = None
    segments: int | None = None
    monthly_download_bytes: int | None = None
    buckets: int | None = None
    inline_size: int = MAX_INLINE_SIZE  # encrypted
    chunked_move: bool = True
    hides_deleted_folders: bool = True  # those that hold only delete markers
    marks_latest: bool = True  # in a listing of versions
    repeats_cursor: bool = False  # a cursor without a version is inclusive, where a key can have several
    # For so long an expired object is only hidden: it still fails `if_none_match`. An abort then only makes
    # the upload expire, which does not keep it from being committed.
    sweep_delay: int = 0
    long_segment_ids: bool = False  # that carry every order limit
    object_lock: bool = False  # whether a bucket can be given it; locks that exist always hold
    checksums: bool = False


# Those of a free project, on a satellite with the settings of a release and S3 checksums turned on.
STORJ_LIMITS = Limits(
    requests=Rate(100, 100),
    uploads_per_key=Rate(1, 3),
    reads_per_key=Rate(1000, 3),
    storage_bytes=25 * 10**9,
    segments=10_000,
    monthly_download_bytes=25 * 10**9,
    buckets=100,
    chunked_move=False,
    hides_deleted_folders=False,
    marks_latest=False,
    repeats_cursor=True,
    sweep_delay=DAY,
    long_segment_ids=True,
    object_lock=True,
    checksums=True,
)


class Meter:
    """Refuses what goes past the limits, in the words of Storj's satellites."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._allowances: LRUCache[tuple[str, bytes, bytes], tuple[float, float]] = LRUCache(10_000)
        self._downloaded = 0
        self._month = 0

    def count_request(self, *, refusable: bool) -> None:
        if self.limits.requests == Rate(0, 0):  # which is how Storj freezes an account
            raise RpcError(Code.PERMISSION_DENIED, "All access disabled")
        if not self._take(self.limits.requests, ("request", b"", b"")) and refusable:
            raise _exhausted("Too Many Requests")

    def count_upload(self, bucket: bytes, key: bytes) -> None:
        if not self._take(self.limits.uploads_per_key, ("upload", bucket, key)):
            raise _exhausted("Too Many Requests")

    def count_read(self, bucket: bytes, key: bytes) -> None:
        if not self._take(self.limits.reads_per_key, ("read", bucket, key)):
            raise _exhausted("Too Many Requests")

    def check_storage(self, segments: int, stored_bytes: int) -> None:
        """Given the totals as they would be afterwards."""
        if _over(segments, self.limits.segments):
            raise _exhausted("Exceeded Segments Limit")
        if _over(stored_bytes, self.limits.storage_bytes):
            raise _exhausted("Exceeded Storage Limit")

    def check_buckets(self, buckets: int) -> None:
        if _over(buckets, self.limits.buckets):
            raise _exhausted(f"number of allocated buckets ({self.limits.buckets}) exceeded")

    def count_download(self, size: int) -> None:
        """The download that crosses the quota is still served."""
        if (month := time.gmtime().tm_mon) != self._month:
            self._month, self._downloaded = month, 0
        if _over(self._downloaded + 1, self.limits.monthly_download_bytes):
            raise _exhausted("Exceeded Usage Limit")
        self._downloaded += size

    def _take(self, rate: Rate | None, name: tuple[str, bytes, bytes]) -> bool:
        if rate is None:
            return True
        now = time.monotonic()
        tokens, then = self._allowances.get(name, (rate.burst, now))
        tokens = min(rate.burst, tokens + (now - then) * rate.per_second)
        self._allowances[name] = (tokens - 1 if tokens >= 1 else tokens, now)
        return tokens >= 1


def _over(amount: int, limit: int | None) -> bool:
    return limit is not None and amount > limit


def _exhausted(text: str) -> RpcError:
    return RpcError(Code.RESOURCE_EXHAUSTED, text)
