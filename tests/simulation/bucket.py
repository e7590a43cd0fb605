"""A bucket with Storj's rules: no if-match, unconditional moves and deletes, and uploads that expire."""

import itertools
import time
import zlib
from dataclasses import dataclass, replace

from storjfs.remote.base import ObjectInfo, Page, PendingUpload
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, UploadNotFound
from tests.simulation.host import clock
from tests.simulation.ledger import EXPIRES


@dataclass(eq=False)
class Stored:
    info: ObjectInfo
    data: bytes
    arrived: float  # at this key
    request: object = None  # that brought it, if a mount's
    copy_of: str | None = None  # the version that a move of a locked object made it from


class Bucket:
    """Each call takes effect at once. `on_change` gets the key, what it held and what it holds."""

    def __init__(self, setup):
        self.segment_size = setup.segment_size
        self.page_size = setup.page_size
        self.versioned = bool(setup.versioned)
        self.locked = setup.versioned == 2
        self.checked_deletes = bool(setup.checked_deletes)
        self.objects = {}
        self.uploads = {}  # ID: (key, metadata, segments)
        self.on_change = lambda key, old, new: None
        self._hidden = {}  # key: older versions, with None for a delete marker
        self._numbers = itertools.count(1)

    def _set(self, key, new, *, keep=True):
        old = self.objects.pop(key, None)
        if self.versioned and keep:
            self._hidden.setdefault(key, []).append(old)
        if new:
            self.objects[key] = new
        if old or new:
            self.on_change(key, old, new)
        return new and new.info

    def _find(self, key, version=None):
        found = self.objects.get(key)
        if not found or version not in (None, found.info.version):
            raise ObjectNotFound("no such object")
        return found

    def _segments(self, key, upload_id):
        if upload_id not in self.uploads or self.uploads[upload_id][0] != key:
            raise UploadNotFound("no such upload")
        return self.uploads[upload_id][2]

    def list_page(self, prefix, recursive, cursor, limit):
        def item(key):
            cut = 0 if recursive else key.find(b"/", len(prefix)) + 1
            return key[:cut] if cut else key

        def rank(key):  # encrypted names have an order of their own
            return [(zlib.crc32(part), part) for part in key.split(b"/")]

        items = sorted({item(key) for key in self.objects if key.startswith(prefix)}, key=rank)
        items = [key for key in items if cursor is None or rank(key) > rank(cursor)]
        page = items[: min(limit, self.page_size)]
        return Page(
            [self.objects[key].info for key in page if key in self.objects],
            [key for key in page if key not in self.objects],
            page[-1] if len(page) < len(items) else None,
        )

    def stat(self, key):
        return self._find(key).info

    def read(self, key, version, offset, length):
        data = self._find(key, version).data
        assert 0 <= offset < offset + length <= len(data), "a read outside the object"
        return data[offset : offset + length]

    def put(self, key, data, metadata, replaces):
        if replaces is None and key in self.objects:
            raise DestinationChanged("the object exists")
        info = ObjectInfo(key, len(data), f"v{next(self._numbers)}", time.time_ns(), dict(metadata))
        return self._set(key, Stored(info, data, clock.current_time()))

    def begin_upload(self, key, metadata):
        upload_id = f"u{next(self._numbers)}"
        self.uploads[upload_id] = (key, dict(metadata), {})
        return upload_id

    def put_segment(self, key, upload_id, index, data):
        self._segments(key, upload_id)[index] = data

    def read_segment(self, key, upload_id, index, offset, length):
        return self._segments(key, upload_id)[index][offset : offset + length]

    def commit_upload(self, key, upload_id, metadata, replaces):
        segments = self._segments(key, upload_id)
        data = b"".join(segments[index] for index in sorted(segments))
        info = self.put(key, data, _with_expiry_of(self.uploads[upload_id][1], metadata), replaces)
        del self.uploads[upload_id]
        return replace(info, metadata=metadata)

    def abort_upload(self, key, upload_id):
        self.uploads.pop(upload_id, None)

    def pending_uploads(self, key):
        return [PendingUpload(i, metadata) for i, (k, metadata, _) in self.uploads.items() if k == key]

    def move(self, key, version, new_key, replaces):
        """Says also whether the old key needs a delete marker: a move takes only the latest version."""
        there = self.objects.get(new_key)
        if self.locked:
            if not (there and there.copy_of == version):
                self.copy(key, version, new_key, replaces)
                self.objects[new_key].copy_of = version
            showing = self.objects.get(key)
            return self.objects[new_key].info, bool(showing and showing.info.version == version)
        if there and there.info.version == version:
            showing = self.objects.get(key)
            return there.info, bool(key != new_key and showing and showing.arrived < there.arrived)
        found = self._find(key, version)
        info = self._set(new_key, Stored(replace(found.info, key=new_key), found.data, clock.current_time()))
        hidden = self._hidden.get(key)
        self._set(key, hidden.pop() if hidden else None, keep=False)
        return info, self.versioned

    def copy(self, key, version, new_key, replaces):
        found = self._find(key, version)
        return self.put(new_key, found.data, found.info.metadata, replaces)

    def delete(self, key, version=None):
        found = self.objects.get(key)
        if self.checked_deletes and found and version not in (None, found.info.version):
            raise DestinationChanged("the object was replaced")
        self._set(key, None)

    def set_metadata(self, key, version, metadata):
        found = self._find(key, version)
        found.info = replace(found.info, metadata=_with_expiry_of(found.info.metadata, metadata))
        return replace(found.info, metadata=metadata)


def _with_expiry_of(first, metadata):
    """An expiry is fixed when an upload begins. Later calls only echo what they were given."""
    return {key: value for key, value in metadata.items() if key != EXPIRES} | {
        key: value for key, value in first.items() if key == EXPIRES
    }
