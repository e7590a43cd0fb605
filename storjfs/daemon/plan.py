"""What the `mount` command hands to the daemon."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class MountPlan:
    """Plain values only, since it crosses a pipe as JSON. Paths are absolute."""

    location: str
    mountpoint: str
    grant: str | None = field(repr=False)  # None for the embedded store
    create: bool
    state_dir: str | None
    cache_size: int
    dir_cache_time: float
    timeout: float
    quiet_time: float
    segment_size: int | None
    bwlimit: int
    read_only: bool
    write_through: bool
    allow_other: bool
    at: int | None
    metrics: str | None
    kernel_options: list[str]
    gcs_parts_bucket: str | None = None
