"""Keeps two mounts from replacing one object at the same moment, on a store that has no if-match.

Each begins its upload first, and only then asks for the key's other pending uploads. So of two mounts at
least one sees the other, and holds back until the other's commit shows.
"""

import trio
from cachetools import LRUCache

from storjfs.remote.base import Remote
from storjfs.remote.errors import PermissionDenied
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.markers import TOKEN_KEY

FIRST_PAUSE = 0.05


class Rivals:
    def __init__(self, remote: Remote, patience: float) -> None:
        self._remote = remote
        self._patience = patience  # longer than a look and a commit take
        self._outwaited: LRUCache[str, bool] = LRUCache(1024)  # abandoned, or far from their commit

    async def wait_out(self, upload: Upload, ours: tuple[Upload, ...]) -> None:
        """Look at the key after this, and then commit at once."""
        began, pause = trio.current_time(), FIRST_PAUSE
        while rivals := await self._tokens_at(upload.key) - {upload.token, *(own.token for own in ours)}:
            # Mounts that see each other go in the order of their tokens.
            turn = began + self._patience * (1 + sum(token < upload.token for token in rivals))
            if trio.current_time() >= turn:
                self._outwaited.update(dict.fromkeys(sorted(rivals), True))
                return
            await trio.sleep_until(min(turn, trio.current_time() + pause))
            pause *= 2

    async def _tokens_at(self, key: bytes) -> set[str]:
        try:
            pending = await self._remote.pending_uploads(key)
        except PermissionDenied:
            return set()
        tokens = (found.metadata.get(TOKEN_KEY) for found in pending)
        return {token for token in tokens if token and token not in self._outwaited}
