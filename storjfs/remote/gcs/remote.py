"""One bucket under one prefix, as a `Remote`, an `Appender`, an `Archive` and a `FolderMover`."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence

from storjfs.remote.base import (
    BytesSource,
    Metadata,
    ObjectInfo,
    Page,
    PendingUpload,
    Source,
    Traits,
    UnfinishedUpload,
    Version,
    VersionPage,
)
from storjfs.remote.errors import (
    DestinationChanged,
    ObjectNotFound,
    Rejected,
    RemoteError,
    Throttled,
    Unreadable,
)
from storjfs.remote.gcs import checksums, encoding, headers, listing, posix
from storjfs.remote.gcs import metadata as translation
from storjfs.remote.gcs.bucket import GONE, Bucket
from storjfs.remote.gcs.content import slice_of
from storjfs.remote.gcs.copies import Copies
from storjfs.remote.gcs.credentials import TokenSource
from storjfs.remote.gcs.folders import STAND_IN, Folders
from storjfs.remote.gcs.multipart import Head, Multipart
from storjfs.remote.gcs.names import PARTS_PREFIX, Names
from storjfs.remote.gcs.options import MAX_OBJECT_SIZE, MAX_PARTS, Options
from storjfs.remote.gcs.records import Stamp, Stored, expected_generation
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
            marks_folders=True,
        )
        self._wrapping_key = wrapping_key
        self._bucket = Bucket(session, bucket)
        self._folders = folders = Folders(self._bucket, prefix.decode(errors="replace"))
        self._names = Names(prefix, lambda: folders.exist)
        self._parts_bucket = Bucket(session, options.parts_bucket or bucket)
        self._copies = Copies(self._bucket)
        parts_folders = folders if self._parts_bucket.name == bucket else Folders(self._parts_bucket, "")
        self._multipart = Multipart(self._bucket, parts_folders, options.segment_size)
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

    def mind_versioning(self) -> None:
        """From now on, rename by copying where versions are kept. Google promises none of a move's source."""
        self._copies.mind_versioning()

    async def keeps_versions(self) -> bool:
        return await self._bucket.keeps_versions()

    async def probe_parts_bucket(self) -> None:
        await self._parts_bucket.page(PARTS_PREFIX, None, 1)

    async def list_page(
        self, prefix: bytes, *, recursive: bool = False, cursor: bytes | None = None, limit: int = 1000
    ) -> Page:
        return await listing.list_page(
            self._bucket, self._folders, self._names, prefix, recursive, cursor, limit
        )

    async def versions(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        return await listing.versions(self._bucket, self._names, prefix, cursor)

    async def versions_in(self, prefix: bytes, *, cursor: bytes | None = None) -> VersionPage:
        return await listing.versions(self._bucket, self._names, prefix, cursor, "/")

    async def erase(self, versions: Sequence[Version]) -> Sequence[RemoteError | None]:
        """A delete marker is not stored, and goes with the version that it ends."""
        stored = {
            index: (self._names.existing(each.info.key), Stamp.parse(each.info.version).generation)
            for index, each in enumerate(versions)
            if not each.is_delete_marker
        }
        results = dict(zip(stored, await self._bucket.delete(list(stored.values()), erase=True), strict=True))
        return [results.get(index) for index in range(len(versions))]

    async def unfinished_uploads(self, prefix: bytes) -> Sequence[UnfinishedUpload]:
        if (folder := self._names.folder(prefix)) is None:
            return []
        sizes = await self._multipart.unfinished(folder)
        return [UnfinishedUpload(self._names.key(name), size) for name, size in sizes]

    async def stat(self, key: bytes) -> ObjectInfo:
        return (await self._find(self._names.existing(key))).info(key)

    async def _find(self, name: str) -> Stored:
        if not (stored := await self._bucket.get(name) or await self._folders.stand_in(name)):
            raise ObjectNotFound("there is no such object")
        return stored

    async def read(self, key: bytes, version: str, offset: int, length: int) -> bytes | bytearray:
        name, stamp = self._names.existing(key), Stamp.parse(version)
        target = b""
        if length and not stamp.size:  # a link as older versions of gcsfuse write it
            if not (stored := await self._bucket.get(name, stamp.generation)):
                raise ObjectNotFound(GONE)
            target = stored.target_in_metadata
        if not 0 <= offset <= offset + length <= (stamp.size or len(target)):
            raise Rejected("the range lies beyond the end of the object")
        if target or not length:
            return target[offset : offset + length]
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
        if stored.get(posix.TYPE) == posix.SYMLINK and 0 < source.size <= posix.MAX_TARGET:
            target = slice_of(source, 0, source.size)
            stored = {**stored, **posix.link_keys(target, translation.room_beside(stored))}
        elif replaces and not headers.of(stored):
            stored = encoding.inherited(stored, await self._bucket.get(name))
        stored = await encoding.truthful(stored, encoding.chunks_of_source(source))
        self._folders.expect(name)
        inserted = await self._bucket.insert(name, source, stored, expected_generation(replaces))
        self._folders.keep(name)
        return inserted.info(key, metadata)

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
        self._folders.expect(name)
        return (await self._multipart.complete(name, upload_id, stored, replaces)).info(key, metadata)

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
        self._folders.expect(name)
        head = Head(self._names.existing(base.key), Stamp.parse(base.version), seam)
        return (await self._multipart.complete(name, upload_id, stored, replaces, head)).info(key, metadata)

    async def abort_upload(self, key: bytes, upload_id: str) -> None:
        await self._multipart.abort(self._names.checked(key), upload_id)

    async def pending_uploads(self, key: bytes) -> Sequence[PendingUpload]:
        return await self._multipart.pending(self._names.checked(key))

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        name, new_name = self._names.existing(key), self._names.checked(new_key)
        self._folders.expect(new_name)
        if (stamp := Stamp.parse(version)) == STAND_IN:
            moved = await self._copy_stand_in(new_name, replaces)
        else:
            moved = await self._copies.move(name, stamp, new_name, _as_stored(replaces))
        self._folders.keep(new_name)
        await self._folders.tidy_after([name])
        return moved.info(new_key)

    async def _copy_stand_in(self, new_name: str, replaces: str | None) -> Stored:
        if _as_stored(replaces) or not new_name.endswith("/"):
            return await self._bucket.insert(new_name, BytesSource(b""), {}, expected_generation(replaces))
        await self._folders.make(new_name)
        self._folders.keep(new_name)
        return await self._find(new_name)

    @property
    def moves_folders(self) -> bool:
        return self._folders.exist

    async def move_folder(self, prefix: bytes, new_prefix: bytes) -> None:
        await self._folders.rename(self._names.existing(prefix), self._names.checked(new_prefix))

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        name, new_name = self._names.existing(key), self._names.checked(new_key)
        self._folders.expect(new_name)
        if (stamp := Stamp.parse(version)) == STAND_IN:
            return (await self._copy_stand_in(new_name, replaces)).info(new_key)
        source, copied = await self._copies.copy(name, stamp, new_name, _as_stored(replaces))
        self._folders.keep(new_name)
        return copied.info(new_key, source.pairs)

    async def delete_many(self, objects: Sequence[tuple[bytes, str]]) -> Sequence[RemoteError | None]:
        possible = {}
        for index, (key, version) in enumerate(objects):
            with contextlib.suppress(ObjectNotFound):
                possible[index] = self._names.existing(key), Stamp.parse(version).generation
        stored = {index: pair for index, pair in possible.items() if pair[1] != STAND_IN.generation}
        errors = await self._bucket.delete(list(stored.values()), erase=False)
        results = dict(zip(stored, errors, strict=True))
        gone = {index: name for index, (name, _) in possible.items() if not results.get(index)}
        failures = await self._folders.tidy_after(gone.values())
        results |= {index: failures.get(name) for index, name in gone.items()}
        return [results.get(index) for index in range(len(objects))]

    async def set_metadata(self, key: bytes, version: str, metadata: Metadata) -> ObjectInfo:
        name, wanted = self._to_write(key, metadata)
        if version == str(STAND_IN):  # a folder has no metadata of its own, so it gets a marker
            with contextlib.suppress(DestinationChanged):
                return await self.put(key, BytesSource(b""), metadata, None)
            raise ObjectNotFound(GONE)
        backoff = Backoff(self._bucket.session.timeout)
        while True:
            # A patch merges, so the keys to remove must be known, and must not change meanwhile.
            current = await self._bucket.get(name)
            if not current or current.version != version:
                raise ObjectNotFound(GONE)
            whole = translation.updated(current.metadata, current.stamp.size, wanted)
            whole = translation.bound_to(whole, current.stamp.crc)
            with contextlib.suppress(DestinationChanged):
                if current.metadata != whole:
                    current = await self._bucket.replace_metadata(current, whole)
                return current.info(key, metadata)
            if not await backoff.pause():
                raise Throttled("another client keeps changing the object's metadata")


def _as_stored(version: str | None) -> str | None:
    return None if version == str(STAND_IN) else version
