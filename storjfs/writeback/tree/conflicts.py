"""The list of conflicts that `storjfs status` shows, and the names of conflict copies."""

import logging
import socket
import time

from storjfs.cache.sealing import raw, text
from storjfs.writeback.state.row import CONFLICTS_ID
from storjfs.writeback.tree.store import Store

log = logging.getLogger(__name__)

MAX_CONFLICTS = 200
NAME_MAX = 255


class Conflicts:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.listed = [(raw(key), message) for key, message in store.note(CONFLICTS_ID).get("conflicts", [])]

    def note(self, key: bytes, message: str) -> None:
        self._save([*self.listed, (key, message)][-MAX_CONFLICTS:])
        self._store.on_commit(lambda: log.warning("conflict: %r: %s", key.decode(errors="replace"), message))

    def note_copy(self, key: bytes, cause: str, name: bytes) -> None:
        self.note(key, f'{cause}; our version is now "{name.decode(errors="replace")}"')

    def clear(self) -> None:
        with self._store.transaction(essential=True):
            self._save([])

    def _save(self, conflicts: list[tuple[bytes, str]]) -> None:
        self._store.preserve(self)
        self.listed = conflicts
        self._store.save_note(CONFLICTS_ID, {"conflicts": [(text(key), why) for key, why in conflicts]})


def conflict_name(name: bytes, attempt: int = 1) -> bytes:
    stem, dot, extension = name.rpartition(b".")
    if not stem or len(extension) > 16:
        stem, dot, extension = name, b"", b""
    host = socket.gethostname().replace("/", "-")[:40]
    number = f" {attempt}" if attempt > 1 else ""
    tail = f" (conflict {host} {time.strftime('%Y-%m-%d %H%M%S')}{number})".encode() + dot + extension
    if len(stem + tail) > NAME_MAX:
        stem = stem[: NAME_MAX - len(tail)].decode(errors="ignore").encode()
    return stem + tail
