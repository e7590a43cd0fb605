"""Why a mounted prefix shows nothing. A prefix need not exist, so a typing error looks like lost files."""

import dataclasses
import difflib
from contextlib import suppress

import trio

from storjfs.daemon.control.protocol import path_bytes, path_text
from storjfs.daemon.plan import MountPlan
from storjfs.daemon.remotes.opening import open_place
from storjfs.messages.failure import Failure
from storjfs.remote.base import Page, Remote
from storjfs.remote.errors import ObjectNotFound, RemoteError
from storjfs.settings.location import Location

LONGEST_SECONDS = 10  # it is only a warning, and must not hold up the mount
_MAX_EMPTY_PAGES = 3


async def warning_about(plan: MountPlan, remote: Remote) -> str | None:
    location = Location.parse(plan.location)
    warning = None
    with trio.move_on_after(min(plan.timeout, LONGEST_SECONDS)), suppress(RemoteError, Failure):
        if not location.prefix or await _holds_anything(remote, b""):
            return None
        warning = _missing(plan)  # which stands if the grant may not look further up
        bucket = dataclasses.replace(location, prefix="")
        async with open_place(dataclasses.replace(plan, location=str(bucket), read_only=True)) as place:
            warning = await _diagnose(plan, place.remote, bucket, path_bytes(location.prefix))
    return warning


def _missing(plan: MountPlan, hint: str = "") -> str:
    if plan.at is not None:
        return f"Warning: {plan.location} did not exist at that time, so the mount is empty.{hint}"
    fate = "so the mount is empty" if plan.read_only else "and is made when something is saved in it"
    return f"Warning: {plan.location} does not exist yet, {fate}.{hint}"


async def _diagnose(plan: MountPlan, remote: Remote, bucket: Location, prefix: bytes) -> str:
    def shown(key: bytes) -> Location:
        return dataclasses.replace(bucket, prefix=path_text(key))

    parent, key = b"", b""
    for name in prefix.split(b"/")[:-1]:
        key = parent + name
        if key + b"/" == prefix or not await _holds_anything(remote, key + b"/"):
            break
        parent = key + b"/"
    with suppress(ObjectNotFound):
        await remote.stat(key)
        return (
            f"Warning: {shown(key)} is a file, not a folder, so the mount is empty. "
            f"To reach the file, mount {shown(parent)}."
        )
    page = await remote.list_page(parent)
    if similar := _similar_folder(page, key):
        return _missing(plan, f" Did you mean {shown(similar + prefix[len(key) + 1 :])}?")
    if page.undecryptable:
        return (
            f"Warning: nothing is at {plan.location} with this grant's passphrase, and {shown(parent)} "
            "holds names that it cannot decrypt. If your files are missing, the passphrase is wrong."
        )
    return _missing(plan)


def _similar_folder(page: Page, key: bytes) -> bytes | None:
    start = key.rfind(b"/") + 1
    by_name = {path_text(prefix[start:-1]).casefold(): prefix for prefix in page.prefixes}
    close = difflib.get_close_matches(path_text(key[start:]).casefold(), by_name, 1, 0.8)
    return by_name[close[0]] if close else None


async def _holds_anything(remote: Remote, prefix: bytes) -> bool:
    """True also when that is not clear."""
    cursor = None
    for _ in range(_MAX_EMPTY_PAGES):
        page = await remote.list_page(prefix, cursor=cursor, limit=10)
        if page.objects or page.prefixes or page.undecryptable:
            return True
        if not (cursor := page.cursor):
            return False
    return True
