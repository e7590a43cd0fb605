"""The rules of Google's JSON API, as documented, over objects in memory. No HTTP."""

import base64
import hashlib
import itertools
import json
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import google_crc32c

HEADERS = ("contentType", "contentEncoding", "cacheControl", "contentDisposition", "contentLanguage")


class Refusal(Exception):
    def __init__(self, status, message="refused", reason="invalid"):
        self.status = status
        self.body = {"error": {"code": status, "message": message, "errors": [{"reason": reason}]}}


def require(condition, status, message="refused"):
    if not condition:
        raise Refusal(status, message)


def _b64(raw):
    return base64.b64encode(raw).decode()


def timestamp(milliseconds):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass
class Object:
    name: str
    data: bytes
    metadata: dict
    generation: int  # also when it was made, in milliseconds
    crc32c: str
    composite: bool = False
    storage_class: str = "STANDARD"
    headers: dict = field(default_factory=dict)
    metageneration: int = 1
    deleted: int | None = None

    def resource(self):
        optional = {
            "metadata": self.metadata,
            "md5Hash": not self.composite and _b64(hashlib.md5(self.data).digest()),
            "timeDeleted": self.deleted and timestamp(self.deleted),
        }
        return {
            "name": self.name,
            "size": str(len(self.data)),
            "generation": str(self.generation),
            "metageneration": str(self.metageneration),
            "crc32c": self.crc32c,
            "storageClass": self.storage_class,
            "timeCreated": timestamp(self.generation),
            **self.headers,
            **{key: value for key, value in optional.items() if value},
        }


