"""What the S3 gateway and `uplink` can do to a bucket and storjfs cannot. Works on any satellite."""

import os
import time

import trio

from storjfs.crypto.ciphers import Cipher, WrappedKey
from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.metadata import ObjectMetadata, seal
from storjfs.remote.base import EXPIRES_KEY, BytesSource
from storjfs.remote.storj import records
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.signed import time_ns
from tests.server.client import Client
from tests.support.outside import StorjPlace

SHA256 = 5
_CHECKSUM_NONCE = b"\2".ljust(24, b"\0")


class GatewayPlace(StorjPlace):
    def __init__(self, grant, network=None, bucket=None):
        super().__init__(grant, network, bucket)
        self._keys = Grant.parse(grant).keys
        self._client = Client.connect(grant, self.bucket.encode())

    def rpc(self, name, key=None, /, **fields):
        if key is not None:
            fields["key"] = self._locate(key).encrypted_path
        for _ in range(100):
            try:
                return self._client.call(name, **fields)
            except RpcError as error:
                if (error.code, error.text) != (Code.RESOURCE_EXHAUSTED, "Too Many Requests"):
                    raise
                time.sleep(0.2)
        raise AssertionError("the rate limit never let the call through")

    def _locate(self, key):
        return self._keys.encrypt(self.bucket.encode(), os.fsencode(key))

    def narrowed(self, **permission):
        grant = Grant.parse(self.grant).restrict(Permission(**permission), []).serialize()
        return GatewayPlace(grant, self.network, self.bucket)

    def record(self, key):
        return self.rpc("GetObject", key).object

    def expiry(self, key):
        return time_ns(self.record(key), "expires_at")

    def put_expiring(self, key, data, seconds):
        """Gives the time at which it expires."""
        when = (time.time_ns() + int(seconds * 1e9)) // 1000 * 1000
        self.put(key, data, {EXPIRES_KEY: str(when)})
        return when

    def put_expired(self, key):
        """Leaves an object that has expired, but is not swept yet."""

        async def put(remote):
            seconds = 0.3
            while True:
                when = str(time.time_ns() + int(seconds * 1e9))
                stored = await remote.put(
                    os.fsencode(key), BytesSource(b"expired"), {EXPIRES_KEY: when}, "any"
                )
                await trio.sleep(seconds)
                page = await remote.list_page(b"", recursive=True)
                if not any(info.version == stored.version for info in page.objects):
                    return
                await remote.delete_many([(stored.key, stored.version)])
                seconds *= 4  # the time had passed before the request arrived

        self.call(put)

    def pending(self, key):
        return self.rpc("ListPendingObjectStreams", key).items

    def stored_segments(self, key):
        """How many the key's pending uploads have."""
        streams = [upload.stream_id for upload in self.pending(key)]
        return sum(len(self.rpc("ListSegments", stream_id=each).items) for each in streams)

    def abort_uploads(self, key):
        """As `uplink rm --pending` does. Gives when the last of them was begun."""
        uploads = self.pending(key)
        for upload in uploads:
            self.rpc("BeginDeleteObject", key, status=pb.Object.UPLOADING, stream_id=upload.stream_id)
        return max(map(records.created_ns, uploads))

    def retain_by_default(self, days=1):
        configuration = {"enabled": True, "default_retention": {"mode": 1, "days": days}}
        self.rpc("SetBucketObjectLockConfiguration", configuration=configuration)

    def hold(self, key):
        self.rpc("SetObjectLegalHold", key, enabled=True)

    def set_checksum(self, key, value, etag):
        place = self._locate(key)
        sealed = seal(ObjectMetadata({"content-type": "text/plain"}, etag), place.content_key)
        self.rpc(
            "UpdateObjectMetadata",
            key,
            stream_id=self.record(key).stream_id,
            includes={"custom": True, "etag": True, "checksum": True},
            checksum_algorithm=SHA256,
            is_checksum_composite=True,
            encrypted_checksum=Cipher.AES_GCM.encrypt(
                sealed.key.unwrap(place.content_key), _CHECKSUM_NONCE, value
            ),
            **records.metadata_fields(sealed),
        )

    def checksum(self, key):
        """Its algorithm, whether it is composite, its value, and the ETag."""
        record, place = self.record(key), self._locate(key)
        wrapped = WrappedKey(record.encrypted_metadata_encrypted_key, record.encrypted_metadata_nonce)
        value = Cipher.AES_GCM.decrypt(
            wrapped.unwrap(place.content_key), _CHECKSUM_NONCE, record.encrypted_checksum
        )
        etag = records.open_metadata(place, record)[0].etag
        return record.checksum_algorithm, record.is_checksum_composite, value, etag

    def history(self):
        """Each key's versions, newest first: a size, or None for a delete marker."""
        found = {}
        for version in self.call(lambda remote: remote.versions(b"")).versions:
            size = None if version.is_delete_marker else version.info.size
            found.setdefault(os.fsdecode(version.info.key), []).append(size)
        return found
