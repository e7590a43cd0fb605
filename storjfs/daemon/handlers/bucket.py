"""Requests that go past the filesystem, to the mount's own remote. Paths are relative to the mount."""

import posixpath

from storjfs.daemon.control.protocol import Message, path_bytes, path_text
from storjfs.daemon.control.server import Handler, Reply
from storjfs.daemon.handlers.copying import is_folder, objects_at, plan_copies
from storjfs.daemon.handlers.paths import BEING_WRITTEN, BucketPaths, is_hidden, path_of
from storjfs.daemon.handlers.pruning import PruneRequests
from storjfs.daemon.handlers.restoring import RestoreRequests
from storjfs.daemon.handlers.usage import UsageRequests
from storjfs.daemon.handlers.versions import VersionRequests
from storjfs.daemon.session import MAX_LISTED, Session
from storjfs.messages.failure import Failure
from storjfs.remote.history.records import covers


class BucketRequests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._volume = session.volume
        self._remote = session.place.remote
        self._paths = BucketPaths(session)

    def handlers(self) -> dict[str, Handler]:
        restoring, pruning = RestoreRequests(self._paths), PruneRequests(self._paths)
        return {
            "cp": self.cp,
            "share": self.share,
            "versions": VersionRequests(self._paths).versions,
            "usage": UsageRequests(self._paths).usage,
            "restore": restoring.restore,
            "plan_restore": restoring.plan_restore,
            "prune": pruning.prune,
            "plan_prune": pruning.plan_prune,
        }

    async def cp(self, reply: Reply, source: str, target: str, into_folder: bool) -> Message:
        """A source that ends in "/." stands for what is in that folder."""
        source, contents_only = source.removesuffix("/."), source.endswith("/.")
        self._paths.check_writable()
        await self._volume.refresh(path_bytes(source))
        from_folder = await self._paths.kind(source)
        if from_folder is None:
            raise Failure(f"{self._session.shown(source)} does not exist")
        if contents_only and not from_folder:
            raise Failure(f"{self._session.shown(source)} is not a folder")
        name = "" if contents_only else posixpath.basename(source)
        target = await self._settle_target(name, target, from_folder, into_folder)
        key, new_key = await self._paths.key(source), await self._paths.key(target)
        if from_folder and not is_folder(new_key):
            new_key += b"/"
        if new_key == key or (from_folder and new_key.startswith(key)):
            raise Failure(f"cannot copy {self._session.shown(source)} onto or into itself")
        sources = [info for info in (await objects_at(self._remote, key)).values() if not is_hidden(info.key)]
        copies = await plan_copies(self._remote, sources, key, new_key)
        busy = self._paths.being_written()
        if overwritten := busy & {copy.new_key for copy in copies}:
            raise Failure(f"{path_of(min(overwritten))} {BEING_WRITTEN}")
        warnings = [
            f"{path_of(each)} is open for writing, so what was not yet in the bucket was not copied."
            for each in sorted(each for each in busy if covers(key, each))[:MAX_LISTED]
        ]
        async with self._paths.changing(target):
            return await self._paths.copy(reply, copies) | {"warnings": warnings}

    async def _settle_target(self, name: str, target: str, from_folder: bool, into_folder: bool) -> str:
        """As cp(1) does: a copy goes into a folder that exists, and otherwise takes the target's name."""
        await self._volume.refresh(path_bytes(target))
        if await self._paths.kind(target):
            target = posixpath.join(target, name).rstrip("/")
        elif into_folder and not from_folder:
            raise Failure(f"{self._session.shown(target)} is not a folder; create it first")
        if not await self._paths.kind(parent := posixpath.dirname(target)):
            raise Failure(f"{self._session.shown(parent)} is not a folder; create it first")
        if await self._paths.kind(target) not in (None, from_folder):
            raise Failure(f"{self._session.shown(target)} exists, and only one of the two is a folder")
        return target.rstrip("/")

    async def share(self, reply: Reply, path: str, read_only: bool, expires: int | None) -> Message:
        if not await self._paths.kind(path):
            raise Failure(f"{self._session.shown(path)} is not a folder; only folders can be shared")
        key = await self._paths.key(path)
        grant = self._session.place.share(key, read_only, expires)
        return {"grant": grant, "location": f"{self._session.plan.location}/{path_text(key)}".rstrip("/")}