@dataclass
class Bucket:
    versioned: bool = False
    live: dict = field(default_factory=dict)
    noncurrent: dict = field(default_factory=dict)  # by name and generation
    counts: Counter = field(default_factory=Counter)
    has_move: bool = True
    payer: str | None = None  # if set, requesters pay, and must name this project
    allowed_prefix: str = ""  # outside it the account has no rights
    page_size: int = 1000
    rewrite_step: int = 400_000  # bytes that one call copies

    def __post_init__(self):
        self._clock = 0

    def _tick(self):
        self._clock = max(self._clock + 1, time.time_ns() // 10**6)
        return self._clock

    def names(self):
        return sorted({*self.live, *(name for name, _ in self.noncurrent)})

    def find(self, name, generation=None):
        found = self.live.get(name)
        if generation is not None and not (found and found.generation == int(generation)):
            found = self.noncurrent.get((name, int(generation)))
        require(found, 404, f"No such object: bucket/{name}")
        return found

    def _check(self, name, query, *, needed=True):
        """Google lets a write go without a precondition. Ours may not, since it would be unsafe to repeat."""
        found = self.live.get(name)
        require("ifGenerationMatch" in query or not needed, 400, "a write without a precondition")
        for key, actual in (
            ("ifGenerationMatch", found.generation if found else 0),
            ("ifMetagenerationMatch", found.metageneration if found else 0),
        ):
            require(int(query.get(key, actual)) == actual, 412)

    def _retire(self, name, now):
        if (old := self.live.pop(name, None)) and self.versioned:
            old.deleted = now
            self.noncurrent[name, old.generation] = old

    def store(self, name, data, resource=None, *, encoding=None, **details):
        resource = {"contentEncoding": encoding, **(resource or {})}
        metadata, crc = dict(resource.get("metadata") or {}), _b64(google_crc32c.value(data).to_bytes(4))
        require(0 < len(name.encode()) <= 1024 and not {"\r", "\n"} & set(name), 400, "a bad name")
        _check_size(metadata)
        require(resource.get("crc32c", crc) == crc, 400, "Provided CRC32C does not match")
        self._retire(name, now := self._tick())
        self.live[name] = Object(name, data, metadata, now, crc, headers=_headers(resource), **details)
        if ".storjfs-parts/" not in name:
            self.counts["commits"] += 1
        return self.live[name]

    def insert(self, query, resource, data):
        self._check(resource["name"], query)
        require("crc32c" in resource, 400, "an upload without a checksum")
        stored = self.store(resource["name"], data, resource)
        if not stored.name.endswith("-upload"):
            self.counts["segments"] += 1
        return stored.resource()

    def compose(self, name, query, body):
        require(1 <= len(body["sourceObjects"]) <= 32, 400, "too many sources")
        sources = [self.find(source["name"], source["generation"]) for source in body["sourceObjects"]]
        require(len({source.storage_class for source in sources}) == 1, 400, "mixed storage classes")
        self._check(name, query)
        stored = self.store(name, b"".join(s.data for s in sources), body["destination"], composite=True)
        for source in sources if body.get("deleteSourceObjects") else ():
            self._erase(source)
            self.counts["consumed"] += 1
        return stored.resource()

    def rewrite(self, name, into, new_name, query, body):
        source = self.find(name, query.get("sourceGeneration"))
        into._check(new_name, query)
        token = query.pop("rewriteToken", None)
        request = hashlib.md5(repr((name, new_name, query, body)).encode()).hexdigest()
        signed, _, done = (token or f"{request}/0").partition("/")
        require(signed == request, 400, "the parameters have changed")
        done = min(int(done) + self.rewrite_step, len(source.data))
        state = {"totalBytesRewritten": str(done), "done": done == len(source.data)}
        if not state["done"]:
            return state | {"rewriteToken": f"{request}/{done}"}
        resource = body or source.resource()
        stored = into.store(new_name, source.data, resource, composite=source.composite)
        return state | {"resource": stored.resource()}

    def move(self, name, new_name, query):
        require(self.has_move and name != new_name, 400, "cannot move")
        source = self.find(name)
        require(int(query["ifSourceGenerationMatch"]) == source.generation, 412)
        self._check(new_name, query)
        stored = self.store(new_name, source.data, source.resource(), composite=source.composite)
        self._erase(source)  # only the object that a move replaces is documented to become noncurrent
        return stored.resource()

    def patch(self, name, query, body):
        found = self.find(name)
        self._check(name, query)
        merged = {
            key: value for key, value in (found.metadata | body["metadata"]).items() if value is not None
        }
        _check_size(merged)
        found.metadata, found.metageneration = merged, found.metageneration + 1
        found.headers = _headers(found.headers | body)
        return found.resource()

    def _erase(self, found):
        if self.live.get(found.name) is found:
            del self.live[found.name]
        self.noncurrent.pop((found.name, found.generation), None)

    def delete(self, name, query):
        found = self.find(name, query.get("generation"))
        self._check(name, query, needed="generation" not in query)
        if "generation" in query:
            self._erase(found)
        else:
            self._retire(name, self._tick())

    def _more_prefixes(self, query):
        return ()

    def list(self, query):
        """Every page but the first comes after an empty one."""
        prefix, start = query.get("prefix", ""), query.get("startOffset", "")
        empty, *after = json.loads(query.get("pageToken", '[false, "", 0]'))
        if empty:
            return {"nextPageToken": json.dumps([False, *after])}
        entries = {}
        for found in itertools.chain(
            self.live.values(), self.noncurrent.values() if "versions" in query else ()
        ):
            if found.name.startswith(prefix) and found.name >= start:
                cut = found.name.find("/", len(prefix)) + 1 if "delimiter" in query else 0
                entries[(found.name[:cut], 0) if cut else (found.name, found.generation)] = found
        entries |= {(name, 0): None for name in self._more_prefixes(query)}
        rest = sorted(key for key in entries if key > tuple(after))
        page = rest[: min(int(query.get("maxResults", 1000)), self.page_size)]
        listed = {
            "items": [entries[key].resource() for key in page if key[1]],
            "prefixes": [name for name, generation in page if not generation],
            "nextPageToken": len(page) < len(rest) and json.dumps([True, *page[-1]]),
        }
        return {key: value for key, value in listed.items() if value}


def _headers(resource):
    return {name: resource[name] for name in HEADERS if resource.get(name)}


def _check_size(metadata):
    require(
        sum(len((key + value).encode()) for key, value in metadata.items()) <= 8192, 400, "large metadata"
    )
