"""S3's multipart upload, on temporary objects and compose."""

import contextlib
import hashlib
import re
import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cachetools import LRUCache

from storjfs.remote.base import BytesSource, Metadata, PendingUpload, Source
from storjfs.remote.errors import (
    DestinationChanged,
    ObjectNotFound,
    PermissionDenied,
    Rejected,
    UploadNotFound,
)
from storjfs.remote.gcs import encoding
from storjfs.remote.gcs.bucket import CHANGED, GONE, Bucket, total
from storjfs.remote.gcs.folders import Folders
from storjfs.remote.gcs.metadata import ETAG, NOTE_PREFIX, UPLOAD, bound_to, from_stored
from storjfs.remote.gcs.options import MAX_PARTS
from storjfs.remote.gcs.parts import DESCRIPTOR, Found, Parts, Shelf, digest
from storjfs.remote.gcs.records import Stamp, Stored, expected_generation, version_of

FORMAT = "1"
FORMAT_KEY = NOTE_PREFIX + "format"
_TARGET_KEY = NOTE_PREFIX + "target"  # buckets can share a parts bucket

_DESCRIPTOR = re.compile(f"([0-9a-f]{{32}})-{DESCRIPTOR}")
_ENDED = "the upload was committed, aborted or removed by a lifecycle rule"


@dataclass(frozen=True, slots=True)
class Head:
    """What an append starts with: a stored object, and the bytes that fill its last segment."""

    name: str
    stamp: Stamp
    seam: Source


