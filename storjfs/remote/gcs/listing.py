"""Pages of objects, and of their history."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import replace

from storjfs.remote.base import Page, Version, VersionPage
from storjfs.remote.errors import Rejected
from storjfs.remote.gcs.bucket import MAX_LISTED, Bucket, Listed
from storjfs.remote.gcs.folders import Folders
from storjfs.remote.gcs.names import Names, is_part
from storjfs.remote.gcs.options import MAX_PAGE_ITEMS
from storjfs.remote.gcs.records import Stored


async def list_page(
    bucket: Bucket,
    folders: Folders,
    names: Names,
    prefix: bytes,
    recursive: bool,
    cursor: bytes | None,
    limit: int,
) -> Page:
    is_hierarchical = await folders.find_out()
    if (folder := names.folder(prefix)) is None:
        return Page([], [], None)
    token, last_prefix, last_name = json.loads(cursor) if cursor else (None, "", "")
    listed = await bucket.page(
        folder,
        token,
        limit,
        delimiter=None if recursive else "/",
        includeFoldersAsPrefixes="true" if is_hierarchical and not recursive else None,
    )
    objects = listed.objects
    if is_hierarchical and (objects or listed.prefixes or not listed.token):
        after = max(last_name, last_prefix)
        stand_ins = await _stand_ins(folders, folder, listed, after, recursive)
        by_name = {stored.name: stored for stored in (*stand_ins, *objects)}
        objects = [by_name[name] for name in sorted(by_name)]
        folders.note_listed([*by_name, *listed.prefixes])
    # fake-gcs-server repeats prefixes on later pages.
    prefixes = [name for name in listed.prefixes if name > last_prefix and name != folder]
    reached = max([last_prefix, *prefixes]), objects[-1].name if objects else last_name
    return Page(
        [stored.info(names.key(stored.name)) for stored in objects if _is_shown(stored)],
        [names.key(name) for name in prefixes if not is_part(name)],
        json.dumps([listed.token, *reached]).encode() if listed.token else None,
    )


async def _stand_ins(
    folders: Folders, folder: str, listed: Listed, after: str, recursive: bool
) -> list[Stored]:
    """Those that belong on this page. A folder's own name comes before all that is in it."""
    if recursive:
        last = listed.objects[-1].name if listed.token and listed.objects else None
        return await folders.stand_ins(folder, after, last)
    if after or (listed.objects and listed.objects[0].name == folder):
        return []
    return [found] if (found := await folders.stand_in(folder)) else []


async def versions(
    bucket: Bucket, names: Names, prefix: bytes, cursor: bytes | None, delimiter: str | None = None
) -> VersionPage:
    """Google lists a name's generations oldest first, so a page here ends before its last name."""
    if (folder := names.folder(prefix)) is None:
        return VersionPage([], None)
    found: list[Stored] = []
    prefixes: set[str] = set()
    start, token = cursor.decode() if cursor else None, None
    while True:
        listed = await bucket.page(
            folder, token, MAX_PAGE_ITEMS, versions="true", startOffset=start, delimiter=delimiter
        )
        found += listed.objects
        prefixes.update(listed.prefixes)
        if (token := listed.token) is None or (found and found[0].name != found[-1].name):
            break
        if len(found) + len(prefixes) > MAX_LISTED:
            raise Rejected(f"an object has more than {MAX_LISTED} versions, or a folder as many folders")
    unfinished = found[-1].name if token else None
    whole = [stored for stored in found if stored.name != unfinished and _is_shown(stored)]
    whole.sort(key=lambda stored: (stored.name, -stored.stamp.generation))
    histories = itertools.groupby(whole, lambda stored: stored.name)
    return VersionPage(
        [version for name, history in histories for version in _with_markers(names.key(name), history)],
        unfinished.encode() if unfinished else None,
        [names.key(name) for name in sorted(prefixes) if not is_part(name)],
    )


def _with_markers(key: bytes, newest_first: Iterator[Stored]) -> Iterator[Version]:
    """GCS has no delete markers: one stands for each time that a version ended with no successor."""
    successor: Stored | None = None
    for stored in newest_first:
        info, ended = stored.info(key), stored.deleted_ns
        if ended and (successor is None or ended < successor.created_ns):
            marker = replace(info, size=0, version=f"deleted {info.version}", created_ns=ended, metadata={})
            yield Version(marker, is_delete_marker=True, is_latest=successor is None)
        size, crc = stored.stamp.size, stored.stamp.crc
        fingerprint = None if crc is None else b"%d:%d:%s" % (size, crc, stored.md5)
        yield Version(info, is_delete_marker=False, is_latest=not ended, fingerprint=fingerprint)
        successor = stored


def _is_shown(stored: Stored) -> bool:
    return not is_part(stored.name)
