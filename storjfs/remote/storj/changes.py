"""Changes that the satellite makes by itself: move, copy and metadata updates. Only keys travel."""

import contextlib
import dataclasses
from collections.abc import AsyncIterator, Sequence
from weakref import WeakValueDictionary

import trio

from storjfs.crypto.ciphers import NONCE_SIZE, Cipher, WrappedKey
from storjfs.crypto.errors import CryptoError
from storjfs.crypto.keys import derive
from storjfs.crypto.metadata import ObjectMetadata
from storjfs.crypto.paths import PathKey
from storjfs.remote.base import Metadata, ObjectInfo
from storjfs.remote.errors import ObjectNotFound, Unavailable, Unreadable
from storjfs.remote.storj import creation, records
from storjfs.remote.storj.catalog import Catalog, Sighting
from storjfs.remote.storj.deletes import Deleter
from storjfs.remote.storj.refusals import ObjectLocked, TooManySegments, UnknownCall, after_possible_effect
from storjfs.remote.storj.satellite import Satellite
from storjfs.wire.pb import chunked_move_pb2 as chunked
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.encryption_pb2 import EncryptionParameters

_TRIES = 3
_KEYS_PER_CHUNK = 2000
_REPLACED = "the object was replaced or deleted"
_RESTLESS = "another client keeps changing the object's metadata"


@dataclasses.dataclass(frozen=True, slots=True)
class _Rewrapper:
    source: PathKey
    target: PathKey
    encryption: EncryptionParameters

    def metadata_key(self, encrypted: bytes, nonce: bytes) -> WrappedKey:
        """An object without metadata has no such key."""
        return self._rewrap([WrappedKey(encrypted, nonce)])[0] if encrypted else WrappedKey(b"", b"")

    def segment_keys(self, keys: Sequence[pb.EncryptedKeyAndNonce]) -> list[pb.EncryptedKeyAndNonce]:
        rewrapped = self._rewrap([WrappedKey(key.encrypted_key, key.encrypted_key_nonce) for key in keys])
        return [
            pb.EncryptedKeyAndNonce(
                position=old.position, encrypted_key=new.encrypted, encrypted_key_nonce=new.nonce
            )
            for old, new in zip(keys, rewrapped, strict=True)
        ]

    def _rewrap(self, keys: list[WrappedKey]) -> list[WrappedKey]:
        old, new = self.source.content_key, self.target.content_key
        try:
            cipher = Cipher.from_wire(self.encryption.cipher_suite)
            return [key.rewrap(old, new, cipher) for key in keys]
        except CryptoError as error:
            raise Unreadable(records.UNDECRYPTABLE) from error


