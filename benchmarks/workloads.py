"""The work that is timed. Every byte that is read back is checked."""

import itertools
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from clients import Client, Rclone, run
from link import Totals

Results = dict[str, dict[str, float]]

APPENDS, LINE = 50_000, b"x" * 99 + b"\n"
COMMITS = 300


def standard_library(count: int) -> dict[str, bytes]:
    """A real source tree: the first source files of this Python by name, repeated if it has too few."""
    root = Path(sysconfig.get_path("stdlib"))
    paths = sorted(path for path in root.rglob("*.py") if "site-packages" not in path.parts)
    copies = ((f"copy{n}/" * bool(n), path) for n in itertools.count() for path in paths)
    return {
        f"{to}{path.relative_to(root)}": path.read_bytes() for to, path in itertools.islice(copies, count)
    }


class Inputs:
    def __init__(self, folder: Path, size: int, count: int) -> None:
        rng = random.Random(1)
        self.big, self.tar, self.size = folder / "big", folder / "tree.tar", size
        with self.big.open("wb") as big:
            for _ in range(size >> 20):
                big.write(rng.randbytes(1 << 20))
        self.files = standard_library(count)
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
        figures = {name: round(figure, 2) for name, figure in self.results[row].items()}
        print(f"{client.name:8} {row:32}", figures, file=sys.stderr)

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

    def appends(self) -> None:
        path = self.client.path / "log"
        self.remount()
        with self.timed(f"{APPENDS:,} appends"), path.open("ab", buffering=0) as log:
            for _ in range(APPENDS):
                log.write(LINE)
        self._remount_once_stored()
        assert path.read_bytes() == LINE * APPENDS

    def commits(self) -> None:
        path = self.client.path / "database"
        self.remount()
        with self.timed(f"{COMMITS} SQLite commits"), closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE lines (line BLOB)")
            for _ in range(COMMITS):
                with database:
                    database.execute("INSERT INTO lines VALUES (?)", [LINE])
        self._remount_once_stored()
        with closing(sqlite3.connect(path)) as database:
            assert database.execute("SELECT line FROM lines").fetchall() == [(LINE,)] * COMMITS

    def _remount_once_stored(self) -> None:
        self.client.await_upload()
        self.client.drain()
        self.remount()

    def untar(self) -> None:
        self.client.many_files = True
        self.remount()
        with self.timed("untar, until stored"):
            with self.timed("untar, until tar returns"):
                run("tar", "-xf", self.inputs.tar, "-C", self.client.path)
            self.client.drain()
        self._check_stored("tree", sum(map(len, self.inputs.files.values())))

    def browse(self) -> None:
        tree, files = self.client.path / "tree", self.inputs.files
        self.remount()
        with self.timed("ls -lR cold"):
            assert run("ls", "-lR", tree).count(b".py\n") == len(files)
        self.remount()
        with self.timed("cat cold"):
            assert run("cat", *files, cwd=tree) == b"".join(files.values())

    def git(self) -> None:
        def git(*args: str) -> bytes:
            author = ["-c", "user.name=benchmark", "-c", "user.email=benchmark@example.invalid"]
            return run("git", *author, "-C", self.client.path / "tree", *args, env=self.client.env)

        self.remount()
        git("init", "-q", "-b", "main")
        run("ls", "-lR", self.client.path / "tree")
        run("cat", *self.inputs.files, cwd=self.client.path / "tree")  # as if it had just been unpacked
        with self.timed("git add and commit"):
            git("add", ".")
            git("commit", "-qm", "Add the tree")
        self._remount_once_stored()
        with self.timed("git status cold"):
            assert not git("status", "--porcelain")
        shutil.rmtree(self.client.path / "tree/.git")
        self.client.drain()

    def rename(self) -> None:
        root = self.client.path
        self.remount()
        with self.timed("rename, until stored"):
            with self.timed("rename, until mv returns"):
                subprocess.run(["mv", root / "tree", root / "moved"], capture_output=True, check=True)
            self.client.drain()
        self.results["rename, until stored"]["failed"] = self.results["rename, until mv returns"]["failed"]
        self.remount()
        self.results["rename, until stored"]["moved"] = sum(
            name.endswith(".py") for _, _, names in os.walk(root / "moved") for name in names
        )

    def remove(self) -> None:
        root = self.client.path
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


# In the order in which they run, each with the one whose files it needs.
WORKLOADS = {
    "large": (Session.large, None),
    "scattered": (Session.scattered, "large"),
    "small-writes": (Session.small_writes, None),
    "appends": (Session.appends, None),
    "sqlite": (Session.commits, None),
    "untar": (Session.untar, None),
    "browse": (Session.browse, "untar"),
    "git": (Session.git, "untar"),
    "rename": (Session.rename, "untar"),
    "remove": (Session.remove, "untar"),
}
GROUPS = {"tree": ["untar", "browse", "rename", "remove"], "all": list(WORKLOADS)}


def chosen(names: list[str]) -> list[Callable[[Session], None]]:
    """These workloads, and those that they need. KeyError for an unknown name."""
    wanted = {each for name in names for each in GROUPS.get(name, [name])}
    wanted |= {WORKLOADS[name][1] for name in wanted}
    return [work for name, (work, _) in WORKLOADS.items() if name in wanted]
