"""Mounts storjfs and its rivals in turn on one satellite, and compares them. See docs/performance.md."""

import argparse
import contextlib
import json
import math
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from clients import CLIENTS, Rclone
from link import Link, loopback_totals
from report import table
from workloads import GROUPS, WORKLOADS, Inputs, Results, Session, chosen

SERVE_PORT = 17000


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--clients",
        default="storjfs,rclone",
        help=f"of {', '.join(CLIENTS)}; the first is compared to the rest",
    )
    add("--embedded", action="store_true", help="use the embedded store, and no satellite")
    add("--access", type=Path, help="a file with a grant; without one, `storjfs serve` is started")
    add("--ports", help="for a delay with --access: SATELLITE,FIRST_NODE:END:STEP, all on 127.0.0.1")
    add("--rtt", type=float, nargs="+", default=[0, 30], help="round trips in ms; 0 is plain loopback")
    add("--faults", action="store_true", help="stall a tenth of the nodes and slow another tenth")
    add("--work", default="large,scattered,tree", help=f"of {', '.join([*WORKLOADS, *GROUPS])}")
    add("--mib", type=int, default=1024, help="the size of the large file")
    add("--files", type=int, default=500)
    add("--runs", type=int, default=3)
    add("--minutes", type=float, default=math.inf, help="leave out runs that would end later than this")
    add("--json", type=Path, help="where to save every run")
    options = parser.parse_args()
    if unknown := set(options.clients.split(",")) - set(CLIENTS):
        parser.error(f"no such client: {', '.join(unknown)}")
    if "baseline" in options.clients and "STORJFS_BASELINE" not in os.environ:
        parser.error("the client baseline needs STORJFS_BASELINE, the folder of another checkout")
    try:
        options.work = chosen(options.work.split(","))
    except KeyError as error:
        parser.error(f"no such work: {error}")
    if options.embedded:
        options.rtt = [0]
    elif options.access and any(options.rtt) and not options.ports:
        parser.error("a delay with --access needs --ports; or give --rtt 0")
    return options


@contextlib.contextmanager
def satellite(options: argparse.Namespace, work: Path, *serve_flags: str) -> Iterator[str | None]:
    if options.embedded or options.access:
        yield options.access and options.access.read_text().strip()
        return
    options.ports = f"{SERVE_PORT},{SERVE_PORT + 1}:{SERVE_PORT + 111}:1"
    serve = [
        "serve",
        "--data",
        work / "server",
        "--listen",
        f"127.0.0.1:{SERVE_PORT}",
        "--rs",
        "29/35/80/110",
    ]
    server = subprocess.Popen(
        [sys.executable, "-m", "storjfs", *serve, "--nodes", "110", *serve_flags], stdout=subprocess.DEVNULL
    )
    try:
        while not (grant := work / "server/access.grant").exists():
            if server.poll() is not None:
                raise SystemExit("storjfs serve did not start")
            time.sleep(0.1)
        yield grant.read_text().strip()
    finally:
        server.kill()


@contextlib.contextmanager
def new_session(name: str, grant: str | None, inputs: Inputs, link: Link | None) -> Iterator[Session]:
    work, bucket = Path(tempfile.mkdtemp(prefix="storjfs-bench-")), f"bench-{secrets.token_hex(6)}"
    witness = Rclone(work / "witness", grant, bucket) if grant else None
    if witness:
        witness.tool("mkdir", f":storj:{bucket}")
    client = CLIENTS[name](work, grant, bucket)
    try:
        yield Session(client, witness, inputs, link.totals if link else loopback_totals)
    finally:
        client.unmount()
        if witness:
            witness.tool("purge", f":storj:{bucket}")
        shutil.rmtree(work, ignore_errors=True)


def one_run(
    names: list[str], options: argparse.Namespace, grant: str | None, inputs: Inputs, link: Link | None
) -> dict[str, Results]:
    """The clients take turns at each workload, so that they meet the machine in much the same state."""
    with contextlib.ExitStack() as stack:
        sessions = {name: stack.enter_context(new_session(name, grant, inputs, link)) for name in names}
        for workload in options.work:
            for session in sessions.values():
                workload(session)
                session.client.unmount()
    return {name: session.results for name, session in sessions.items()}


def proxy(options: argparse.Namespace, rtt: float) -> Link:
    first, nodes = options.ports.split(",")
    return Link(int(first), list(range(*map(int, nodes.split(":")))), rtt / 1000, options.faults)


def measure(
    options: argparse.Namespace, grant: str | None, inputs: Inputs, rtt: float
) -> dict[str, list[Results]]:
    link, names = proxy(options, rtt) if rtt else None, options.clients.split(",")
    runs: dict[str, list[Results]] = {name: [] for name in names}
    with link.entered() if link else contextlib.nullcontext():
        start = time.monotonic()
        for number in range(options.runs):
            if number and (time.monotonic() - start) / number * (number + 1) > 60 * options.minutes:
                break
            order = names[:: -1 if number % 2 else 1]
            for name, results in one_run(order, options, grant, inputs, link).items():
                runs[name].append(results)
    return runs


def main() -> None:
    options, everything = parse_options(), {}
    signal.signal(
        signal.SIGTERM, lambda *_: sys.exit("stopped")
    )  # so that it unmounts and deletes its buckets
    with (
        tempfile.TemporaryDirectory(prefix="storjfs-bench-") as folder,
        satellite(options, Path(folder)) as grant,
    ):
        inputs = Inputs(Path(folder), options.mib << 20, options.files)
        for rtt in options.rtt:
            runs = everything[f"{rtt:g}"] = measure(options, grant, inputs, rtt)
            count = len(next(iter(runs.values())))
            print(f"Round trip {rtt:g} ms, medians of {count}: {', '.join(runs)}\n")
            print(table(runs, with_traffic=bool(rtt)), flush=True)
            if options.json:
                options.json.write_text(json.dumps(everything))


if __name__ == "__main__":
    main()
