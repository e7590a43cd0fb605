"""The work that is timed. Every byte that is read back is checked."""

import hashlib
import os
import random
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from clients import Client, Rclone, run
from link import Totals

Results = dict[str, dict[str, float]]


class Inputs:
    def __init__(self, folder: Path, size: int, count: int) -> None:
        rng = random.Random(1)
        self.big, self.tar, self.size = folder / "big", folder / "tree.tar", size
        with self.big.open("wb") as big:
            for _ in range(size >> 20):
                big.write(rng.randbytes(1 << 20))
        # Like a source tree: ten files to a folder, half of them under 6 kB, 12.8 kB on average.
        weights = [rng.lognormvariate(0, 1.25) for _ in range(count)]
        scale = 12_800 * count / sum(weights)
        self.files = {
            f"part{n // 10 % 7}/module{n // 10}/file{n}.c": rng.randbytes(int(weight * scale) + 1)
            for n, weight in enumerate(weights)
        }
        for name, data in self.files.items():
            (folder / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "tree" / name).write_bytes(data)
        run("tar", "-cf", self.tar, "-C", folder, "tree")


def stolen_seconds() -> float:
    """CPU time that a virtual machine's host gave to others. It shows how far to trust a row's time."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class Session:
    def __init__(
        self, client: Client, witness: Rclone | None, inputs: Inputs, totals: Callable[[], Totals]
    ) -> None:
        self.client, self.witness, self.inputs, self.totals = client, witness, inputs, totals
        self.results: Results = {}

    @contextmanager
    def timed(self, row: str) -> Iterator[None]:
        """A row whose program fails is kept, and marked."""
        client = self.client
        client.reset_peak()
        stolen = stolen_seconds()
        traffic, cpu, start, failed = self.totals(), client.cpu_seconds(), time.perf_counter(), False
        try:
            yield
        except (OSError, subprocess.CalledProcessError):
            failed = True
        seconds = time.perf_counter() - start
        spent = {
            name: now - then for name, now, then in zip(Totals._fields, self.totals(), traffic, strict=True)
        }
        used = {
            "cpu": client.cpu_seconds() - cpu,
            "peak": client.peak_bytes(),
            "stolen": stolen_seconds() - stolen,
        }
        self.results[row] = {"seconds": seconds, "failed": failed, **used, **spent}
        print(
            f"  {client.name:8} {row:28}", {k: round(v, 2) for k, v in self.results[row].items()}, flush=True
        )

    def remount(self) -> None:
        self.client.unmount()
        os.sync()  # or the nodes' last pieces would be written during the next row
        self.client.mount()

    def _check_stored(self, name: str, size: int) -> None:
        """Before the unmount, which would send whatever is left."""
        if self.witness and (found := self.witness.stored_bytes(name)) != size:
            raise SystemExit(f"{self.client.name} had stored {found} of the {size} bytes of {name}")

    def _write(self, name: str, block: str, size: int, label: str) -> None:
        run("dd", f"if={self.inputs.big}", "of=/dev/null", "bs=1M", "status=none")  # into the page cache
        with self.timed(f"{label}, until stored"):
            with self.timed(f"{label}, until dd returns"):
                amount = [f"bs={block}", f"count={size}", "iflag=count_bytes", "status=none"]
                run("dd", f"if={self.inputs.big}", f"of={self.client.path / name}", *amount)
            self.client.await_upload()
            self.client.drain()
        self._check_stored(name, size)

    def large(self) -> None:
        path, self.client.many_files = self.client.path / "big", False
        self.remount()
        self._write("big", "1M", self.inputs.size, "write")
        self.remount()
        for row in ("read cold", "read again"):
            with self.timed(row):
                run("dd", f"if={path}", "of=/dev/null", "bs=1M", "status=none")
        run("cmp", path, self.inputs.big)

    def scattered(self) -> None:
        self.remount()
        rng = random.Random(2)
        offsets = [rng.randrange(self.inputs.size // 4096) * 4096 for _ in range(30)]
        with self.timed("30 random reads"), open(self.client.path / "big", "rb", buffering=0) as file:
            got = [os.pread(file.fileno(), 4096, offset) for offset in offsets]
        with self.inputs.big.open("rb") as original:
            assert got == [os.pread(original.fileno(), 4096, offset) for offset in offsets]

    def small_writes(self) -> None:
        size, self.client.many_files = min(self.inputs.size, 64 << 20), False
        self.remount()
        self._write("small", "4K", size, "4 KiB writes")
        self.remount()
        run("cmp", "-n", size, self.client.path / "small", self.inputs.big)

    def tree(self) -> None:
        root, files = self.client.path, self.inputs.files
        self.client.many_files = True
        self.remount()
        with self.timed("untar, until stored"):
            with self.timed("untar, until tar returns"):
                run("tar", "-xf", self.inputs.tar, "-C", root)
            self.client.drain()
        self._check_stored("tree", sum(map(len, files.values())))
        self.remount()
        with self.timed("ls -lR cold"):
            listed = run("ls", "-lR", root / "tree")
        assert listed.count(b".c\n") == len(files)
        self.remount()
        with self.timed("cat cold"):
            read = run("cat", *sorted(files), cwd=root / "tree")
        assert (
            hashlib.sha256(read).digest() == hashlib.sha256(b"".join(map(files.get, sorted(files)))).digest()
        )
        with self.timed("rename, until stored"):
            with self.timed("rename, until mv returns"):
                subprocess.run(["mv", root / "tree", root / "moved"], capture_output=True, check=True)
            self.client.drain()
        self.results["rename, until stored"]["failed"] = self.results["rename, until mv returns"]["failed"]
        self.remount()
        self.results["rename, until stored"]["moved"] = sum(
            name.endswith(".c") for _, _, names in os.walk(root / "moved") for name in names
        )
        time.sleep(1)  # a full rate allowance for each
        self.remount()
        with self.timed("rm -rf, until stored"):
            while subprocess.run(
                ["rm", "-rf", root / "tree", root / "moved"], capture_output=True
            ).returncode:
                time.sleep(0.2)  # refused by the rate limit
            self.client.drain()
        self.remount()
        assert not {"tree", "moved"} & set(os.listdir(root))


WORKLOADS = {
    "large": Session.large,
    "scattered": Session.scattered,
    "tree": Session.tree,
    "small-writes": Session.small_writes,
}
