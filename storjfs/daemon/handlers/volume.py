"""Requests about the state, the pending changes and the cache. Paths are relative to the mount."""

import os
from pathlib import Path

from storjfs.daemon.control.protocol import Message, path_bytes, path_text
from storjfs.daemon.control.server import Handler, Reply
from storjfs.daemon.meter import workload
from storjfs.daemon.mount_table import check_outside, is_inside
from storjfs.daemon.session import Session, listed
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size


class VolumeRequests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._volume = session.volume

    def handlers(self) -> dict[str, Handler]:
        names = "status being_written sync stop refresh rescue discard clear_conflicts pin unpin"
        return {name: getattr(self, name) for name in names.split()}

    async def status(self, reply: Reply) -> Message:
        return self._session.status()

    async def being_written(self, reply: Reply) -> None:
        for path in self._volume.paths_being_written():
            await reply.item(path_text(path))

    async def sync(self, reply: Reply, open_files: bool) -> Message:
        self._report_sending(reply)
        reasons = await self._volume.sync(open_files=open_files)
        return {"unsent": len(reasons), "reasons": listed(reasons), "online": self._volume.status().online}

    async def stop(self, reply: Reply, drain: bool) -> Message:
        self._report_sending(reply)
        self._session.mount_scope.cancel()  # a copy of the mount in some container would keep it alive
        if not drain:
            self._session.drain_scope.cancel()
        await self._session.drained.wait()
        return {"unsent": self._session.unsent, "reasons": listed(self._session.reasons)}

    def _report_sending(self, reply: Reply) -> None:
        most = 0

        def progress() -> Message:
            nonlocal most
            status = self._volume.status()
            weight = workload(status)
            most = max(most, weight)
            text = f"{counted(status.pending_files, 'change')}, {size(status.pending_bytes)} to send"
            return {"done": most - weight, "total": most, "text": text + ", offline" * (not status.online)}

        progress()
        reply.progress = progress

    async def refresh(self, reply: Reply, path: str) -> None:
        with self._session.naming(path):
            await self._volume.refresh(path_bytes(path))

    async def rescue(self, reply: Reply, destination: str) -> None:
        status = self._volume.status()
        parents = {
            Path(destination, os.fsdecode(each.path)).parent for each in status.rescuable + status.errors
        }
        for folder in (Path(destination), *parents):  # a file's own path can lead back into the mount
            check_outside(self._session.plan.mountpoint, folder, "the destination")
            if is_inside(folder, self._volume.settings.state_dir):
                raise Failure(f"the destination {folder} lies in the state folder; choose another")
        for saved in await self._volume.rescue(Path(destination)):
            await reply.item(
                {"path": str(saved.path), "reason": saved.reason, "missing": saved.missing_bytes}
            )

    async def discard(self, reply: Reply) -> int:
        return self._volume.discard_leftovers()

    async def clear_conflicts(self, reply: Reply) -> None:
        self._volume.clear_conflicts()

    async def pin(self, reply: Reply, path: str) -> Message:
        def progress() -> Message:
            pins = self._volume.status().pins
            text = f"{size(pins.cached_bytes)} of {size(pins.total_bytes)} cached"
            return {"done": pins.cached_bytes, "total": pins.total_bytes, "text": text}

        reply.progress = progress
        with self._session.naming(path):
            await self._volume.pin(path_bytes(path))
        return progress()

    async def unpin(self, reply: Reply, path: str) -> None:
        with self._session.naming(path):
            await self._volume.unpin(path_bytes(path))
