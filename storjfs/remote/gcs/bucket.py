"""The JSON API's calls on one bucket, in its own terms: names, generations and stored metadata."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote, urlencode

from storjfs.remote.base import Metadata, Source
from storjfs.remote.errors import (
    BucketNotFound,
    DestinationChanged,
    ObjectNotFound,
    Rejected,
    RemoteError,
    Unavailable,
    Unreadable,
)
from storjfs.remote.gcs import batch, checksums, headers
from storjfs.remote.gcs.content import Download, UploadBody, checksum
from storjfs.remote.gcs.metadata import bound_to
from storjfs.remote.gcs.options import MAX_BATCH_CALLS, MAX_PAGE_ITEMS
from storjfs.remote.gcs.records import FIELDS, Stored, text, understood
from storjfs.remote.gcs.replies import Reply
from storjfs.remote.gcs.session import Backoff, Call, Session
from storjfs.remote.tasks import each

PARALLEL_BATCHES = 4
MAX_TOKEN_LENGTH = 8192
MAX_LISTED = 200_000  # objects that are gathered in memory: an upload's parts, or a key's versions

Query = Mapping[str, str | int | None]

CHANGED = "the object was changed by another client"
GONE = "the object was deleted or replaced"


class CannotMove(Rejected):
    """This bucket or emulator has no `moveTo`."""


@dataclass(frozen=True, slots=True)
class Listed:
    objects: list[Stored]
    prefixes: list[str]
    token: str | None


class Bucket:
    """A failed precondition raises `DestinationChanged`, and a missing object `ObjectNotFound`.

    Either can be the echo of our own earlier attempt, whose reply was lost: callers look before they tell.
    """

    def __init__(self, session: Session, name: str) -> None:
        self.session = session
        self.name = name
        self._path = f"/storage/v1/b/{escape(name)}"

    def _object(self, name: str) -> str:
        return f"{self._path}/o/{escape(name)}"

    def _target(self, path: str, query: Query) -> str:
        billed = {**query, "userProject": self.session.billing_project}
        given = {key: value for key, value in billed.items() if value is not None}
        return f"{path}?{urlencode(given, quote_via=quote)}" if given else path

    async def call(self, call: str, method: str, path: str, query: Query, body: object = None) -> Reply:
        """For what the bucket has besides objects. `path` is relative to the bucket."""
        return await self._send(call, method, self._path + path, query, body)

    async def _send(
        self, call: str, method: str, path: str, query: Query, body: object = None, *, slow: bool = False
    ) -> Reply:
        content = b"" if body is None else json.dumps(body).encode()
        kind = {"Content-Type": "application/json"} if content else {}
        return await self.session.send(
            Call(call, method, self._target(path, query), content, kind, slow=slow)
        )

    def _require_bucket(self, reply: Reply) -> Reply:
        if reply.status == 404:
            raise BucketNotFound(f"the bucket gs://{self.name} does not exist")
        return reply

    async def keeps_versions(self) -> bool:
        found = self._require_bucket(await self._send("get_bucket", "GET", self._path, {})).json()
        with understood():
            return bool((found.get("versioning") or {}).get("enabled"))

    async def page(self, prefix: str, token: str | None, limit: int, **more: str | None) -> Listed:
        query = {
            "prefix": prefix,
            "pageToken": token,
            "maxResults": min(limit, MAX_PAGE_ITEMS),
            "fields": f"items({FIELDS}),prefixes,nextPageToken",
            **more,
        }
        found = self._require_bucket(await self._send("list", "GET", f"{self._path}/o", query)).json()
        with understood():
            listed = Listed(
                [Stored.parse(item) for item in found.get("items") or ()],
                [text(name) for name in found.get("prefixes") or ()],
                text(found.get("nextPageToken") or "") or None,
            )
            names = [*listed.prefixes, *(stored.name for stored in listed.objects)]
            if not all(name.startswith(prefix) for name in names):
                raise ValueError("a name outside the prefix")
            if listed.token and (listed.token == token or len(listed.token) > MAX_TOKEN_LENGTH):
                raise ValueError("a token that leads nowhere")
        return listed

    async def everything(self, prefix: str, **more: str) -> list[Stored]:
        objects: list[Stored] = []
        token = None
        while len(objects) <= MAX_LISTED:
            listed = await self.page(prefix, token, MAX_PAGE_ITEMS, **more)
            objects += listed.objects
            if (token := listed.token) is None:
                return objects
        raise Rejected(f"an upload has more than {MAX_LISTED} temporary objects")

    async def get(self, name: str, generation: int | None = None) -> Stored | None:
        reply = await self._send("get", "GET", self._object(name), {"generation": generation})
        return None if reply.status == 404 else Stored.parse(reply.json())

    async def read(self, name: str, generation: int | None, offset: int, length: int) -> Download:
        download = Download(self.session, offset, length)
        target = self._target("/download" + self._object(name), {"alt": "media", "generation": generation})
        reply = await self.session.send(
            Call("read", "GET", target, headers=download.headers, lane="down", receive=download.receive)
        )
        if not reply.ok:
            raise _refusal(reply)
        return download

    async def insert(self, name: str, source: Source, metadata: Metadata, generation: int) -> Stored:
        """Recognises its own earlier attempt."""
        crc = await checksum(source)
        metadata = bound_to(metadata, crc)
        body = UploadBody(self.session, {"name": name, **describe(name, metadata, crc)}, source)
        query: Query = {"uploadType": "multipart", "ifGenerationMatch": generation}
        target = self._target(f"/upload{self._path}/o", query)
        reply = await self.session.send(Call("insert", "POST", target, body, body.headers, lane="up"))
        if reply.status == 412 and reply.repeated and (found := await self.get(name)):
            same = (found.stamp.size, found.stamp.crc) == (source.size, crc) and found.says(metadata)
            if same and found.stamp.generation != generation:
                return found
        return verified(_stored(self._require_bucket(reply)), source.size, crc)

    async def compose(
        self, name: str, sources: Sequence[Stored], metadata: Metadata, generation: int, *, consume: bool
    ) -> Stored:
        """`consume` deletes the sources with no soft delete and no early-deletion fee."""
        size, crc = total(sources)
        body = {
            "sourceObjects": [{"name": s.name, "generation": str(s.stamp.generation)} for s in sources],
            "destination": describe(name, metadata, crc),
            **({"deleteSourceObjects": True} if consume else {}),
        }
        path = f"{self._object(name)}/compose"
        reply = await self._send("compose", "POST", path, {"ifGenerationMatch": generation}, body, slow=True)
        composed = verified(_stored(reply), size, crc)
        self.session.traffic.bytes_copied += size
        return composed

    async def rewrite(
        self, source: Stored, into: "Bucket", name: str, generation: int, metadata: Metadata | None = None
    ) -> Stored:
        """Copy, in as many calls as the server asks for. With no `metadata`, the source's goes along."""
        path = f"{self._object(source.name)}/rewriteTo/b/{escape(into.name)}/o/{escape(name)}"
        query = {"sourceGeneration": source.stamp.generation, "ifGenerationMatch": generation}
        body = {} if metadata is None else describe(name, metadata, None)
        token, copied = None, 0
        stall = Backoff(self.session.timeout)
        while True:
            reply = await self._send(
                "rewrite", "POST", path, {**query, "rewriteToken": token}, body, slow=True
            )
            if reply.status == 410:
                raise Unavailable("a copy on the server expired before it was finished")
            if not reply.ok:
                raise _refusal(reply)
            state = reply.json()
            with understood():
                reached = min(int(state.get("totalBytesRewritten", 0)), source.stamp.size)
                self.session.traffic.bytes_copied += max(reached - copied, 0)
                if state.get("done"):
                    return verified(Stored.parse(state["resource"]), source.stamp.size, source.stamp.crc)
                token = text(state["rewriteToken"])[:MAX_TOKEN_LENGTH]
            if reached > copied:
                copied, stall = reached, Backoff(self.session.timeout)
            elif not await stall.pause():
                raise Unavailable("a copy on the server makes no progress")

    async def move(self, name: str, source_generation: int, new_name: str, generation: int) -> Stored:
        path = f"{self._object(name)}/moveTo/o/{escape(new_name)}"
        query = {"ifSourceGenerationMatch": source_generation, "ifGenerationMatch": generation}
        reply = await self._send("move", "POST", path, query)
        if reply.status in (400, 405, 501):
            raise CannotMove(str(reply.error()))
        return _stored(reply)

    async def replace_metadata(self, stored: Stored, metadata: Metadata) -> Stored:
        """Headers are set, but none is removed."""
        path = self._object(stored.name)
        query = {"ifGenerationMatch": stored.stamp.generation, "ifMetagenerationMatch": stored.metageneration}
        custom = headers.without(metadata)
        body: dict[str, object] = {"metadata": {**dict.fromkeys(headers.without(stored.metadata)), **custom}}
        if headers.of(metadata) != headers.of(stored.metadata):
            body |= headers.to_fields(stored.name, metadata)
        patched = _stored(await self._send("patch", "PATCH", path, query, body))
        if headers.without(patched.metadata).keys() <= custom.keys():
            return patched
        # fake-gcs-server keeps a removed key, as "". Google does not, and there PUT would reset the ACL.
        query["ifMetagenerationMatch"] = patched.metageneration
        return _stored(await self._send("update", "PUT", path, query, describe(stored.name, metadata, None)))

    async def delete(self, objects: Sequence[tuple[str, int]], *, erase: bool) -> list[RemoteError | None]:
        """Delete (name, generation). Only `erase` takes it out of a versioned bucket's history."""
        condition = "generation" if erase else "ifGenerationMatch"
        targets = [self._target(self._object(name), {condition: generation}) for name, generation in objects]
        batches = [targets[at : at + MAX_BATCH_CALLS] for at in range(0, len(targets), MAX_BATCH_CALLS)]
        outage: RemoteError | None = None

        async def run(targets: list[str]) -> list[RemoteError | None]:
            nonlocal outage
            results: list[RemoteError | None] = [outage] * len(targets)
            todo, backoff = list(range(len(targets))), Backoff(self.session.timeout)
            while todo and not outage:
                try:
                    replies = await self._delete_once([targets[index] for index in todo])
                except RemoteError as error:
                    outage = error
                    break
                for index, reply in zip(todo, replies, strict=True):
                    results[index] = None if reply.ok or reply.status == 404 else _refusal(reply)
                todo = [index for index, reply in zip(todo, replies, strict=True) if reply.transient]
                if todo and not await backoff.pause():
                    return results
            return [outage if index in todo else result for index, result in enumerate(results)]

        return [result for results in await each(run, batches, PARALLEL_BATCHES) for result in results]

    async def _delete_once(self, targets: Sequence[str]) -> list[Reply]:
        if len(targets) == 1:
            return [await self.session.send(Call("delete", "DELETE", targets[0]))]
        kind, body = batch.encode_deletes(targets)
        reply = await self.session.send(
            Call("batch", "POST", "/batch/storage/v1", body, {"Content-Type": kind}, slow=True)
        )
        if not reply.ok:
            raise reply.error()
        with understood():
            return batch.decode(reply.content_type, reply.body, len(targets))


