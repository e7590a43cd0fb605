"""Uploads through a slow uplink, with storjfs and rclone mount in turn. See docs/performance.md."""

import argparse
import contextlib
import json
import os
import random
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

from clients import CLIENTS, Client, Rclone, Storjfs, run
from compare import proxy, satellite
from shaper import Shaper, own_network

from storjfs.crypto.content import SegmentCipher
from storjfs.crypto.erasure import Scheme

SMALL_SIZE = 100_000
SEGMENT_SIZE = 64 << 20
PIECES = 80
COMMIT_SIZE = 53_000  # of a segment, on Storj's satellites
PROBES_AT = (0.2, 0.45, 0.7)  # shares of the least time that the upload can take
GIVE_UP_AFTER = 4  # times the least time, and two minutes
WORKLOADS = ("small", "large", "drop", "stop")

Row = dict[str, float]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--clients", default="storjfs,rclone", help="of storjfs, baseline and rclone")
    add("--access", type=Path, help="a file with a grant; without one, `storjfs serve` is started")
    add("--ports", help="with --access: SATELLITE,FIRST_NODE:END:STEP, all on 127.0.0.1")
    add("--rates", type=float, nargs="+", default=[2, 10, 50], help="in Mbit/s")
    add("--rtt", type=float, default=30, help="in ms, beside the time in the queue")
    add("--tcp", default="cubic", help="the kernel's congestion control")
    add("--work", default="small,large", help=f"of {', '.join(WORKLOADS)}")
    add("--files", type=int, default=150, help="how many small files")
    add("--mib", type=int, help="the size of the large file; by default 12 for each Mbit/s, up to 192")
    add("--pause", type=float, default=600, help="seconds at 2 Mbit/s for drop, or stopped for stop")
    add("--json", type=Path, help="where to save the rows")
    parser.set_defaults(embedded=False, faults=False)
    options = parser.parse_args()
    if options.access and not options.ports:
        parser.error("--access needs --ports")
    if unknown := set(options.work.split(",")) - set(WORKLOADS):
        parser.error(f"no such work: {', '.join(unknown)}")
    return options


def needed_bytes(size: int) -> int:
    """Of the pieces and commits of one file, with no header of any protocol."""
    cipher, scheme = SegmentCipher(bytes(32), 0, 0), Scheme(29, 110, 256)
    segments = [min(SEGMENT_SIZE, size - start) for start in range(0, size, SEGMENT_SIZE)]
    return sum(PIECES * scheme.piece_size(cipher.encrypted_size(each)) + COMMIT_SIZE for each in segments)


def make_files(folder: Path, count: int, size: int) -> Path:
    folder.mkdir(parents=True)
    for number in range(count):
        (folder / f"file{number}").write_bytes(random.Random(f"{folder.name}/{number}").randbytes(size))
    return folder


class Trial:
    """One client copies one folder into a bucket of its own."""

    def __init__(self, client: Client, witness: Rclone, shaper: Shaper, source: Path, rate: float) -> None:
        self.client, self.witness, self.shaper, self.source, self.rate = client, witness, shaper, source, rate
        self.needed = sum(needed_bytes(path.stat().st_size) for path in source.iterdir())
        self.least_seconds = self.needed * 8 / (rate * 1e6)
        self.may_drain = threading.Event()
        self.row: Row = {"ls": 0, "read": 0, "errors": 0}
        self.probes = [make_files(client.home / f"probes/probe{n}", 5, SMALL_SIZE) for n in range(3)]

    def run(self, disturb: Callable[["Trial", Future[None]], None], pause: float) -> Row:
        client, self.pause = self.client, pause
        self.witness.tool("copy", client.home / "probes", f":storj:{client.bucket}")
        client.many_files = len(os.listdir(self.source)) > 1
        client.mount()
        self.shaper.limit(self.rate)
        before, cpu, self.start = self.shaper.carried(), client.cpu_seconds(), time.monotonic()
        with ThreadPoolExecutor(1) as pool:
            upload = pool.submit(self._upload)
            try:
                if disturb is not stop:  # `sync` gives up on a daemon that does not answer
                    self.may_drain.set()
                disturb(self, upload)
                self.may_drain.set()
                self.watch(upload, GIVE_UP_AFTER * self.least_seconds + 120 + pause * (disturb is not browse))
                seconds, after = self.row.get("seconds", time.monotonic() - self.start), self.shaper.carried()
                cpu, given_up = client.cpu_seconds() - cpu, not upload.done()
            finally:
                if not upload.done():
                    client.kill()  # or the upload would run to its end
                self.may_drain.set()
        self.shaper.limit(None)
        self.row |= {
            "seconds": seconds,
            "failed": given_up or bool(upload.exception()) or not self._is_stored(),
            "cpu": cpu,
            "sent": after.offered - before.offered,
            "needed": self.needed,
            "busy": (after.passed - before.passed) * 8 / (self.rate * 1e6) / seconds,
        }
        return self.row

    def _upload(self) -> None:
        try:
            run("cp", "-r", self.source, self.client.path / "sent")
            self.may_drain.wait()
            self.client.await_upload()
            self.client.drain()
        finally:
            self.row["seconds"] = time.monotonic() - self.start

    def _is_stored(self) -> bool:
        """Every byte, as another rclone process downloads it. A folder may have a marker beside them."""
        try:
            stored = f":storj:{self.client.bucket}/sent"
            self.witness.tool("check", "-q", "--download", "--one-way", self.source, stored)
        except subprocess.CalledProcessError:
            return False
        return True

    def watch(self, upload: Future[None], until: float) -> bool:
        """Count the looks at `storjfs status` that show trouble. False once the upload has ended."""
        while (left := self.start + until - time.monotonic()) > 0:
            if wait([upload], min(left, 5)).done:
                return False
            if isinstance(self.client, Storjfs):
                command = [sys.executable, "-m", "storjfs", "status", "--json", self.client.path]
                status = json.loads(subprocess.run(command, env=self.client.env, capture_output=True).stdout)
                if status["errors"] or not status["online"]:
                    self.complain(status["errors"] or "offline")
        return True

    def complain(self, trouble: object) -> None:
        self.row["errors"] += 1
        print(f"{self.client.name} after {time.monotonic() - self.start:.0f} s: {trouble}", file=sys.stderr)

    def timed(self, cell: str, *command: object) -> None:
        start = time.monotonic()
        if (done := subprocess.run(list(map(str, command)), capture_output=True)).returncode:
            self.complain(done.stdout + done.stderr)
        self.row[cell] = max(self.row[cell], time.monotonic() - start)


