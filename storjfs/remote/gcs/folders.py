"""The folders of a hierarchical bucket, which exist apart from objects.

Each shows as an empty object at its own name, as in a flat bucket. Where no such object is stored, a stand-in
is listed. Deleting or moving either kind removes the folder, as soon as nothing else is in it.
"""

import math
import re
from collections.abc import Iterable
from typing import Any

import trio
from cachetools import LRUCache, TTLCache

from storjfs.remote.errors import DestinationChanged, ObjectNotFound, Rejected, RemoteError, Unavailable
from storjfs.remote.gcs.bucket import CHANGED, GONE, MAX_LISTED, MAX_TOKEN_LENGTH, Bucket, escape
from storjfs.remote.gcs.records import Stamp, Stored, text, time_ns, understood
from storjfs.remote.gcs.session import Backoff
from storjfs.remote.tasks import each

STAND_IN = Stamp(0, 0, 0)  # as a precondition, generation 0 says that no object is there
ASK_AGAIN_SECONDS = 300  # whether the bucket is hierarchical, if the server would not say
PARALLEL_DELETES = 8

_DOOMED_SECONDS = 3600  # since anything last left the folder
_OURS = re.compile(r"(^|/)\.storjfs-")  # hidden folders, which nobody makes or removes by name


class Folders:
    def __init__(self, bucket: Bucket, root: str) -> None:
        self.exist = False  # as far as is known
        self.bucket = bucket
        self.root = root  # the mounted prefix, which stays
        self._known_until = -math.inf
        self._doomed: TTLCache[str, bool] = TTLCache(MAX_LISTED, _DOOMED_SECONDS)
        self._seen: LRUCache[str, bool] = LRUCache(MAX_LISTED)

    async def find_out(self) -> bool:
        """Whether the bucket is hierarchical. That needs no more rights than listing the prefix."""
        if trio.current_time() >= self._known_until:
            reply = await self.bucket.call("layout", "GET", "/storageLayout", {"prefix": self.root or None})
            with understood():
                self.exist = reply.ok and bool(
                    (reply.json().get("hierarchicalNamespace") or {}).get("enabled")
                )
            self._known_until = math.inf if reply.ok else trio.current_time() + ASK_AGAIN_SECONDS
        return self.exist

    def _has_stand_in(self, name: str) -> bool:
        return name != self.root and name not in self._doomed and not _OURS.search(name[len(self.root) :])

    async def stand_in(self, name: str) -> Stored | None:
        if not (name.endswith("/") and self._has_stand_in(name) and await self.find_out()):
            return None
        reply = await self.bucket.call("get_folder", "GET", _path(name), {})
        if reply.status == 404:
            self._seen.pop(name, None)
            return None
        self.note_listed([name])
        return _stand_in(reply.json())

    async def stand_ins(self, prefix: str, after: str, before: str | None) -> list[Stored]:
        """For the folder and all below it, between two names."""
        found: list[Stored] = []
        token = None
        for _ in range(MAX_LISTED):
            query = {"prefix": prefix, "startOffset": after or None, "endOffset": before, "pageToken": token}
            page = (await self.bucket.call("list_folders", "GET", "/folders", query)).json()
            with understood():
                found += map(_stand_in, page.get("items") or ())
                token = text(page.get("nextPageToken") or "")[:MAX_TOKEN_LENGTH]
            if not token:
                inside = (s for s in found if s.name.startswith(prefix) and s.name > after)
                return [stored for stored in inside if self._has_stand_in(stored.name)]
            if len(found) > MAX_LISTED:
                break
        raise Rejected(f"more than {MAX_LISTED} folders in a row hold no object")

    def keep(self, name: str) -> None:
        """After an object is stored, which may be a folder's marker."""
        self._doomed.pop(name, None)
        self.note_listed([name])

    def note_listed(self, names: Iterable[str]) -> None:
        if self.exist:
            self._seen.update((name, True) for name in names if name.endswith("/"))

    def expect(self, name: str) -> None:
        """Before an object is stored. The folders that it makes go with it, unless they get markers."""
        while self.exist and len(name := _parent(name)) > len(self.root) and name not in self._seen:
            self._doomed[name] = True

    async def make(self, name: str) -> None:
        reply = await self.bucket.call(
            "make_folder", "POST", "/folders", {"recursive": "true"}, {"name": name}
        )
        if not reply.ok and reply.status != 409:
            raise reply.error()

    async def tidy_after(self, gone: Iterable[str]) -> dict[str, RemoteError]:
        """Remove the folders that only waited for these objects to go. Returns the failures."""
        failures: dict[str, RemoteError] = {}
        if not self.exist:
            return failures
        todo = set()
        for name in gone:
            if name.endswith("/"):
                self._doomed[name] = True
            todo.add(name[: name.rfind("/") + 1])

        async def remove(name: str) -> None:
            try:
                if await self._remove_if_empty(name):
                    todo.add(_parent(name))
            except RemoteError as error:
                failures[name] = error

        while todo := {name for name in todo if len(name) > len(self.root) and not self._has_stand_in(name)}:
            depth = max(name.count("/") for name in todo)
            deepest = sorted(name for name in todo if name.count("/") == depth)
            todo.difference_update(deepest)
            await each(remove, deepest, PARALLEL_DELETES)
        return failures

    async def _remove_if_empty(self, name: str) -> bool:
        reply = await self.bucket.call("delete_folder", "DELETE", _path(name), {})
        if reply.ok or reply.status == 404:
            self._doomed.pop(name, None)
            self._seen.pop(name, None)
            return True
        if reply.status not in (409, 412):
            raise reply.error()
        if name in self._doomed:
            self._doomed[name] = True
        return False

    async def rename(self, name: str, new_name: str) -> None:
        self.expect(new_name)
        if parent := _parent(new_name):
            await self.make(parent)
        reply = await self.bucket.call(
            "rename_folder", "POST", f"{_path(name)}/renameTo{_path(new_name)}", {}
        )
        if not reply.ok and reply.repeated:
            raise Unavailable("the reply to a folder's rename was lost")
        if reply.status in (404, 409):
            raise ObjectNotFound(GONE) if reply.status == 404 else DestinationChanged(CHANGED)
        await self._wait_for(reply.json())
        for gone in [seen for seen in self._seen if seen.startswith(name)]:
            del self._seen[gone]
        self.keep(new_name)
        await self.tidy_after([name.removesuffix("/")])

    async def _wait_for(self, operation: Any) -> None:
        backoff = Backoff(self.bucket.session.timeout)
        while True:
            with understood():
                if operation.get("error"):
                    raise Rejected("Google Cloud Storage could not rename the folder")
                if operation.get("done"):
                    return
                path = f"/operations/{escape(text(operation['name']).rpartition('/')[2][:MAX_TOKEN_LENGTH])}"
            if not await backoff.pause():
                raise Unavailable("a folder's rename takes longer than the timeout")
            try:
                operation = (await self.bucket.call("get_operation", "GET", path, {})).json()
            except RemoteError as error:  # the rename goes on all the same
                raise Unavailable(str(error)) from None


def _path(name: str) -> str:
    return f"/folders/{escape(name)}"


def _parent(name: str) -> str:
    return name[: name.rfind("/", 0, -1) + 1]


def _stand_in(folder: Any) -> Stored:
    with understood():
        return Stored(text(folder["name"]), STAND_IN, 0, b"", time_ns(folder["createTime"]), None, "", {})
