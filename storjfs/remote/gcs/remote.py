"""One bucket under one prefix, as a `Remote` and an `Appender`."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence

from storjfs.remote.base import Metadata, ObjectInfo, Page, PendingUpload, Source, Traits, VersionPage
from storjfs.remote.errors import (
    DestinationChanged,
    ObjectNotFound,
    Rejected,
    RemoteError,
    Throttled,
    Unreadable,
)
from storjfs.remote.gcs import checksums, listing
from storjfs.remote.gcs import metadata as translation
from storjfs.remote.gcs.bucket import GONE, Bucket
from storjfs.remote.gcs.copies import Copies
from storjfs.remote.gcs.credentials import TokenSource
from storjfs.remote.gcs.multipart import Head, Multipart
from storjfs.remote.gcs.names import PARTS_PREFIX, Names
from storjfs.remote.gcs.options import MAX_OBJECT_SIZE, MAX_PARTS, Options
from storjfs.remote.gcs.records import Stamp, expected_generation
from storjfs.remote.gcs.session import Backoff, Session, open_session

READ_ATTEMPTS = 2  # of a whole object whose checksum fails


@contextlib.asynccontextmanager
async def open_bucket(
    bucket: str, prefix: bytes, wrapping_key: bytes, tokens: TokenSource | None, options: Options
) -> AsyncIterator["GcsRemote"]:
    """Sends nothing yet. With no `tokens`, requests are anonymous."""
    async with open_session(tokens, options) as session:
        yield GcsRemote(session, bucket, prefix, wrapping_key, options)


class GcsRemote:
    def __init__(
        self, session: Session, bucket: str, prefix: bytes, wrapping_key: bytes, options: Options
    ) -> None:
        self.traffic = session.traffic
        self.traits = Traits(
            identity=f"{options.endpoint} gs://{bucket}/{os.fsdecode(prefix)}",
            segment_size=options.segment_size,
            max_segments=min(MAX_PARTS, MAX_OBJECT_SIZE // options.segment_size),
            max_move_segments=-(-MAX_OBJECT_SIZE // options.segment_size),
            enforces_replaces=True,
        )
        self._wrapping_key = wrapping_key
        self._names = Names(prefix)
        self._bucket = Bucket(session, bucket)
        self._parts_bucket = Bucket(session, options.parts_bucket or bucket)
        self._copies = Copies(self._bucket)
        self._multipart = Multipart(self._bucket, self._parts_bucket.name, options.segment_size)
        self._ranges = checksums.RangeChecker()

    def wrapping_key(self) -> bytes:
        return self._wrapping_key

    def check_write(self, key: bytes, metadata: Metadata) -> None:
        self._to_write(key, metadata)

    def check_delete(self, key: bytes) -> None:
        """Only the server knows what the credentials allow."""

    def _to_write(self, key: bytes, metadata: Metadata) -> tuple[str, Metadata]:
        name = self._names.checked(key)
        translation.check(metadata)
        return name, translation.to_stored(metadata)

    def _check_segment(self, source: Source) -> None:
        if source.size > self.traits.segment_size:
            raise Rejected("one call stores at most one segment")

    async def keeps_versions(self) -> bool:
        return await self._bucket.keeps_versions()

    async def probe_parts_bucket(self) -> None:
        await self._parts_bucket.page(PARTS_PREFIX, None, 1)

    async def list_page(
        self, prefix: bytes, *, recursive: bool = False, cursor: bytes | None = None, limit: int = 1000
    ) -> Page:
        return await listing.list_page(self._bucket, self._names, prefix, recursive, cursor, limit)

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        return await listing.versions(self._bucket, self._names, prefix, cursor)

    async def stat(self, key: bytes) -> ObjectInfo:
        if not (stored := await self._bucket.get(self._names.existing(key))):
            raise ObjectNotFound("there is no such object")
        return stored.info(key)

    async def read(self, key: bytes, version: str, offset: int, length: int) -> bytes | bytearray:
        name, stamp = self._names.existing(key), Stamp.parse(version)
        if not 0 <= offset <= offset + length <= stamp.size:
            raise Rejected("the range lies beyond the end of the object")
        if not length:
            return b""
        for _ in range(READ_ATTEMPTS):
            download = await self._bucket.read(name, stamp.generation, offset, length)
            if stamp.crc is not None and length < stamp.size:
                self._ranges.add((name, stamp), stamp.size, stamp.crc, offset, length, download.crc)
            if length < stamp.size or stamp.crc in (None, download.crc):
                return download.data
        raise Unreadable(checksums.MISMATCH)

    async def put(self, key: bytes, source: Source, metadata: Metadata, replaces: str | None) -> ObjectInfo:
        name, stored = self._to_write(key, metadata)
        self._check_segment(source)
        return (await self._bucket.insert(name, source, stored, expected_generation(replaces))).info(key)

    async def begin_upload(self, key: bytes, metadata: Metadata) -> str:
        return await self._multipart.initiate(*self._to_write(key, metadata))

    async def put_segment(self, key: bytes, upload_id: str, index: int, source: Source) -> None:
        self._check_segment(source)
        await self._multipart.upload_part(self._names.checked(key), upload_id, index, source)

    async def read_segment(
        self, key: bytes, upload_id: str, index: int, offset: int, length: int
    ) -> bytes | bytearray:
        if not length:
            return b""
        return await self._multipart.read_part(self._names.checked(key), upload_id, index, offset, length)

    async def commit_upload(
        self, key: bytes, upload_id: str, metadata: Metadata, replaces: str | None
    ) -> ObjectInfo:
        name, stored = self._to_write(key, metadata)
        return (await self._multipart.complete(name, upload_id, stored, replaces)).info(key)

    async def commit_append(
        self,
        key: bytes,
        upload_id: str,
        base: ObjectInfo,
        seam: Source,
        metadata: Metadata,
        replaces: str | None,
    ) -> ObjectInfo:
        name, stored = self._to_write(key, metadata)
        self._check_segment(seam)
        head = Head(self._names.existing(base.key), Stamp.parse(base.version), seam)
        return (await self._multipart.complete(name, upload_id, stored, replaces, head)).info(key)

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        await self._multipart.abort(self._names.checked(key), upload_id)

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        return await self._multipart.pending(self._names.checked(key))

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        name, new_name = self._names.existing(key), self._names.checked(new_key)
        return (await self._copies.move(name, Stamp.parse(version), new_name, replaces)).info(new_key)

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        name, new_name = self._names.existing(key), self._names.checked(new_key)
        return (await self._copies.copy(name, Stamp.parse(version), new_name, replaces)).info(new_key)

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> Sequence[RemoteError | None]:
        possible = {}
        for index, (key, version) in enumerate(objects):
            with contextlib.suppress(ObjectNotFound):
                possible[index] = self._names.existing(key), Stamp.parse(version).generation
        errors = await self._bucket.delete(list(possible.values()), erase=False)
        results = dict(zip(possible, errors, strict=True))
        return [results.get(index) for index in range(len(objects))]

    async def set_metadata(self, key: bytes, version: str, metadata: Metadata) -> ObjectInfo:
        name, wanted = self._to_write(key, metadata)
        backoff = Backoff(self._bucket.session.timeout)
        while True:
            # A patch merges, so the keys to remove must be known, and must not change meanwhile.
            current = await self._bucket.get(name)
            if not current or current.version != version:
                raise ObjectNotFound(GONE)
            whole = {**wanted, **translation.notes(current.metadata)}
            with contextlib.suppress(DestinationChanged):
                if current.metadata != whole:
                    current = await self._bucket.replace_metadata(current, whole)
                return current.info(key)
            if not await backoff.pause():
                raise Throttled("another client keeps changing the object's metadata")