def browse(trial: Trial, upload: Future[None]) -> None:
    for share, folder in zip(PROBES_AT, trial.probes, strict=True):
        if trial.watch(upload, share * trial.least_seconds):
            trial.timed("ls", "ls", "-l", trial.client.path / folder.name)
            trial.timed("read", "cmp", trial.client.path / folder.name / "file2", folder / "file2")


def drop(trial: Trial, upload: Future[None]) -> None:
    trial.watch(upload, trial.least_seconds / 3)
    trial.shaper.limit(2)
    trial.watch(upload, trial.least_seconds / 3 + trial.pause)
    trial.shaper.limit(trial.rate)


def stop(trial: Trial, upload: Future[None]) -> None:
    trial.watch(upload, trial.least_seconds / 3)
    assert trial.client.process
    trial.client.process.send_signal(signal.SIGSTOP)
    try:
        time.sleep(trial.pause)
    finally:
        trial.client.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def new_trial(name: str, grant: str, shaper: Shaper, source: Path, rate: float) -> Iterator[Trial]:
    with tempfile.TemporaryDirectory(prefix="storjfs-bench-") as folder:
        work, bucket = Path(folder), f"bench-{secrets.token_hex(6)}"
        witness, client = Rclone(work / "witness", grant, bucket), CLIENTS[name](work, grant, bucket)
        witness.tool("mkdir", f":storj:{bucket}")
        try:
            yield Trial(client, witness, shaper, source, rate)
        finally:
            shaper.limit(None)
            client.unmount()
            witness.tool("purge", f":storj:{bucket}")


def show(rate: float, work: str, name: str, row: Row) -> None:
    seconds = f"{row['seconds']:.1f}" + " (failed)" * bool(row["failed"])
    sent = [f"{row['sent'] / 1e6:.1f}", f"{row['sent'] / row['needed']:.3f}", f"{row['busy']:.0%}"]
    rest = [f"{row['ls']:.2f}", f"{row['read']:.2f}", f"{row['errors']:.0f}", f"{row['cpu']:.1f}"]
    print("|", " | ".join([f"{rate:g}", work, name, seconds, *sent, *rest]), "|", flush=True)


def trials(options: argparse.Namespace, grant: str, folder: Path) -> Iterator[tuple[float, str, str, Row]]:
    shaper = Shaper(options.tcp)
    for rate in options.rates:
        for work in options.work.split(","):
            large_size = (options.mib or min(192, int(12 * rate))) << 20
            count, size = (options.files, SMALL_SIZE) if work == "small" else (1, large_size)
            source = make_files(folder / f"{work}-{rate}", count, size)
            for name in options.clients.split(","):
                with new_trial(name, grant, shaper, source, rate) as trial:
                    yield (
                        rate,
                        work,
                        name,
                        trial.run({"drop": drop, "stop": stop}.get(work, browse), options.pause),
                    )


def main() -> None:
    options, rows = parse_options(), []
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    print("| Mbit/s | Work | Client | Seconds | Sent MB | Of the need | Busy | ls | Read | Errors | CPU s |")
    print("|---" * 11 + "|")
    with (
        tempfile.TemporaryDirectory(prefix="storjfs-bench-") as folder,
        contextlib.nullcontext() if options.access else own_network(),  # so that runs can go side by side
        satellite(options, Path(folder), "--storj-limits") as grant,
        proxy(options, options.rtt).entered(),
    ):
        for row in trials(options, grant, Path(folder)):
            show(*row)
            rows.append(row)
            if options.json:
                options.json.write_text(json.dumps(rows))


if __name__ == "__main__":
    main()
