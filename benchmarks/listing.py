"""Times a page of a listing on `storjfs serve` in a small bucket and in a large one, then under many clients.

    python benchmarks/listing.py [--small 10000] [--large 1000000] [--clients 50]

The buckets are filled through the database, since a million uploads would take far longer than the
measurement. Each size has a server of its own, and their pages are timed in turns so that both see the same
load. Exits non-zero if a page of the large bucket takes over twice as long, or if any call fails.
"""

import argparse
import base64
import contextlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import trio

from storjfs.crypto.grant import Grant
from storjfs.crypto.identity import Identity
from storjfs.server.buckets import Bucket, Buckets, Versioning
from storjfs.server.folder import DataFolder
from storjfs.server.objects import UNVERSIONED, Objects, UserData
from storjfs.wire.address import Address
from storjfs.wire.channel import METAINFO, call, open_channel
from storjfs.wire.pb import metainfo_pb2 as pb
from storjfs.wire.pb.streams_pb2 import StreamMeta

PAGE = 1000
ROUNDS = 41
PAGES_PER_CLIENT = 5
FLAT, NESTED = b"flat", b"nested"
FOLDER = b"P-in-the-middle-of-the-keys/"
# name: bucket, prefix, whether to start at a random key
CASES = {
    "flat bucket, any page": (FLAT, b"", True),
    "top level, nearly all objects in one subfolder": (NESTED, b"", False),
    "inside that subfolder, any page": (NESTED, FOLDER, True),
}


def random_name(chance: random.Random) -> bytes:
    """As long as an encrypted name."""
    return base64.urlsafe_b64encode(chance.randbytes(33))


def fill(data: Path, count: int) -> None:
    folder, chance = DataFolder(data), random.Random(count)
    metadata = StreamMeta(encrypted_stream_info=bytes(90)).SerializeToString()
    user_data = UserData(os.urandom(24), os.urandom(48), metadata)
    names = [random_name(chance) for _ in range(count)]
    layouts = {FLAT: names, NESTED: names[: PAGE - 1] + [FOLDER + name for name in names[PAGE - 1 :]]}
    with folder.held(create=True), folder.open_database(create=True) as database:
        database.execute("PRAGMA cache_size = -500000")
        objects = Objects(database)
        for bucket, keys in layouts.items():
            with database.transaction():
                Buckets(database).save(Bucket(bucket, 0, Versioning.NEVER_ENABLED, b""))
                for key in keys:  # in no order, as real uploads come
                    record = objects.fresh(bucket, key).with_user_data(user_data)
                    objects.insert(
                        record._replace(version=1, status=UNVERSIONED, latest=True, cipher=2, block_size=7424)
                    )


@contextlib.contextmanager
def serving(data: Path) -> Iterator[Grant]:
    command = [sys.executable, "-m", "storjfs.cli.serve", "--data", data, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            if not any(line.startswith("Ready") for line in server.stdout):
                sys.exit("the server did not start")
            yield Grant.parse((data / "access.grant").read_text().strip())
        finally:
            server.terminate()


class Lister:
    def __init__(self, grant: Grant) -> None:
        self._channel = open_channel(Address.parse(grant.satellite_address), Identity.generate())
        self._api_key = grant.api_key.serialize()
        self._chance = random.Random()

    async def time_page(self, bucket: bytes, prefix: bytes, anywhere: bool) -> float:
        # Starting before "a" leaves over a third of the keys, so the page is always full.
        cursor = bytes([self._chance.choice(b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ")]) + random_name(
            self._chance
        )
        request = pb.ListObjectsRequest(
            header={"api_key": self._api_key},
            bucket=bucket,
            encrypted_prefix=prefix,
            encrypted_cursor=cursor if anywhere else b"",
            use_object_includes=True,
            object_includes={"metadata": True},
        )
        start = time.perf_counter()
        page = await call(self._channel, METAINFO + "ListObjects", request, pb.ListObjectsResponse)
        seconds = time.perf_counter() - start
        if len(page.items) != PAGE:
            raise RuntimeError(f"a page had {len(page.items)} items")
        return seconds


async def compare(small: Grant, large: Grant) -> float:
    listers, ratios = [Lister(small), Lister(large)], []
    for name, case in CASES.items():
        rounds = [[await lister.time_page(*case) for lister in listers] for _ in range(ROUNDS)]
        few, many = map(statistics.median, zip(*rounds, strict=True))
        ratios.append(many / few)
        print(f"{name:48} {few * 1000:6.1f} ms {many * 1000:6.1f} ms   ratio {many / few:.2f}")
    return max(ratios)


async def crowd(grant: Grant, clients: int) -> None:
    async def client(lister: Lister) -> None:
        for _ in range(PAGES_PER_CLIENT):
            await lister.time_page(*random.choice(list(CASES.values())))

    async with trio.open_nursery() as nursery:
        for _ in range(clients):
            nursery.start_soon(client, Lister(grant))
    print(f"{clients} clients at once listed {clients * PAGES_PER_CLIENT} pages with no error")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", type=int, default=10_000)
    parser.add_argument("--large", type=int, default=1_000_000)
    parser.add_argument("--clients", type=int, default=50)
    options = parser.parse_args()
    if min(options.small, options.large) < 5 * PAGE:
        parser.error(f"a bucket needs at least {5 * PAGE} objects for its pages to be full")
    with tempfile.TemporaryDirectory() as scratch:
        small_data, large_data = Path(scratch, "small"), Path(scratch, "large")
        fill(small_data, options.small)
        fill(large_data, options.large)
        with serving(small_data) as small, serving(large_data) as large:
            print(f"Median time of a {PAGE}-item page, among {options.small} and {options.large} objects:")
            worst = trio.run(compare, small, large)
            trio.run(crowd, large, options.clients)
    print(f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    if worst > 2:
        sys.exit("a page took more than twice as long in the large bucket")


if __name__ == "__main__":
    main()
