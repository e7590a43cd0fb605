"""A bucket as a second client sees it."""

import contextlib
import os
import secrets
import sys
from collections import Counter
from pathlib import Path

import trio

from storjfs.remote.base import BytesSource
from storjfs.remote.errors import ObjectNotFound
from storjfs.remote.storj import open_project
from tests.support.bookkeeping import without_bookkeeping
from tests.support.mounts import run

RCLONE = Path(sys.executable).with_name("rclone")


class Place:
    """Subclasses give `location` and `env` for a mount, `open_remote`, `rclone_root` and `counts`."""

    def call(self, action):
        async def main():
            async with self.open_remote() as remote:
                return await action(remote)

        return trio.run(main)

    @staticmethod
    async def _list(remote):
        found, cursor = {}, None
        while True:
            page = await remote.list_page(b"", recursive=True, cursor=cursor)
            found |= {os.fsdecode(info.key): info for info in page.objects}
            if (cursor := page.cursor) is None:
                return found

    @staticmethod
    async def _read(remote, info):
        steps = range(0, info.size, 16 << 20)
        return b"".join(
            [await remote.read(info.key, info.version, at, min(16 << 20, info.size - at)) for at in steps]
        )

    def infos(self):
        return self.call(self._list)

    def keys(self):
        return sorted(without_bookkeeping(self.infos()))

    def contents(self):
        async def read_all(remote):
            infos = without_bookkeeping(await self._list(remote))
            return {key: await self._read(remote, info) for key, info in infos.items()}

        return self.call(read_all)

    def files(self):
        """The contents, without folder markers."""
        return {key: data for key, data in self.contents().items() if not key.endswith(".file_placeholder")}

    def get(self, key):
        """None if there is no such object."""

        async def read(remote):
            with contextlib.suppress(ObjectNotFound):  # also if it goes while it is read
                return await self._read(remote, await remote.stat(os.fsencode(key)))
            return None

        return self.call(read)

    def put(self, key, data, metadata=None):
        self.put_many({key: data}, metadata)

    def put_many(self, contents, metadata=None):
        async def store(remote):
            known = await self._list(remote)
            todo = list(contents.items())

            async def work():
                while todo:
                    key, data = todo.pop()
                    replaces = known[key].version if key in known else None
                    await remote.put(os.fsencode(key), BytesSource(data), metadata or {}, replaces)

            async with trio.open_nursery() as nursery:
                for _ in range(min(len(todo), 200)):
                    nursery.start_soon(work)

        self.call(store)

    def delete(self, key):
        async def delete(remote):
            info = await remote.stat(os.fsencode(key))
            assert await remote.delete_many([(info.key, info.version)]) == [None]

        self.call(delete)

    def rclone(self, *args):
        """Stock rclone. An argument that starts with "remote:" is a path in the bucket."""
        paths = [str(arg).replace("remote:", self.rclone_root, 1) for arg in args]
        return run(RCLONE, "--config", os.devnull, *paths, env={**os.environ, **self.rclone_env})


class StorjPlace(Place):
    def __init__(self, grant, network=None, bucket=None, prefix=""):
        self.grant, self.network, self.prefix = grant, network, prefix
        self.bucket = bucket or f"test-{secrets.token_hex(8)}"
        self.location = f"{self.bucket}/{prefix}".rstrip("/")
        self.env = {"STORJFS_ACCESS": grant}
        self.rclone_root = f":storj:{self.location}/"
        self.rclone_env = {"RCLONE_STORJ_ACCESS_GRANT": grant}

    def on_project(self, method, *args, **options):
        async def main():
            async with open_project(self.grant) as project:
                await getattr(project, method)(self.bucket, *args, **options)

        trio.run(main)
        return self

    @contextlib.asynccontextmanager
    async def open_remote(self):
        async with open_project(self.grant) as project:
            yield project.remote(self.bucket, self.prefix.encode())

    def counts(self):
        """Running totals, from the server: objects committed, segments stored, and content bytes served."""
        counters = self.network.counters()
        calls = counters.calls
        return Counter(
            commits=calls["CommitObject"],
            segments=calls["CommitSegment"] + calls["MakeInlineSegment"],
            bytes_out=counters.piece_bytes_out,
        )