class Multipart:
    """Metadata is in its stored form. An ID says where the parts are, which a later mount may not know."""

    def __init__(self, bucket: Bucket, folders: Folders, segment_size: int) -> None:
        """New parts go under the root of `folders`."""
        self._bucket = bucket
        self._folders = folders
        self._parts_bucket = folders.bucket
        self._segment_size = segment_size
        self._generations: LRUCache[str, int] = LRUCache(2 * MAX_PARTS)  # of parts, by name

    def _parts(self, name: str, upload_id: str) -> Parts:
        if not (match := re.fullmatch(r"([0-9a-f]{32})@([^/]+)(.*)", upload_id)):
            raise UploadNotFound("this is not the ID of an upload to Google Cloud Storage")
        return Parts(Bucket(self._bucket.session, match[2]), name, match[1], Shelf.parse(match[3]))

    async def _shelf(self) -> Shelf:
        return Shelf.under(self._folders.root, flat=await self._folders.find_out())

    async def _remove(self, parts: Parts) -> bool:
        were_any = await parts.remove()
        if parts.bucket.name == self._parts_bucket.name:
            await self._folders.tidy_after([parts.descriptor])
        return were_any

    def _target(self, name: str) -> str:
        return digest(f"{self._bucket.name}/{name}")

    async def initiate(self, name: str, metadata: Metadata) -> str:
        parts = Parts(self._parts_bucket, name, secrets.token_hex(16), await self._shelf())
        noted = {**metadata, FORMAT_KEY: FORMAT, _TARGET_KEY: self._target(name)}
        await parts.bucket.insert(parts.descriptor, BytesSource(b""), noted, 0)
        return f"{parts.token}@{parts.bucket.name}{parts.shelf}"

    async def pending(self, name: str) -> list[PendingUpload]:
        return [
            PendingUpload(f"{match[1]}@{self._parts_bucket.name}{shelf}", from_stored(stored.metadata))
            for shelf, stored in await self._search(lambda shelf: shelf.stem_of(name), delimiter="/")
            if (match := _DESCRIPTOR.fullmatch(stored.name.removeprefix(shelf.stem_of(name))))
            if stored.metadata.get(_TARGET_KEY) == self._target(name)
        ]

    async def unfinished(self, folder: str) -> list[tuple[str, int]]:
        """For each upload under the folder, the object's name and the bytes that its parts take."""
        sizes: Counter[tuple[str, str]] = Counter()
        for shelf, stored in await self._search(lambda shelf: shelf.folder + shelf.spelling(folder)):
            if owner := shelf.owner_of(stored.name):
                sizes[owner] += stored.stamp.size
        return [(name, size) for (name, _), size in sizes.items()]

    async def _search(self, start: Callable[[Shelf], str], **more: str) -> list[tuple[Shelf, Stored]]:
        """Where new parts go, and where earlier releases put them."""
        shelf, everything = await self._shelf(), self._parts_bucket.everything
        found = {stored.name: (shelf, stored) for stored in await everything(start(shelf), **more)}
        if shelf != Shelf():
            with contextlib.suppress(PermissionDenied):  # then they could not write there either
                found = {
                    stored.name: (Shelf(), stored) for stored in await everything(start(Shelf()), **more)
                } | found
        return list(found.values())

    async def upload_part(self, name: str, upload_id: str, index: int, source: Source) -> None:
        if not 0 <= index < MAX_PARTS:
            raise Rejected(f"an upload has at most {MAX_PARTS} parts")
        parts = self._parts(name, upload_id)
        part = await self._store(parts.bucket, parts.named(0, index), source)
        # Looking afterwards leaves no moment at which an abort could miss this part.
        if descriptor := await parts.bucket.get(parts.descriptor):
            return _check_format(descriptor)
        await parts.bucket.delete([(part.name, part.stamp.generation)], erase=True)
        raise UploadNotFound(_ENDED)

    async def _store(self, bucket: Bucket, name: str, source: Source) -> Stored:
        """The precondition keeps a delayed request from undoing a later replacement of its part."""
        generation = self._generations.get(name, 0)
        while True:
            try:
                part = await bucket.insert(name, source, {}, generation)
            except DestinationChanged:
                tried, generation = generation, expected_generation(version_of(await bucket.get(name)))
                if generation == tried:
                    raise
            else:
                self._generations[name] = part.stamp.generation
                return part

    async def read_part(self, name: str, upload_id: str, index: int, offset: int, length: int) -> bytearray:
        parts = self._parts(name, upload_id)
        try:
            return (await parts.bucket.read(parts.named(0, index), None, offset, length)).data
        except ObjectNotFound:
            raise UploadNotFound(_ENDED) from None

    async def abort(self, name: str, upload_id: str) -> None:
        await self._remove(self._parts(name, upload_id))

    async def complete(
        self, name: str, upload_id: str, metadata: Metadata, replaces: str | None, head: Head | None = None
    ) -> Stored:
        """Repeating an interrupted completion does only what is left."""
        parts = self._parts(name, upload_id)
        current = await self._bucket.get(name)
        if current and current.metadata.get(UPLOAD) == parts.token:
            if await self._remove(parts):
                return current
            raise UploadNotFound(_ENDED)
        found = await parts.find()
        if parts.descriptor not in found:
            raise UploadNotFound(_ENDED)
        _check_format(found[parts.descriptor])
        if version_of(current) != replaces:
            raise DestinationChanged(CHANGED)
        leaves = await self._leaves(parts, found, head)
        # What is appended to gzip is gzip if the rest is, so the old object need not be fetched.
        is_checked = head and current and current.stamp == head.stamp and encoding.is_gzip(current)
        content = encoding.chunks_of_objects(parts.bucket, leaves[1:] if is_checked else leaves)
        try:
            described = await encoding.truthful(encoding.inherited(metadata, current), content)
            noted = {**bound_to(described, total(leaves)[1]), ETAG: _etag(leaves), UPLOAD: parts.token}
            current = await self._publish(parts, found, leaves, noted, expected_generation(replaces))
        except (DestinationChanged, ObjectNotFound):
            current = await self._bucket.get(name)
            if not current or current.metadata.get(UPLOAD) != parts.token:
                if version_of(current) != replaces:
                    raise DestinationChanged(CHANGED) from None
                if head:
                    await self._base(head)
                raise UploadNotFound(_ENDED) from None
        await self._remove(parts)
        return current

    async def _base(self, head: Head) -> Stored:
        base = await self._bucket.get(head.name, head.stamp.generation)
        if not base or base.stamp != head.stamp:
            raise ObjectNotFound(GONE)
        return base

    async def _leaves(self, parts: Parts, found: Found, head: Head | None) -> list[Stored]:
        first = -(-head.stamp.size // self._segment_size) if head else 0
        sent = {index: part for index, part in parts.sent(found).items() if index >= first}
        if sent.keys() != set(range(first, first + len(sent))):
            raise UploadNotFound("a part of the upload is missing")
        leaves = [sent[index] for index in sorted(sent)]
        sizes = [leaf.stamp.size for leaf in leaves]
        if head and leaves:
            sizes.insert(0, head.stamp.size + head.seam.size - (first - 1) * self._segment_size)
        if any(size != self._segment_size for size in sizes[:-1]):
            raise Rejected("every part but the last must have the full segment size")
        if not head:
            return leaves or [await self._store(parts.bucket, parts.named(0), BytesSource(b""))]
        base = await self._base(head)
        # Compose takes sources of one bucket and one storage class.
        here = (parts.bucket.name, found[parts.descriptor].storage_class)
        if (self._bucket.name, base.storage_class) != here:
            base = await parts.copy_part(found, self._bucket, base)
        seam = [await self._store(parts.bucket, parts.named("seam"), head.seam)] if head.seam.size else []
        return [base, *seam, *leaves]

    async def _publish(
        self, parts: Parts, found: Found, leaves: Sequence[Stored], metadata: Metadata, generation: int
    ) -> Stored:
        if parts.bucket.name != self._bucket.name:
            whole = await parts.join(found, parts.named("whole"), leaves)
            return await parts.bucket.rewrite(whole, self._bucket, parts.name, generation, metadata)
        sources = await parts.reduce(found, leaves)
        all_ours = all(source.name.startswith(parts.prefix) for source in sources)
        return await self._bucket.compose(parts.name, sources, metadata, generation, consume=all_ours)


def _check_format(descriptor: Stored) -> None:
    if descriptor.metadata.get(FORMAT_KEY) != FORMAT:
        raise Rejected("this upload was begun by a newer storjfs; upgrade storjfs to finish it")


def _etag(leaves: Sequence[Stored]) -> str:
    """The MD5 of the parts' MD5s, and their count. A composite has no MD5, so its version stands in."""
    digests = (leaf.md5 or leaf.version.encode() for leaf in leaves)
    return f"{hashlib.md5(b''.join(digests), usedforsecurity=False).hexdigest()}-{len(leaves)}"