def describe(name: str, metadata: Metadata, crc: int | None) -> dict[str, object]:
    """Given a checksum, the server refuses content that does not match it."""
    check = {} if crc is None else {"crc32c": checksums.encode(crc)}
    return {**headers.to_fields(name, metadata), "metadata": headers.without(metadata), **check}


def total(sources: Sequence[Stored]) -> tuple[int, int | None]:
    """The size and checksum of objects joined."""
    crc: int | None = 0
    for _, size, part in (source.stamp for source in sources):
        crc = None if crc is None or part is None else checksums.joined(crc, part, size)
    return sum(source.stamp.size for source in sources), crc


def verified(stored: Stored, size: int, crc: int | None) -> Stored:
    if stored.stamp.size != size or (None not in (crc, stored.stamp.crc) and stored.stamp.crc != crc):
        raise Unreadable("what Google Cloud Storage stored does not match the CRC32C of what was sent")
    return stored


def _stored(reply: Reply) -> Stored:
    if not reply.ok:
        raise _refusal(reply)
    return Stored.parse(reply.json())


def _refusal(reply: Reply) -> RemoteError:
    if reply.status == 412:
        return DestinationChanged(CHANGED)
    return ObjectNotFound(GONE) if reply.status == 404 else reply.error()


def escape(name: str) -> str:
    return quote(name, safe="")
