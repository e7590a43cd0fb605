"""Many small files on `storjfs serve`: memory, the time to mount, and how long a fresh save waits."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio
from clients import Storjfs, run

from storjfs.remote.errors import ObjectNotFound
from storjfs.remote.storj import open_project

BUCKET, CONTENT = "many", b"x" * 300
CHURN_RATE, SAVES = 200, 300


@contextmanager
def server(folder: Path) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    command = [sys.executable, "-m", "storjfs", "serve", "--data", folder, "--listen", "127.0.0.1:0"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        while not (grant := folder / "access.grant").exists():
            if process.poll() is not None:
                raise SystemExit("storjfs serve did not start")
            time.sleep(0.1)
        yield process, grant.read_text().strip()
    finally:
        process.kill()


@contextmanager
def phase(client: Storjfs, name: str) -> Iterator[None]:
    start, cpu = time.perf_counter(), client.cpu_seconds()
    yield
    seconds, cpu = time.perf_counter() - start, client.cpu_seconds() - cpu
    print(f"{name}: {seconds:.1f} s, {cpu:.1f} s of CPU, peak {client.peak_bytes() / 1e6:.0f} MB", flush=True)


def save(client: Storjfs, name: str, count: int = 1) -> None:
    """Says how long it takes until another client finds them."""

    async def find_all() -> None:
        assert client.grant
        async with open_project(client.grant) as project:
            for key in keys:
                while True:
                    try:
                        await project.remote(BUCKET).stat(key.encode())
                        break
                    except ObjectNotFound:
                        await trio.sleep(0.1)

    keys, start = [f"documents/{name} {number}" for number in range(count)], time.perf_counter()
    for key in keys:
        (client.path / key).write_bytes(CONTENT)
    trio.run(find_all)
    print(f"  {count} saved {name}: stored after {time.perf_counter() - start:.1f} s", flush=True)


def bulk(client: Storjfs, serving: subprocess.Popen[bytes], count: int, per_folder: int) -> None:
    serving.send_signal(signal.SIGSTOP)  # so that all are pending
    with phase(client, f"write {count:,}"):
        for number in range(count):
            folder = f"{client.path}/tree/{number // per_folder}"
            if number % per_folder == 0:
                os.makedirs(folder)
            with open(f"{folder}/{number}", "wb") as file:
                file.write(CONTENT)
    client.kill()
    run("fusermount3", "-uz", client.path)
    serving.send_signal(signal.SIGCONT)
    start = time.perf_counter()
    client.mount()
    assert (client.path / f"tree/0/{min(count, per_folder) - 1}").read_bytes() == CONTENT
    print(f"  a new mount answers after {time.perf_counter() - start:.1f} s", flush=True)
    with phase(client, "send"):
        save(client, "behind the backlog")
        client.drain()
    with phase(client, "rename"):
        os.rename(client.path / "tree", client.path / "moved")
        time.sleep(2)
        save(client, "beside the rename")
        client.drain()
    with phase(client, "remove"):
        removed = run("rm", "-rv", client.path / "moved").count(b"removed '")
        client.drain()
    assert removed == count


def churn(client: Storjfs) -> None:
    def make_and_remove() -> None:
        while not done.wait(1 / CHURN_RATE):
            (client.path / "documents/temporary").write_bytes(CONTENT)
            (client.path / "documents/temporary").unlink()

    done = threading.Event()
    (thread := threading.Thread(target=make_and_remove)).start()
    try:
        time.sleep(2)
        save(client, "under churn", SAVES)
    finally:
        done.set()
        thread.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[20_000, 200_000])
    parser.add_argument("--per-folder", type=int, default=500)
    options = parser.parse_args()
    for count in options.files:
        with (
            tempfile.TemporaryDirectory(prefix="storjfs-bench-") as work,
            server(Path(work, "server")) as (serving, grant),
        ):
            client = Storjfs(Path(work), grant, BUCKET)
            try:
                client.mount()
                (client.path / "documents").mkdir()
                client.drain()
                bulk(client, serving, count, options.per_folder)
                churn(client)
            finally:
                serving.send_signal(signal.SIGCONT)
                client.unmount()


if __name__ == "__main__":
    main()
