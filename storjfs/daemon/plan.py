"""What the `mount` command hands to the daemon. Plain values only, since they cross a pipe as JSON."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class RemotePlan:
    location: str
    grant: str | None = field(repr=False)  # None for the embedded store
    timeout: float
    segment_size: int | None
    read_only: bool
    create: bool = False
    bwlimit: int = 0
    at: int | None = None
    gcs_parts_bucket: str | None = None
    gcs_billing_project: str | None = None
    for_rescue: bool = False  # only the key is needed, so a store or a login that fails is no obstacle


@dataclass(frozen=True, kw_only=True)
class MountPlan(RemotePlan):
    """Paths are absolute."""

    mountpoint: str
    state_dir: str | None
    cache_size: int
    dir_cache_time: float
    quiet_time: float
    write_through: bool
    allow_other: bool
    metrics: str | None
    kernel_options: list[str]
    notify: bool = False
    grant_name: str | None = None  # how the grant can be found again
    write_delay: float | None = None  # the user's, in place of `quiet_time`
    shared_locks: bool = False
    uid: int | None = None
    gid: int | None = None
    umask: int | None = None
    file_perms: int | None = None
    dir_perms: int | None = None
