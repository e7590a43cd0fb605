"""A `Remote` in memory, whose calls can be slow, fail, or take effect and lose their reply."""

import functools
import itertools
import random
import time
from dataclasses import replace

import trio

from storjfs.remote.base import ObjectInfo, Page, PendingUpload, Traffic, Traits
from storjfs.remote.errors import (
    DestinationChanged,
    KeyTooLong,
    MetadataTooLarge,
    ObjectNotFound,
    Unavailable,
    UploadNotFound,
)
from tests.support.bookkeeping import without_bookkeeping


def call(method):
    @functools.wraps(method)
    async def wrapped(self, *args, **kwargs):
        name = method.__name__
        self.traffic.requests += 1
        self.traffic.by_call[name] = self.traffic.by_call.get(name, 0) + 1
        changes = name not in ("list_page", "stat", "read", "read_segment", "pending_uploads")
        await self.weather(name, changes)
        result = method(self, *args, **kwargs)
        self.after_change()
        await self.weather(name, changes)
        return result

    return wrapped


def drain(source):
    data = bytearray(source.size)
    source.read_into(0, memoryview(data))
    return bytes(data)


class MemoryRemote:
    def __init__(self, segment_size=1 << 16, page_size=1000, seed=0):
        self.traits = Traits("memory", segment_size, 160_000, 10_000, enforces_replaces=False)
        self.traffic = Traffic()
        self.objects = {}  # key: (info, data)
        self.uploads = {}  # id: (key, metadata, segments)
        self.page_size = page_size
        self.failure_rate = 0  # of calls that change something: half before, half after they did
        self.jitter = 0
        self.refusals = {}  # call: exception
        self.after_change = lambda: None
        self._random = random.Random(seed)
        self._numbers = itertools.count(1)

    async def weather(self, name, changes):
        await trio.sleep(self._random.random() * self.jitter)
        if name in self.refusals:
            raise self.refusals[name]
        if changes and self._random.random() < self.failure_rate / 2:
            raise Unavailable("no reply")

    def contents(self):
        return {key: self.objects[key][1] for key in without_bookkeeping(self.infos())}

    def infos(self):
        return {key: info for key, (info, _) in self.objects.items()}

    def store(self, key, data, metadata=None):
        """As another client would."""
        info = ObjectInfo(key, len(data), str(next(self._numbers)), time.time_ns(), dict(metadata or {}))
        self.objects[key] = (info, data)
        return info

    def wrapping_key(self):
        return bytes(32)

    def check_write(self, key, metadata):
        if len(key) + 30 * key.count(b"/") > 3900:
            raise KeyTooLong("the key is too long")
        if sum(len(k) + len(v) + 6 for k, v in metadata.items()) > 2000:
            raise MetadataTooLarge("the metadata is too large")

    def check_delete(self, key):
        pass

    def _version(self, key, version):
        if key not in self.objects or self.objects[key][0].version != version:
            raise ObjectNotFound("no such object")
        return self.objects[key]

    def _publish(self, key, data, metadata, replaces):
        if replaces is None and key in self.objects:
            raise DestinationChanged("the object exists")
        return self.store(key, data, metadata)

    def _segments(self, key, upload_id):
        if upload_id not in self.uploads or self.uploads[upload_id][0] != key:
            raise UploadNotFound("no such upload")
        return self.uploads[upload_id][2]

    @call
    def list_page(self, prefix, *, recursive=False, cursor=None, limit=1000):
        def item(key):
            cut = 0 if recursive else key.find(b"/", len(prefix)) + 1
            return (key[:cut], True) if cut else (key, False)

        items = sorted({item(key) for key in self.objects if key.startswith(prefix)})
        items = [(key, is_folder) for key, is_folder in items if cursor is None or key > cursor]
        page = items[: min(limit, self.page_size)]
        return Page(
            [self.objects[key][0] for key, is_folder in page if not is_folder],
            [key for key, is_folder in page if is_folder],
            page[-1][0] if len(page) < len(items) else None,
        )

    @call
    def stat(self, key):
        if key not in self.objects:
            raise ObjectNotFound("no such object")
        return self.objects[key][0]

    @call
    def read(self, key, version, offset, length):
        data = self._version(key, version)[1]
        assert 0 <= offset < offset + length <= len(data)
        self.traffic.bytes_fetched += length
        return data[offset : offset + length]

    @call
    def put(self, key, source, metadata, replaces):
        assert source.size <= self.traits.segment_size
        self.traffic.bytes_sent += source.size
        return self._publish(key, drain(source), metadata, replaces)

    @call
    def begin_upload(self, key, metadata):
        while (upload_id := f"upload {next(self._numbers)}") in self.uploads:
            pass
        self.uploads[upload_id] = (key, metadata, {})
        return upload_id

    @call
    def put_segment(self, key, upload_id, index, source):
        self._segments(key, upload_id)[index] = drain(source)
        self.traffic.bytes_sent += source.size

    @call
    def read_segment(self, key, upload_id, index, offset, length):
        data = self._segments(key, upload_id)[index]
        assert 0 <= offset < offset + length <= len(data)
        return data[offset : offset + length]

    @call
    def commit_upload(self, key, upload_id, metadata, replaces):
        segments = self._segments(key, upload_id)
        parts = [segments[index] for index in range(len(segments))]
        assert all(len(part) == self.traits.segment_size for part in parts[:-1])
        info = self._publish(key, b"".join(parts), metadata, replaces)
        del self.uploads[upload_id]
        return info

    @call
    def abort_upload(self, key, upload_id):
        self.uploads.pop(upload_id, None)

    @call
    def pending_uploads(self, key):
        return [PendingUpload(i, metadata) for i, (k, metadata, _) in self.uploads.items() if k == key]

    @call
    def move(self, key, version, new_key, replaces):
        if new_key in self.objects and self.objects[new_key][0].version == version:
            return self.objects[new_key][0]
        info, data = self._version(key, version)
        del self.objects[key]
        self.objects[new_key] = (replace(info, key=new_key), data)
        return self.objects[new_key][0]

    @call
    def copy(self, key, version, new_key, replaces):
        info, data = self._version(key, version)
        return self._publish(new_key, data, info.metadata, replaces)

    @call
    def delete_many(self, objects):
        for key, _ in objects:
            self.objects.pop(key, None)
        return [None] * len(objects)

    @call
    def set_metadata(self, key, version, metadata):
        info, data = self._version(key, version)
        self.objects[key] = (replace(info, metadata=dict(metadata)), data)
        return self.objects[key][0]
