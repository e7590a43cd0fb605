"""Records in an object that it only extends earlier versions, so that readers elsewhere can follow it.

A *run* is a series of versions of which each extends the one before. One mount writes it, and only ever adds
to its latest version, so a run never forks. A record names the object's run, and the last few runs that
led to it, each with the size at which it was left.
"""

import contextlib
import hashlib
import re
import secrets

from cachetools import LRUCache

from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Metadata, ObjectInfo, Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files.bases import LARGEST_PAGE
from storjfs.writeback.spool.gather import Fetcher, RangeSource
from storjfs.writeback.spool.layout import Layout
from storjfs.writeback.tree.markers import TOKEN_KEY

GROWTH_KEY = "storjfs:grew"
MAX_RUNS = 6
MAX_FILES = 4096  # whose runs this mount can continue
_RUN_DIGITS = 12
_RUN = re.compile(rf"([0-9a-f]{{{_RUN_DIGITS}}}):([0-9]{{1,19}})")
_ROOM_TO_SPARE = {"spare": "x" * 256}  # a record must not cost a later chmod or chown its room

Runs = list[tuple[str, int]]  # oldest first


def _runs(info: ObjectInfo) -> Runs:
    """Other writers carry metadata over to new content, so a record counts only with its token and size."""
    token, *parts = info.metadata.get(GROWTH_KEY, "").split(",")
    runs = [(match[1], int(match[2])) for part in parts if (match := _RUN.fullmatch(part))]
    if runs and token == info.metadata.get(TOKEN_KEY) and runs[-1][1] == info.size:
        return runs
    return [(hashlib.sha256(info.version.encode()).hexdigest()[:_RUN_DIGITS], info.size)]


def extends(new: ObjectInfo, old: ObjectInfo) -> bool:
    """Whether `new` is known to be all of `old`, and more."""
    return new.size > old.size and old.size <= dict(_runs(new)).get(_runs(old)[-1][0], -1)


def with_record_of(metadata: Metadata, other: Metadata) -> Metadata:
    rest = {key: value for key, value in metadata.items() if key != GROWTH_KEY}
    return rest | {GROWTH_KEY: other[GROWTH_KEY]} if GROWTH_KEY in other else rest


async def begins_with(layout: Layout, base: ObjectInfo, fetcher: Fetcher) -> bool:
    """To append, the kernel writes the last page again, so that much is compared."""
    if layout.size <= base.size or layout.untouched < base.size - LARGEST_PAGE:
        return False
    if not (rewritten := RangeSource(layout, layout.untouched, base.size)).size:
        return True
    await rewritten.prepare(fetcher, base)
    rewritten.read_into(0, ours := memoryview(bytearray(rewritten.size)))
    return ours == await fetcher.reader.read(base, layout.untouched, rewritten.size)


class Growth:
    def __init__(self, remote: Remote, fetcher: Fetcher) -> None:
        self._remote = remote
        self._fetcher = fetcher
        self._latest: LRUCache[str, str] = LRUCache(MAX_FILES)  # by run, the token of its latest version

    async def recorded(
        self, key: bytes, metadata: Metadata, layout: Layout, base: ObjectInfo | None
    ) -> Metadata:
        """The stamped metadata of an upload, with a record if one is true and fits."""
        # A small file that was written anew is not worth fetching its old content for.
        if base and layout.base_limit == base.size:
            with contextlib.suppress(RemoteError, Damaged):
                if await begins_with(layout, base, self._fetcher):
                    extended = {**metadata, GROWTH_KEY: self._record(base, metadata[TOKEN_KEY], layout.size)}
                    self._remote.check_write(key, extended | _ROOM_TO_SPARE)
                    return extended
        return with_record_of(metadata, {})

    def _record(self, base: ObjectInfo, token: str, size: int) -> str:
        runs = _runs(base)
        if self._latest.get(runs[-1][0], "") == base.metadata.get(TOKEN_KEY):
            run = runs.pop()[0]
        else:
            run = secrets.token_hex(_RUN_DIGITS // 2)
        self._latest[run] = token
        return ",".join([token, *(f"{name}:{end}" for name, end in [*runs, (run, size)][-MAX_RUNS:])])
