"""How time and memory grow with the size of a folder and of a file, on our server or another."""

import argparse
import hashlib
import os
import random
import secrets
import tempfile
import time
from pathlib import Path

import trio
from clients import Storjfs
from compare import satellite

from storjfs.remote.base import BytesSource
from storjfs.remote.storj import open_project

METADATA = {
    "rclone:mtime": "2026-01-02T03:04:05.123456789Z",
    **dict.fromkeys(("storjfs:atime", "storjfs:ctime"), "1767323045123456789"),
    "storjfs:format": "1",
    "storjfs:write": "0123456789abcdef",
}


async def populate(grant: str, bucket: str, count: int) -> None:
    async with open_project(grant) as project, trio.open_nursery() as nursery:
        await project.create_bucket(bucket)
        remote, numbers = project.remote(bucket), iter(range(count))

        async def work() -> None:
            for number in numbers:
                await remote.put(b"d/photo-%08d.jpg" % number, BytesSource(b"x"), METADATA, None)

        for _ in range(400):
            nursery.start_soon(work)


def folder(client: Storjfs, count: int) -> None:
    assert client.grant
    trio.run(populate, client.grant, client.bucket, count)
    client.mount()
    start, entries = time.perf_counter(), os.scandir(client.path / "d")
    total = next(entries).stat().st_size
    first = time.perf_counter() - start
    total += sum(entry.stat().st_size for entry in entries)
    assert total == count
    seconds, peak = time.perf_counter() - start, client.peak_bytes() / 1e6
    print(f"{count} objects: first entry {first:.2f} s, all {seconds:.2f} s, peak {peak:.0f} MB", flush=True)


def file(client: Storjfs, mib: int) -> None:
    client.mount()
    block, written = random.Random(0).randbytes(1 << 20), hashlib.sha256()
    start = time.perf_counter()
    with open(client.path / "big", "wb") as big:
        for number in range(mib):
            written.update(data := b"%08d" % number + block[8:])
            big.write(data)
    client.drain()
    write = f"stored in {time.perf_counter() - start:.1f} s, peak {client.peak_bytes() / 1e6:.0f} MB"
    with open(client.path / "big", "rb") as big:
        # By the same daemon, and from the nodes if the file was too large to cache.
        os.posix_fadvise(big.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert hashlib.file_digest(big, "sha256").digest() == written.digest()
    read = f"peak {client.peak_bytes() / 1e6:.0f} MB once it was read back"
    client.unmount()
    client.mount()
    start = time.perf_counter()
    with open(client.path / "big", "rb") as big:
        assert hashlib.file_digest(big, "sha256").digest() == written.digest()
    read += f"; read cold in {time.perf_counter() - start:.1f} s, peak {client.peak_bytes() / 1e6:.0f} MB"
    print(f"{mib} MiB: {write}; {read}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--access", type=Path, help="a file with a grant; the buckets are left behind")
    parser.add_argument("--objects", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--mib", type=int, nargs="*", default=[410, 4096])
    options = parser.parse_args(namespace=argparse.Namespace(embedded=False))
    with (
        tempfile.TemporaryDirectory(prefix="storjfs-bench-") as work,
        satellite(options, Path(work)) as grant,
    ):
        for measure, sizes in ((folder, options.objects), (file, options.mib)):
            for size in sizes:
                bucket = f"scale-{secrets.token_hex(6)}"
                client = Storjfs(Path(work, bucket), grant, bucket)
                try:
                    measure(client, size)
                finally:
                    client.unmount()


if __name__ == "__main__":
    main()
