"""Adding up all that a path takes in the bucket."""

from collections import Counter, defaultdict

from storjfs.daemon.control.protocol import Message
from storjfs.daemon.control.server import Reply
from storjfs.daemon.handlers.copying import is_folder
from storjfs.daemon.handlers.paths import BucketPaths, is_folder_marker, is_hidden, path_of
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted
from storjfs.remote.base import Version
from storjfs.remote.history.records import covers, folder_of
from storjfs.settings.location import Location

LEAST_BILLED_ON_STORJ = 50_000  # bytes, for each object
LARGEST_SHOWN = 10

_KINDS = {  # the field that counts each, and the one for its bytes
    "files": "bytes",
    "old_versions": "old_bytes",
    "other_objects": "other_bytes",
    "abandoned_uploads": "abandoned_bytes",
}


class _Tally:
    def __init__(self, least_billed: int) -> None:
        self._least_billed = least_billed
        self.totals = Counter(
            dict.fromkeys([*_KINDS, *_KINDS.values(), "delete_markers", "undecryptable", "billed_bytes"], 0)
        )
        self.folders: dict[bytes, Counter[str]] = defaultdict(Counter)

    def add(self, kind: str, top: bytes, key: bytes, size: int) -> None:
        self.totals.update({kind: 1, _KINDS[kind]: size, "billed_bytes": max(size, self._least_billed)})
        name, slash, _ = key[len(top) :].partition(b"/")
        if slash and not is_hidden(top + name + slash):
            self.folders[top + name + slash].update({kind: 1, _KINDS[kind]: size, "all": size})

    def add_version(self, top: bytes, version: Version) -> None:
        info = version.info
        if version.is_delete_marker:
            self.totals["delete_markers"] += 1
        elif is_hidden(info.key) or is_folder_marker(info):
            self.add("other_objects", top, info.key, info.size)
        else:
            self.add("files" if version.is_latest else "old_versions", top, info.key, info.size)

    def largest(self) -> list[Message]:
        ranked = sorted(self.folders.items(), key=lambda pair: (-pair[1]["all"], pair[0]))[:LARGEST_SHOWN]
        fields = ("files", "bytes", "old_versions", "old_bytes")
        return [{"path": path_of(key)} | {name: counts[name] for name in fields} for key, counts in ranked]


class UsageRequests:
    def __init__(self, paths: BucketPaths) -> None:
        self._paths = paths

    async def usage(self, reply: Reply, path: str) -> Message:
        """`storjfs usage --json` prints this. Its fields are public."""
        archive, plan = self._paths.archive, self._paths.session.plan
        if plan.at is not None:
            raise Failure(f"{plan.mountpoint} shows the past; ask a mount without --at what is stored now")
        store = "gcs" if Location.parse(plan.location).scheme == "gs" else "storj"
        tally = _Tally(LEAST_BILLED_ON_STORJ if store == "storj" else 0)
        reply.progress = lambda: {"done": 0, "total": 0, "text": counted(tally.totals["files"], "file")}
        for top in await self._paths.readings(path):
            list_versions, cursor = archive.versions if is_folder(top) else archive.versions_in, None
            while True:
                page = await list_versions(folder_of(top), cursor=cursor)
                tally.totals["undecryptable"] += page.undecryptable if is_folder(top) else 0
                for version in page.versions:
                    if covers(top, version.info.key):
                        tally.add_version(top, version)
                if (cursor := page.cursor) is None:
                    break
            for upload in await archive.unfinished_uploads(folder_of(top)):
                if covers(top, upload.key):
                    tally.add("abandoned_uploads", top, upload.key, upload.size)
        if not any(tally.totals.values()) and await self._paths.kind(path) is None:
            raise Failure(f"{self._paths.shown(path)} does not exist, and has no versions in the bucket")
        return {
            "path": str(self._paths.shown(path)),
            "store": store,
            **tally.totals,
            "largest": tally.largest(),
        }
