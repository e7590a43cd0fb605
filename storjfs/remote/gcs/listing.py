"""Pages of objects, and of their history."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import replace

from storjfs.remote.base import Page, Version, VersionPage
from storjfs.remote.errors import Rejected
from storjfs.remote.gcs.bucket import MAX_LISTED, Bucket
from storjfs.remote.gcs.names import PARTS_PREFIX, Names
from storjfs.remote.gcs.options import MAX_PAGE_ITEMS
from storjfs.remote.gcs.records import Stored


async def list_page(
    bucket: Bucket, names: Names, prefix: bytes, recursive: bool, cursor: bytes | None, limit: int
) -> Page:
    if (folder := names.folder(prefix)) is None:
        return Page([], [], None)
    token, last_prefix = json.loads(cursor) if cursor else (None, "")
    listed = await bucket.page(folder, token, limit, delimiter=None if recursive else "/")
    # fake-gcs-server repeats prefixes on later pages.
    prefixes = [name for name in listed.prefixes if name > last_prefix and name != PARTS_PREFIX]
    return Page(
        [stored.info(names.key(stored.name)) for stored in listed.objects if _is_shown(stored)],
        [names.key(name) for name in prefixes],
        json.dumps([listed.token, max([last_prefix, *prefixes])]).encode() if listed.token else None,
    )


async def versions(bucket: Bucket, names: Names, prefix: bytes, cursor: bytes | None) -> VersionPage:
    """Google lists a name's generations oldest first, so a page here ends before its last name."""
    if (folder := names.folder(prefix)) is None:
        return VersionPage([], None)
    found: list[Stored] = []
    start, token = cursor.decode() if cursor else None, None
    while True:
        listed = await bucket.page(folder, token, MAX_PAGE_ITEMS, versions="true", startOffset=start)
        found += listed.objects
        if (token := listed.token) is None or (found and found[0].name != found[-1].name):
            break
        if len(found) > MAX_LISTED:
            raise Rejected(f"an object has more than {MAX_LISTED} versions")
    unfinished = found[-1].name if token else None
    whole = [stored for stored in found if stored.name != unfinished and _is_shown(stored)]
    whole.sort(key=lambda stored: (stored.name, -stored.stamp.generation))
    histories = itertools.groupby(whole, lambda stored: stored.name)
    return VersionPage(
        [version for name, history in histories for version in _with_markers(names.key(name), history)],
        unfinished.encode() if unfinished else None,
    )


def _with_markers(key: bytes, newest_first: Iterator[Stored]) -> Iterator[Version]:
    """GCS has no delete markers: one stands for each time that a version ended with no successor."""
    successor: Stored | None = None
    for stored in newest_first:
        info, ended = stored.info(key), stored.deleted_ns
        if ended and (successor is None or ended < successor.created_ns):
            marker = replace(info, size=0, version=f"deleted {info.version}", created_ns=ended, metadata={})
            yield Version(marker, is_delete_marker=True, is_latest=successor is None)
        yield Version(info, is_delete_marker=False, is_latest=not ended)
        successor = stored


def _is_shown(stored: Stored) -> bool:
    return not stored.name.startswith(PARTS_PREFIX)
