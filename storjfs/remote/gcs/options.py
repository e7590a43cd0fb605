"""What a caller can set, and the limits that Google sets."""

import re
from dataclasses import dataclass

import httpx

GOOGLE = "https://storage.googleapis.com"

MAX_NAME_SIZE = 1024
MAX_FOLDER_SIZE = MAX_BASE_NAME_SIZE = 512  # the two halves of a name in a hierarchical bucket
MAX_FOLDER_DEPTH = 50
MAX_METADATA_SIZE = 8192
MAX_OBJECT_SIZE = 5 << 40
MAX_PAGE_ITEMS = 1000
MAX_COMPOSE_SOURCES = 32
MAX_BATCH_CALLS = 100

MAX_PARTS = 10_000  # as in S3
MAX_SEGMENT_SIZE = 1 << 30

_PROJECT = re.compile(r"[a-z0-9][a-z0-9.:-]{0,99}")  # old IDs begin with a domain and a colon


@dataclass(frozen=True, slots=True)
class Options:
    endpoint: str = GOOGLE
    parts_bucket: str | None = None  # for temporary objects; by default the bucket itself
    timeout: float = 30  # seconds without progress before a call fails
    bwlimit: int | None = None  # bytes of content a second, each way
    segment_size: int = 64 << 20
    billing_project: str | None = None  # pays for the requests, where the bucket's owner does not

    def __post_init__(self) -> None:
        if not self.timeout > 0:
            raise ValueError("the timeout must be more than 0 seconds")
        if self.bwlimit is not None and self.bwlimit <= 0:
            raise ValueError("the bandwidth limit must be more than 0 bytes a second")
        if not 0 < self.segment_size <= MAX_SEGMENT_SIZE:
            raise ValueError("the segment size must be between 1 byte and 1 GiB")
        if self.parts_bucket is not None:
            check_bucket_name(self.parts_bucket)
        if self.billing_project is not None and not _PROJECT.fullmatch(self.billing_project):
            raise ValueError("the billing project must be a project's ID or number, such as my-project-123")


def check_bucket_name(name: str) -> None:
    if len(name) > 222:  # not echoed: it may be a secret in the wrong place
        raise ValueError("a bucket's name has at most 222 characters")
    if not re.fullmatch(r"[a-z0-9][a-z0-9._-]+[a-z0-9]", name):
        raise ValueError(
            f"{name!r} is not a bucket's name: use 3 or more lowercase letters, digits, dots, "
            "hyphens and underscores"
        )


def emulator_endpoint(text: str) -> str:
    """Google's clients differ on whether STORAGE_EMULATOR_HOST has a scheme, so both forms are taken."""
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and not url.userinfo and (url.port or 0) < 65536:
            return f"{url.scheme}://{url.netloc.decode()}"
    except httpx.InvalidURL:
        pass
    raise ValueError("STORAGE_EMULATOR_HOST must look like http://127.0.0.1:4443; unset it to use Google")
