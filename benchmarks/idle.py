"""Times `storjfs status`, and measures what a mount costs while nothing happens.

    python benchmarks/idle.py [--seconds 60]

The mount uses the embedded store, in a scratch home folder, and has just sent 100 small files. The store's
own process is reported apart, since a mount of the Storj network has none. Exits non-zero if `status` takes
250 ms or more, or if the idle daemon uses 1 % of a core or 100 MB.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS = 21
SETTLE_SECONDS = 5


def storjfs(*arguments: str | Path) -> bytes:
    return subprocess.run(
        [sys.executable, "-m", "storjfs", *arguments], check=True, capture_output=True
    ).stdout


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def status_milliseconds(folder: Path) -> float:
    started = time.perf_counter()
    storjfs("status", folder)
    return (time.perf_counter() - started) * 1000


def measure(folder: Path, seconds: float) -> bool:
    for number in range(100):
        (folder / f"file-{number}").write_bytes(os.urandom(10_000))
    storjfs("sync", folder)
    daemon = json.loads(storjfs("status", folder, "--json"))["pid"]
    store = int(Path(f"/proc/{daemon}/task/{daemon}/children").read_text())

    times = [status_milliseconds(folder) for _ in range(RUNS)]
    print(f"status: median {statistics.median(times):.0f} ms, slowest {max(times):.0f} ms, of {RUNS} runs")

    time.sleep(SETTLE_SECONDS)
    before = {pid: cpu_seconds(pid) for pid in (daemon, store)}
    time.sleep(seconds)
    percent = {pid: (cpu_seconds(pid) - used) / seconds * 100 for pid, used in before.items()}
    for name, pid in (("daemon", daemon), ("embedded store", store)):
        print(f"idle {name}: {percent[pid]:.2f} % of a core, {resident_megabytes(pid):.0f} MB resident")
    return statistics.median(times) < 250 and percent[daemon] < 1 and resident_megabytes(daemon) < 100


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=60, help="how long to watch the idle mount")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        os.environ.update({f"XDG_{kind}_HOME": f"{home}/{kind}" for kind in ("CONFIG", "DATA", "STATE")})
        (folder := Path(home, "mount")).mkdir()
        storjfs("mount", "idle", folder, "--local")
        try:
            return 0 if measure(folder, seconds) else 1
        finally:
            storjfs("unmount", folder)


if __name__ == "__main__":
    sys.exit(main())
