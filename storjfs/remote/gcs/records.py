"""An object as the JSON API describes it."""

import base64
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self

from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.remote.errors import ObjectNotFound, Unavailable
from storjfs.remote.gcs import checksums, headers, metadata, posix

FIELDS = (
    "name,generation,metageneration,size,crc32c,md5Hash,timeCreated,timeDeleted,storageClass,metadata,"
    + ",".join(headers.FIELDS)
)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Stamp(NamedTuple):
    """A version. A move changes the generation, so the size and checksum are what recognise its result."""

    generation: int
    size: int
    crc: int | None  # withheld for an object under a customer's own key

    @classmethod
    def parse(cls, version: str) -> Self:
        try:
            generation, size, crc = version.split(":")
            return cls(int(generation), int(size), int(crc, 16) if crc else None)
        except ValueError:
            raise ObjectNotFound("this is not a version of a Google Cloud Storage object") from None

    def __str__(self) -> str:
        return f"{self.generation}:{self.size}:{'' if self.crc is None else format(self.crc, '08x')}"

    def same_content(self, other: "Stamp") -> bool:
        return (self.size, self.crc) == (other.size, other.crc)


def expected_generation(replaces: str | None) -> int:
    """For `ifGenerationMatch`, where 0 means that there is no object."""
    return 0 if replaces is None else Stamp.parse(replaces).generation


@dataclass(frozen=True, slots=True)
class Stored:
    name: str
    stamp: Stamp
    metageneration: int
    md5: bytes  # empty for a composite
    created_ns: int
    deleted_ns: int | None
    storage_class: str
    metadata: Metadata  # untranslated, with the headers as pairs

    @classmethod
    def parse(cls, item: Any) -> Self:
        with understood():
            crc = checksums.decode(item["crc32c"]) if item.get("crc32c") else None
            stamp = Stamp(int(item["generation"]), int(item.get("size", 0)), crc)
            if stamp.size < 0:
                raise ValueError("a negative size")
            pairs = (item.get("metadata") or {}).items()
            fields = {field: text(item.get(field) or "") for field in headers.FIELDS}
            deleted_ns = time_ns(item["timeDeleted"]) if item.get("timeDeleted") else 0
            return cls(
                text(item["name"]),
                stamp,
                int(item.get("metageneration", 1)),
                base64.b64decode(item.get("md5Hash", "")),
                time_ns(item.get("timeCreated") or item["created"]),  # fake-gcs-server's name after a patch
                deleted_ns if deleted_ns > 0 else None,
                text(item.get("storageClass", "")),
                headers.without({text(key): text(value) for key, value in pairs if value is not None})
                | headers.from_fields(item["name"], fields),
            )

    @property
    def version(self) -> str:
        return str(self.stamp)

    @property
    def target_in_metadata(self) -> bytes:
        return posix.target_in_metadata(self.metadata, self.stamp.size)

    @property
    def pairs(self) -> Metadata:
        """The metadata as callers see it."""
        return metadata.from_stored(self.metadata, self.stamp.size, self.stamp.crc)

    def says(self, stored: Metadata) -> bool:
        """Whether it has this custom metadata. The server may add headers, or spell them its own way."""
        return headers.without(self.metadata) == headers.without(stored)

    def info(self, key: bytes, given: Metadata | None = None) -> ObjectInfo:
        """A call gives back the metadata that it was `given`, whatever headers the object has besides."""
        size = self.stamp.size or len(self.target_in_metadata)
        return ObjectInfo(
            key, size, self.version, self.created_ns, self.pairs if given is None else dict(given)
        )


def version_of(stored: Stored | None) -> str | None:
    return stored.version if stored else None


@contextlib.contextmanager
def understood() -> Iterator[None]:
    """Around the reading of a reply's fields."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise Unavailable("Google Cloud Storage sent a reply that storjfs cannot read") from None


def text(value: Any) -> str:
    """Raises for what is not a string, or holds the lone surrogates that JSON allows."""
    return str.encode(value).decode()


def time_ns(value: str) -> int:
    return (datetime.fromisoformat(value) - _EPOCH) // timedelta(microseconds=1) * 1000
