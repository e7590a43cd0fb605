"""Keeps two mounts from replacing one object at the same moment, on a store that has no if-match.

Each begins its upload first, and only then asks for the key's other pending uploads. So of two mounts at
least one sees the other, and holds back until the other's commit shows.

An upload that stays may be abandoned, or far from its commit, or about to stop waiting for ours. So a mount
that goes ahead of one, or whose own is so old that others may, first raises a *flag*: a second, empty upload.
It then waits for others' flags in the same way.
"""

import secrets

import trio
from cachetools import LRUCache

from storjfs.remote.base import Remote
from storjfs.remote.errors import PermissionDenied
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.markers import TOKEN_KEY, TOKEN_LENGTH, stamped
from storjfs.writeback.tree.nodes import File

FIRST_PAUSE = 0.05
_FLAG = "flag"  # begins its token


class Rivals:
    def __init__(self, remote: Remote, changes: Changes, patience: float) -> None:
        self._remote = remote
        self._changes = changes
        self._patience = patience  # longer than a look and a commit take
        self._outwaited: LRUCache[str, bool] = LRUCache(1024)

    async def wait_out(self, file: File, upload: Upload, begun_at: float) -> None:
        """Look at the key after this, and then commit at once."""
        if await self._wait(file, upload) and trio.current_time() < begun_at + self._patience:
            return
        flag = Upload(upload.key, (_FLAG + secrets.token_hex(TOKEN_LENGTH))[:TOKEN_LENGTH], 0)
        with self._changes.transaction(essential=True):
            self._changes.edit(file)
            file.retired += (flag,)  # so that the next step takes it down
        await self._remote.begin_upload(flag.key, stamped({}, flag.token))
        await self._wait(file, flag, only=_FLAG)

    async def _wait(self, file: File, ours: Upload, *, only: str = "") -> bool:
        """Says whether the others have gone."""
        began, pause = trio.current_time(), FIRST_PAUSE
        while True:
            own = {ours.token, *(each.token for each in file.retired)}
            present = {token for token in await self._tokens_at(ours.key) - own if token.startswith(only)}
            if not (rivals := sorted(token for token in present if token not in self._outwaited)):
                return not present
            # Mounts that see each other go in the order of their tokens.
            turn = began + self._patience * (1 + sum(token < ours.token for token in rivals))
            if trio.current_time() >= turn:
                self._outwaited.update((token, True) for token in rivals if only or not _is_flag(token))
                return False
            await trio.sleep_until(min(turn, trio.current_time() + pause))
            pause *= 2

    async def _tokens_at(self, key: bytes) -> set[str]:
        try:
            pending = await self._remote.pending_uploads(key)
        except PermissionDenied:
            return set()
        return {token for found in pending if (token := found.metadata.get(TOKEN_KEY))}


def _is_flag(token: str) -> bool:
    return token.startswith(_FLAG)
