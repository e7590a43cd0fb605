"""Requests that go past the filesystem, to the mount's own remote. Paths are relative to the mount."""

import posixpath
from contextlib import aclosing

import trio

from storjfs.daemon.control.protocol import Message, path_bytes, path_text
from storjfs.daemon.control.server import Handler, Reply
from storjfs.daemon.handlers.copying import Copier, Copy, history, is_folder, objects_at, plan_copies
from storjfs.daemon.session import Session
from storjfs.fs import names
from storjfs.messages.failure import Failure
from storjfs.remote.base import ObjectInfo
from storjfs.remote.history import AsOf
from storjfs.settings.units import format_time

REFRESH_SECONDS = 10


class BucketRequests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._volume = session.volume
        self._remote = session.place.remote

    def handlers(self) -> dict[str, Handler]:
        return {"cp": self.cp, "versions": self.versions, "restore": self.restore, "share": self.share}

    async def cp(self, reply: Reply, source: str, target: str, into_folder: bool) -> Message:
        self._check_writable()
        await self._volume.refresh(path_bytes(source))
        from_folder = await self._kind(source)
        if from_folder is None:
            raise Failure(f"{self._session.shown(source)} does not exist")
        target = await self._settle_target(source, target, from_folder, into_folder)
        key, new_key = await self._key(source), await self._key(target)
        if from_folder and not is_folder(new_key):
            new_key += b"/"
        if new_key == key or (from_folder and new_key.startswith(key)):
            raise Failure(f"cannot copy {self._session.shown(source)} onto or into itself")
        sources = await objects_at(self._remote, key)
        return await self._copy(
            reply, await plan_copies(self._remote, sources.values(), key, new_key), target
        )

    async def _settle_target(self, source: str, target: str, from_folder: bool, into_folder: bool) -> str:
        """As cp(1) does: a copy goes into a folder that exists, and otherwise takes the target's name."""
        await self._volume.refresh(path_bytes(target))
        if await self._kind(target):
            target = posixpath.join(target, posixpath.basename(source))
        elif into_folder and not from_folder:
            raise Failure(f"{self._session.shown(target)} is not a folder; create it first")
        if not await self._kind(parent := posixpath.dirname(target)):
            raise Failure(f"{self._session.shown(parent)} is not a folder; create it first")
        if await self._kind(target) not in (None, from_folder):
            raise Failure(f"{self._session.shown(target)} exists, and only one of the two is a folder")
        return target.rstrip("/")

    async def versions(self, reply: Reply, path: str) -> None:
        for key in await self._readings(path):
            found = False
            async with aclosing(history(self._remote, key)) as versions:
                async for version in versions:
                    found = True
                    await reply.item(
                        {
                            "path": path_text(names.path_of(version.info.key)),
                            "version": version.info.version,
                            "created_ns": version.info.created_ns,
                            "size": version.info.size,
                            "deleted": version.is_delete_marker,
                            "latest": version.is_latest,
                        }
                    )
            if found:
                return
        raise Failure(f"{self._session.shown(path)} has no versions in the bucket")

    async def restore(self, reply: Reply, path: str, version: str | None, at: int | None) -> Message:
        self._check_writable()
        if at is None:
            key = await self._key(path)
            sources = [await self._named_version(path, key, version)]
        else:
            key, sources = await self._as_it_was(path, at)
        if await self._kind(path) not in (None, is_folder(key)):
            raise Failure(
                f"{self._session.shown(path)} would be both a file and a folder; move it away first"
            )
        return await self._copy(reply, await plan_copies(self._remote, sources, key, key), path)

    async def _named_version(self, path: str, key: bytes, wanted: str | None) -> ObjectInfo:
        if is_folder(key):
            raise Failure(
                f"{self._session.shown(path)} is a folder, which has no version of its own; use --at"
            )
        async with aclosing(history(self._remote, key)) as versions:
            async for version in versions:
                if version.info.version == wanted:
                    if version.is_delete_marker:
                        raise Failure("that version records a deletion; choose an earlier one")
                    return version.info
        raise Failure(f"{self._session.shown(path)} has no version {wanted}; `storjfs versions` lists them")

    async def _as_it_was(self, path: str, at: int) -> tuple[bytes, list[ObjectInfo]]:
        past = AsOf(self._remote, at)
        for key in await self._readings(path):
            if found := await objects_at(past, key):
                return key, list(found.values())
        raise Failure(
            f"the bucket holds no version of {self._session.shown(path)} from {format_time(at)}; "
            "`storjfs versions` lists what it has"
        )

    async def share(self, reply: Reply, path: str, read_only: bool, expires: int | None) -> Message:
        if not await self._kind(path):
            raise Failure(f"{self._session.shown(path)} is not a folder; only folders can be shared")
        key = await self._key(path)
        grant = self._session.place.share(key, read_only, expires)
        return {"grant": grant, "location": f"{self._session.plan.location}/{path_text(key)}".rstrip("/")}

    async def _copy(self, reply: Reply, copies: list[Copy], changed_path: str) -> Message:
        copier = Copier(self._remote, copies)
        reply.progress = copier.progress
        try:
            await copier.run()
        finally:
            with trio.move_on_after(REFRESH_SECONDS, shield=True):
                await self._volume.refresh(path_bytes(changed_path))
        return copier.progress()

    def _check_writable(self) -> None:
        if self._session.plan.read_only:
            raise Failure(f"{self._session.plan.mountpoint} is mounted read-only")

    async def _kind(self, path: str) -> bool | None:
        """True for a folder, False for a file, None for nothing."""
        with self._session.naming(path):
            try:
                return await self._volume.is_folder(path_bytes(path))
            except FileNotFoundError:
                return None

    async def _key(self, path: str) -> bytes:
        with self._session.naming(path):
            return await self._volume.key_of(path_bytes(path))

    async def _readings(self, path: str) -> list[bytes]:
        """A path that is gone may have been a folder or a file. Ruling out a folder is the cheaper."""
        key = await self._key(path)
        return [key + b"/", key] if await self._kind(path) is None else [key]
