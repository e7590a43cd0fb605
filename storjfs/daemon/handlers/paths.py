"""Between the paths of a mount and the keys of its remote, for requests that go past the filesystem."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from storjfs.daemon.control.protocol import Message, path_bytes, path_text
from storjfs.daemon.control.server import Reply
from storjfs.daemon.handlers.copying import Copier, Copy
from storjfs.daemon.handlers.relinking import LinkedFile, Links
from storjfs.daemon.session import Session
from storjfs.fs import names
from storjfs.messages.failure import Failure
from storjfs.remote.base import Archive, ObjectInfo
from storjfs.remote.history import AsOf
from storjfs.remote.history.records import is_record_key
from storjfs.writeback.tree import markers

REFRESH_SECONDS = 10
BEING_WRITTEN = "is open for writing; close the program that holds it, and repeat this"


def is_hidden(key: bytes) -> bool:
    """Whether it is one of storjfs's own objects, which no mount shows."""
    return is_record_key(key) or key.startswith(markers.LINKS_SLOT) or b"/" + markers.LOCKS_SLOT in b"/" + key


def is_folder_marker(info: ObjectInfo) -> bool:
    return markers.is_marker(info.key.rpartition(b"/")[2], info.size)


def path_of(key: bytes) -> str:
    return path_text(names.path_of(key))


class BucketPaths:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._volume = session.volume

    @property
    def archive(self) -> Archive:
        """The bucket as it is now, also where the mount shows its past."""
        remote = self.session.place.remote
        present = remote.present if isinstance(remote, AsOf) else remote
        assert isinstance(present, Archive)
        return present

    def shown(self, path: str) -> Path:
        return self.session.shown(path)

    def check_writable(self) -> None:
        if self.session.plan.read_only:
            raise Failure(f"{self.session.plan.mountpoint} is mounted read-only")

    async def kind(self, path: str) -> bool | None:
        """True for a folder, False for a file, None for nothing."""
        with self.session.naming(path):
            try:
                return await self._volume.is_folder(path_bytes(path))
            except FileNotFoundError:
                return None

    async def key(self, path: str) -> bytes:
        with self.session.naming(path):
            return await self._volume.key_of(path_bytes(path))

    def being_written(self) -> set[bytes]:
        """Keys for which the bucket may lack what the mount shows, and which a close would write over."""
        paths = self._volume.paths_being_written()
        return {b"/".join(map(names.component_for, path.split(b"/"))) for path in paths}

    async def readings(self, path: str) -> list[bytes]:
        """The keys that a path has had or may have had: a folder's and a file's. Its present one is first."""
        if not (key := await self.key(path)):
            return [key]
        return [key, key[:-1] if key.endswith(b"/") else key + b"/"]

    @asynccontextmanager
    async def changing(self, path: str) -> AsyncIterator[None]:
        """Afterwards the mount shows what was done there, also if that was cut short."""
        try:
            yield
        finally:
            await self._refresh(path)

    async def _refresh(self, path: str) -> None:
        with trio.move_on_after(REFRESH_SECONDS, shield=True):
            await self._volume.refresh(path_bytes(path))

    async def copy(self, reply: Reply, copies: list[Copy], links: Sequence[LinkedFile] = ()) -> Message:
        copier = Copier(self.archive, copies)
        reply.progress = copier.progress
        await copier.run()
        written = [copy.new_key for copy in copies]
        if (written or links) and await (await Links.read(self.archive)).mend(links, written):
            await self._refresh("")  # their other names can be anywhere
        return copier.progress()
