"""A bucket and a folder in it, as typed."""

import re
from dataclasses import dataclass
from typing import Self

from storjfs.messages.failure import Failure

SCHEMES = ("sj", "gs")

_LABEL = r"[a-z0-9](?:[a-z0-9-]*[a-z0-9])?"


@dataclass(frozen=True)
class Location:
    scheme: str
    bucket: str
    prefix: str  # empty, or ending in "/"

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(?:(\w+)://)?([^/]*)/?(.*)", text, re.DOTALL)
        assert match
        scheme, bucket, path = (match[1] or "sj").lower(), match[2], match[3].strip("/")
        if scheme not in SCHEMES:
            raise Failure(f"storjfs cannot mount {scheme}://; write BUCKET[/PREFIX], after sj:// or gs://")
        if bucket in ("", ".", "..", "~"):
            raise Failure(
                f"{text!r} names no bucket; the bucket comes first, as in `storjfs mount photos DIR`"
            )
        if scheme == "sj":
            check_bucket_name(bucket)
        return cls(scheme, bucket, f"{path}/" if path else "")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.prefix}".removesuffix("/")


def check_bucket_name(name: str) -> None:
    if len(name) > 63:  # not echoed: it may be a grant in the wrong place
        raise Failure("a bucket's name has at most 63 characters; a grant goes after --access")
    if ":" in name:
        raise Failure(f"{name!r} is not a bucket; write BUCKET[/PREFIX], with no remote's name before it")
    if len(name) < 3 or not re.fullmatch(rf"{_LABEL}(?:\.{_LABEL})*", name):
        raise Failure(
            f"{name!r} is not a bucket's name: use 3 to 63 lowercase letters, digits, dots and hyphens"
        )
