"""Counts who holds a file open, and concludes it when the last writer has gone."""

import contextlib
import errno
from enum import Enum, auto

from storjfs.writeback.files.settling import Settling, content_is_damaged, raise_failure
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.store import Store


class Access(Enum):
    READ = auto()
    WRITE = auto()
    APPEND = auto()


class Opening:
    def __init__(self, store: Store, settling: Settling) -> None:
        self._store = store
        self._settling = settling
        self.being_written: dict[File, None] = {}

    def check(self, file: File, access: Access) -> None:
        """Raise if the file cannot be opened that way."""
        if content_is_damaged(file) and file.entry:
            with self._store.transaction(essential=True):
                self._settling.salvage(file)
            raise OSError(errno.ESTALE, "the file has returned to what is stored of it")
        if access is not Access.READ:
            raise_failure(file)

    def open(self, file: File, access: Access) -> None:
        opens = file.opens
        opens.handles += 1
        if access is not Access.READ:
            opens.acknowledged &= bool(opens.writers)
            opens.writers += 1
            opens.appenders += access is Access.APPEND
            self.being_written[file] = None

    def close(self, file: File, access: Access) -> None:
        """Nobody would hear of an error here. If the journal fails, the planner has it tried again."""
        opens, wrote = file.opens, access is not Access.READ
        opens.handles -= 1
        opens.follows &= bool(opens.handles)
        opens.writers -= wrote
        opens.appenders -= access is Access.APPEND
        if wrote and not opens.writers:
            del self.being_written[file]
            opens.replaces = opens.written = False
        if not wrote and file.entry and not file.id:
            return
        with contextlib.suppress(OSError), self._store.transaction(essential=True):
            if not opens.writers and (wrote or not file.entry):
                self._settling.conclude(file)
            elif access is Access.WRITE and opens.writers == opens.appenders and not opens.failure:
                self._settling.acknowledge(file, finished=True)  # as when a log is emptied by its rotation
        if file.id:
            self._store.poke(file)

    def abandon(self, file: File) -> None:
        """The mount is gone. The file was never closed, so the next start treats it as after a crash."""
        file.opens.handles = 0
        if file.opens.writers and not file.opens.failure:
            with contextlib.suppress(OSError), self._store.transaction(essential=True):
                self._settling.publish_checkpoint(file)
        self._store.poke(file)
