"""Requests about the state of single files. Paths are relative to the mount."""

from collections.abc import AsyncIterator

from storjfs.daemon.control.protocol import path_bytes, path_text
from storjfs.daemon.control.server import Handler, Reply
from storjfs.daemon.session import Session
from storjfs.fs.states import FileState


class FileRequests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._states = session.volume.file_states

    def handlers(self) -> dict[str, Handler]:
        return {"files": self.files, "folder_files": self.folder_files, "pending_files": self.pending_files}

    async def files(self, reply: Reply, paths: list[str]) -> None:
        await self._send(reply, self._states.of(map(path_bytes, paths)))

    async def folder_files(self, reply: Reply, path: str) -> None:
        with self._session.naming(path):
            await self._send(reply, self._states.within(path_bytes(path)))

    async def pending_files(self, reply: Reply, path: str) -> None:
        with self._session.naming(path):
            await self._send(reply, self._states.unsent(path_bytes(path)))

    async def _send(self, reply: Reply, states: AsyncIterator[FileState]) -> None:
        """These are the records that `storjfs status --files --json` prints. Their fields are public."""
        mountpoint = self._session.plan.mountpoint
        async for state in states:
            await reply.item({"mountpoint": mountpoint, **vars(state), "path": path_text(state.path)})