class Changer:
    def __init__(self, satellite: Satellite, catalog: Catalog, deleter: Deleter) -> None:
        self._satellite = satellite
        self._catalog = catalog
        self._names = catalog.names
        self._deleter = deleter
        self._locks: WeakValueDictionary[bytes, trio.Lock] = WeakValueDictionary()

    async def move(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        source, target = self._names.locate(key), self._names.writable(new_key)
        if key == new_key:
            return self._catalog.sighted(key, source, await self._current(source, version))
        async with self._exclusively(key):
            keeps_history = await self._catalog.keeps_history()
            try:
                moved = await self._move(key, version, source, target)
            except ObjectLocked:
                info = await self._copy_for_move(key, version, new_key, replaces)
                with after_possible_effect():
                    needs_marker = await self._still_holds(source, version)
            except ObjectNotFound:
                record = await self._catalog.get(target)
                was_copied = record.encrypted_metadata_nonce.endswith(_move_label(source, version, target))
                if not was_copied and records.version_of(record) != version:
                    raise
                info = self._catalog.sighted(new_key, target, record)
                needs_marker = keeps_history and not was_copied and await self._uncovered(source, info)
            else:
                info = dataclasses.replace(moved.info, key=new_key)
                self._catalog.sightings[new_key] = moved._replace(info=info, object_version=b"")
                needs_marker = keeps_history or moved.is_versioned
            self._catalog.sightings.pop(key, None)
            if needs_marker:  # a move takes only the latest version, and the one before would take its place
                with after_possible_effect():
                    await self._deleter.delete(source.encrypted_path)
        return info

    async def _move(self, key: bytes, version: str, source: PathKey, target: PathKey) -> Sighting:
        bucket = self._names.bucket
        request = pb.BeginMoveObjectRequest(
            bucket=bucket,
            encrypted_object_key=source.encrypted_path,
            new_bucket=bucket,
            new_encrypted_object_key=target.encrypted_path,
        )
        for _ in range(_TRIES):
            try:
                begun = await self._satellite.call(request, pb.BeginMoveObjectResponse)
            except TooManySegments as refusal:
                try:
                    return await self._move_in_chunks(key, version, source, target)
                except UnknownCall:
                    raise refusal from None
            seen = self._catalog.sightings.get(key)
            wrapped = begun.encrypted_metadata_key
            if not (
                seen and wrapped and seen.wrapped_metadata_key == wrapped and seen.info.version == version
            ):
                self._catalog.sighted(key, source, await self._current(source, version, expected=True))
                seen = self._catalog.sightings[key]
            if seen.wrapped_metadata_key == wrapped:
                break
        else:
            raise Unavailable(_RESTLESS)
        rewrapper = _Rewrapper(source, target, begun.encryption_parameters)
        metadata_key = rewrapper.metadata_key(wrapped, begun.encrypted_metadata_key_nonce)
        finish = pb.FinishMoveObjectRequest(
            stream_id=begun.stream_id,
            new_bucket=bucket,
            new_encrypted_object_key=target.encrypted_path,
            new_encrypted_metadata_key=metadata_key.encrypted,
            new_encrypted_metadata_key_nonce=metadata_key.nonce,
            new_segment_keys=rewrapper.segment_keys(begun.segment_keys),
        )

        async def recover() -> pb.FinishMoveObjectResponse | None:
            with contextlib.suppress(ObjectNotFound):
                await self._current(target, version)
                return pb.FinishMoveObjectResponse()
            return None

        await self._satellite.call(finish, pb.FinishMoveObjectResponse, recover=recover)
        return seen._replace(wrapped_metadata_key=metadata_key.encrypted)

    async def _move_in_chunks(self, key: bytes, version: str, source: PathKey, target: PathKey) -> Sighting:
        """Only `storjfs serve` offers this."""
        call, bucket = self._satellite.call, self._names.bucket
        request = chunked.BeginRequest(
            bucket=bucket,
            encrypted_object_key=source.encrypted_path,
            new_bucket=bucket,
            new_encrypted_object_key=target.encrypted_path,
        )
        begun = await call(request, chunked.BeginResponse)
        operation, record = begun.operation_id, begun.object
        if records.version_of(record) != version:
            raise ObjectNotFound(_REPLACED)
        self._catalog.sighted(key, source, record)
        seen = self._catalog.sightings[key]
        rewrapper = _Rewrapper(source, target, record.encryption_parameters)
        listing = chunked.ListKeysRequest(operation_id=operation, limit=_KEYS_PER_CHUNK)
        staged = 0
        while staged < begun.segment_count:
            keys = rewrapper.segment_keys((await call(listing, chunked.ListKeysResponse)).segment_keys)
            if not keys:
                raise Unavailable("the satellite listed too few of the object's segments")
            await call(
                chunked.StageKeysRequest(operation_id=operation, new_segment_keys=keys),
                chunked.StageKeysResponse,
            )
            listing.after.CopyFrom(keys[-1].position)
            staged += len(keys)
        metadata_key = rewrapper.metadata_key(
            record.encrypted_metadata_encrypted_key, record.encrypted_metadata_nonce
        )
        finish = chunked.FinishRequest(
            operation_id=operation,
            new_encrypted_metadata_key=metadata_key.encrypted,
            new_encrypted_metadata_key_nonce=metadata_key.nonce,
        )
        await call(finish, chunked.FinishResponse)
        return seen._replace(wrapped_metadata_key=metadata_key.encrypted)

    async def _uncovered(self, source: PathKey, moved: ObjectInfo) -> bool:
        """Whether an earlier try at this move left an older version showing, and not a new object."""
        history = await self._catalog.history(source)
        if not history or records.is_delete_marker(history[0]):
            return False
        later = [item for item in history if records.created_ns(item) > moved.created_ns]
        return history[0] not in later and not any(map(records.is_delete_marker, later))

    async def _copy_for_move(
        self, key: bytes, version: str, new_key: bytes, replaces: str | None
    ) -> ObjectInfo:
        """A locked version cannot be moved. A copy may be locked and billed too, so a repeat makes none."""
        source, target = self._names.locate(key), self._names.locate(new_key)
        label = _move_label(source, version, target)
        with contextlib.suppress(ObjectNotFound):
            record = await self._catalog.get(target)
            if record.encrypted_metadata_nonce.endswith(label):
                copied = self._catalog.sighted(new_key, target, record)
                original = self._catalog.sighted(key, source, await self._current(source, version))
                if copied.metadata == original.metadata:
                    return copied
                replaces = copied.version
        return await self._copy(key, version, new_key, replaces, label)

    async def _still_holds(self, place: PathKey, version: str) -> bool:
        with contextlib.suppress(ObjectNotFound):
            await self._current(place, version)
            return True
        return False

    async def copy(self, key: bytes, version: str, new_key: bytes, replaces: str | None) -> ObjectInfo:
        async with self._exclusively(key):
            return await self._copy(key, version, new_key, replaces)

    async def _copy(
        self, key: bytes, version: str, new_key: bytes, replaces: str | None, label: bytes = b""
    ) -> ObjectInfo:
        source, target = self._names.locate(key), self._names.writable(new_key)
        begun = await self._begin_copy(key, version, source, target)
        rewrapper = _Rewrapper(source, target, begun.encryption_parameters)
        metadata_key = rewrapper.metadata_key(
            begun.encrypted_metadata_key, begun.encrypted_metadata_key_nonce
        )
        finish = pb.FinishCopyObjectRequest(
            stream_id=begun.stream_id,
            new_bucket=self._names.bucket,
            new_encrypted_object_key=target.encrypted_path,
            new_segment_keys=rewrapper.segment_keys(begun.segment_keys),
        )
        if not metadata_key.encrypted:  # the copy needs one, to be recognised after a lost reply
            sealed = records.seal_checked(target, ObjectMetadata(), _cipher(begun.encryption_parameters))
            finish.override_metadata, finish.new_encrypted_metadata = True, sealed.stream_meta
            metadata_key = sealed.key
        if label:
            cipher, content_key = _cipher(begun.encryption_parameters), target.content_key
            metadata_key = WrappedKey.wrap(
                metadata_key.unwrap(content_key, cipher), content_key, cipher, label
            )
        finish.new_encrypted_metadata_key = metadata_key.encrypted
        finish.new_encrypted_metadata_key_nonce = metadata_key.nonce

        async def recover() -> pb.FinishCopyObjectResponse | None:
            record = await self._catalog.written_with(target, metadata_key)
            return None if record is None else pb.FinishCopyObjectResponse(object=record)

        async def send(condition: list[str]) -> pb.FinishCopyObjectResponse:
            finish.if_none_match[:] = condition
            return await self._satellite.call(finish, pb.FinishCopyObjectResponse, recover=recover)

        finished = await creation.publish(self._catalog, target, replaces, send)
        return self._catalog.sighted(new_key, target, finished.object)

    async def _begin_copy(
        self, key: bytes, version: str, source: PathKey, target: PathKey
    ) -> pb.BeginCopyObjectResponse:
        request = pb.BeginCopyObjectRequest(
            bucket=self._names.bucket,
            encrypted_object_key=source.encrypted_path,
            new_bucket=self._names.bucket,
            new_encrypted_object_key=target.encrypted_path,
            object_version=self._catalog.known_past_version(key, version),
        )
        for _ in range(_TRIES):
            try:
                begun = await self._satellite.call(request, pb.BeginCopyObjectResponse)
                # The answer does not say which version it is about, so look afterwards.
                record = await self._current(source, version, request.object_version)
            except ObjectNotFound:
                request.object_version = await self._catalog.find_past_version(key, version)
                continue
            if record.encrypted_metadata_encrypted_key == begun.encrypted_metadata_key:
                return begun
        raise Unavailable(_RESTLESS)

    async def set_metadata(self, key: bytes, version: str, pairs: Metadata) -> ObjectInfo:
        place = self._names.writable(key)
        async with self._exclusively(key):
            record = await self._current(place, version)
            metadata, _ = records.open_metadata(place, record, record.encrypted_checksum)
            metadata = dataclasses.replace(metadata, pairs=records.stored_pairs(pairs))
            sealed = records.seal_checked(place, metadata, _cipher(record.encryption_parameters))
            request = pb.UpdateObjectMetadataRequest(
                bucket=self._names.bucket,
                encrypted_object_key=place.encrypted_path,
                stream_id=record.stream_id,
                set_encrypted_etag=True,
                includes=pb.ObjectMetadataIncludes(custom=True, etag=True, checksum=True),
                checksum_algorithm=record.checksum_algorithm,
                is_checksum_composite=record.is_checksum_composite,
                encrypted_checksum=sealed.checksum,
                **records.metadata_fields(sealed),
            )
            await self._satellite.call(request, pb.UpdateObjectMetadataResponse)
        info = dataclasses.replace(self._catalog.sighted(key, place, record), metadata=dict(pairs))
        seen = self._catalog.sightings[key]
        self._catalog.sightings[key] = seen._replace(info=info, wrapped_metadata_key=sealed.key.encrypted)
        return info

    async def _current(
        self, place: PathKey, version: str, object_version: bytes = b"", *, expected: bool = False
    ) -> pb.Object:
        record = await self._catalog.get(place, object_version, expected=expected)
        if records.version_of(record) != version:
            raise ObjectNotFound(_REPLACED)
        return record

    @contextlib.asynccontextmanager
    async def _exclusively(self, key: bytes) -> AsyncIterator[None]:
        """A metadata update in the middle of a move or copy would leave new metadata with the old key."""
        lock = self._locks.setdefault(key, trio.Lock())
        async with lock:
            yield


def _move_label(source: PathKey, version: str, target: PathKey) -> bytes:
    """Marks a copy that stands for this move. It goes into the nonce of the copy's metadata key."""
    message = b"storjfs:moved-from:%s:%s" % (version.encode(), source.encrypted_path)
    return derive(target.key, message)[: NONCE_SIZE // 2]


def _cipher(encryption: EncryptionParameters) -> Cipher:
    try:
        return Cipher.from_wire(encryption.cipher_suite)
    except CryptoError as error:
        raise Unreadable(records.UNDECRYPTABLE) from error
