"""Requests about the state, the pending changes and the cache. Paths are relative to the mount."""

from pathlib import PurePosixPath

from storjfs.daemon.control.protocol import Message, path_bytes, path_text
from storjfs.daemon.control.server import Handler, Reply
from storjfs.daemon.handlers.rescue import rescue
from storjfs.daemon.meter import workload
from storjfs.daemon.session import Session
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size


class VolumeRequests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._volume = session.volume

    def handlers(self) -> dict[str, Handler]:
        names = "status being_written sync stop refresh rescue_unsent clear_conflicts pin unpin"
        return {name: getattr(self, name) for name in names.split()}

    async def status(self, reply: Reply) -> Message:
        return self._session.status()

    async def being_written(self, reply: Reply) -> None:
        for path in self._volume.paths_being_written():
            await reply.item(path_text(path))

    async def sync(self, reply: Reply, open_files: bool) -> Message:
        self._report_sending(reply)
        reasons = await self._volume.sync(open_files=open_files)
        # The kernel tells of a close only afterwards, so even an idle mount can get more to do meanwhile.
        if (
            open_files
            and not (reasons or self._volume.paths_being_written())
            and self._volume.status().pending_files
        ):
            reasons = await self._volume.sync(open_files=open_files)
        return self._session.outcome(reasons, self._volume.count_unsent(reasons))

    async def stop(self, reply: Reply, drain: bool) -> Message:
        self._report_sending(reply)
        self._session.stop_asked.set()  # a copy of the mount in some container would keep it alive
        if not drain:
            self._session.drain_scope.cancel()
        await self._session.drained.wait()
        return self._session.outcome(self._session.reasons, self._session.unsent)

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

    async def rescue_unsent(self, reply: Reply, destination: str | None, discard: bool) -> int:
        async with self._session.rescuing:
            return await rescue(self._volume, self._session.plan.mountpoint, destination, discard, reply.item)

    async def clear_conflicts(self, reply: Reply) -> None:
        self._volume.clear_conflicts()

    async def pin(self, reply: Reply, path: str) -> Message:
        def progress() -> Message:
            pins = self._volume.status().pins
            text = f"{size(pins.cached_bytes)} of {size(pins.total_bytes)} cached"
            return {"done": pins.cached_bytes, "total": pins.total_bytes, "text": text}

        reply.progress = progress
        try:
            with self._session.naming(path):
                await self._volume.pin(path_bytes(path))
        except Failure as failure:
            if path_bytes(path) in self._volume.status().pins.paths:
                raise Failure(f"{failure.message}; it is pinned, but not all pins are cached yet") from None
            raise
        return progress()

    async def unpin(self, reply: Reply, path: str) -> str | None:
        """Returns a pinned folder that still covers the path."""
        pins = list(map(path_text, self._volume.status().pins.paths))
        above = (pin for pin in pins if pin != path and PurePosixPath(path).is_relative_to(pin))
        covering = next((str(self._session.shown(pin)) for pin in above), None)
        if covering and path not in pins:
            raise Failure(f"{self._session.shown(path)} is pinned as part of {covering}; unpin that")
        with self._session.naming(path):
            await self._volume.unpin(path_bytes(path))
        return covering
