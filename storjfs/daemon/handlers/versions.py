"""Listing what each name has held."""

from collections.abc import Iterator
from contextlib import aclosing

from storjfs.daemon.control.protocol import Message
from storjfs.daemon.control.server import Reply
from storjfs.daemon.handlers.paths import BucketPaths, is_hidden, path_of
from storjfs.messages.failure import Failure
from storjfs.remote.history.folders import History
from storjfs.remote.history.timeline import Timeline
from storjfs.writeback.tree.markers import MARKER_SLOTS


class VersionRequests:
    def __init__(self, paths: BucketPaths) -> None:
        self._paths = paths

    async def versions(self, reply: Reply, path: str) -> None:
        """Those of one name come newest first."""
        history, until_ns, found = History(self._paths.archive), self._paths.session.plan.at, False
        for top in await self._paths.readings(path):
            async with aclosing(history.walk(top)) as folders:
                async for folder in folders:
                    found |= bool(folder.names)
                    for key in filter(_is_file, folder.names):
                        for entry in _entries(key, folder.names[key]):
                            if until_ns is None or entry["since_ns"] <= until_ns:
                                await reply.item(entry)
        if not found:
            raise Failure(f"{self._paths.shown(path)} has no versions in the bucket")


def _is_file(key: bytes) -> bool:
    """A folder's marker comes and goes while the folder stays, so its versions would mislead."""
    return not is_hidden(key) and key.rpartition(b"/")[2] not in MARKER_SLOTS


def _entries(key: bytes, timeline: Timeline) -> list[Message]:
    """`storjfs versions --json` prints these. Their fields are public."""
    newest_first = list(_unsorted_entries(key, timeline))[::-1]
    return sorted(newest_first, key=lambda entry: -entry["since_ns"])


def _unsorted_entries(key: bytes, timeline: Timeline) -> Iterator[Message]:
    usual = {"path": path_of(key), "deleted": False, "latest": False, "moved": False, "moved_to": None}
    for moved in timeline.moved_away:
        departure = moved.departure
        yield usual | {
            "version": departure.version,
            "since_ns": moved.since_ns,
            "created_ns": departure.created_ns,
            "size": departure.size,
            "moved": True,
            "moved_to": departure.new_key and path_of(departure.new_key),
        }
    for kept in timeline.kept:
        version = kept.version
        yield usual | {
            "version": version.info.version,
            "since_ns": kept.since_ns,
            "created_ns": version.info.created_ns,
            "size": version.info.size,
            "deleted": version.is_delete_marker,
            "latest": version.is_latest,
        }
