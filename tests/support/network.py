"""A satellite with its nodes in a subprocess, for any test, with counters and faults on demand."""

import errno
import json
import random
import signal
import socket
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from storjfs.server.folder import DataFolder
from storjfs.server.grants import revoke
from storjfs.server.pieces import PIECE_NAME, TRAILER_SIZE

REPOSITORY = Path(__file__).parents[2]
_TIMEOUT_SECONDS = 120
_PORTS_PER_BLOCK = 128


@dataclass(frozen=True)
class Counters:
    """Totals since the server last started, or since `reset_counters`. Subtract two to get what lay between.

    `calls` is keyed by method: "ListObjects", "ChunkedMove.Finish", and the nodes' "Upload" and "Download". A
    batch counts under "Batch" or "CompressedBatch", and each item that it reached under its own name. Calls
    that a limit refused count too. A name that was never called gives 0.
    """

    calls: Counter[str]
    round_trips: int = 0  # to the satellite; a batch is one
    piece_bytes_in: int = 0
    piece_bytes_out: int = 0

    def __sub__(self, earlier: "Counters") -> "Counters":
        return Counters(
            self.calls - earlier.calls,
            self.round_trips - earlier.round_trips,
            self.piece_bytes_in - earlier.piece_bytes_in,
            self.piece_bytes_out - earlier.piece_bytes_out,
        )


@dataclass(frozen=True)
class Piece:
    node: int
    number: int
    path: Path

    def remove(self) -> None:
        self.path.unlink()

    def corrupt(self) -> None:
        """Flip every byte, so that any range of it is wrong. Doing it again repairs the piece."""
        stored = self.path.read_bytes()
        flipped = stored[:-TRAILER_SIZE].translate(bytes(range(255, -1, -1)))
        self.path.write_bytes(flipped + stored[-TRAILER_SIZE:])


class Network:
    """The real `storjfs serve`, on loopback.

        with Network(tmp_path / "network", rs="29/35/80/110") as network:
            network.make_bucket("demo")
            before = network.counters()
            ...  # use network.grant
            assert (network.counters() - before).piece_bytes_in == 0

    `nodes` defaults to the scheme's total; with more, failed uploads are retried on spare nodes. With `grpc`,
    `grpc_grant` is a second grant to the same data. Every method blocks, and may be called from any thread.
    Ports, the grant, the data and revocations last across restarts; counters, quotas, faults and the clock's
    offset do not. The server's output is in `log_path`.
    """

    def __init__(
        self,
        data: Path,
        *,
        nodes: int | None = None,
        rs: str = "2/3/4/6",
        storj_limits: bool = False,
        grpc: bool = False,
        scrub_every: str = "never",  # or it would mend what a test has damaged
    ) -> None:
        self.data = Path(data)
        self.log_path = self.data.with_name(f"{self.data.name}.log")
        self.nodes = nodes or int(rs.split("/")[-1])
        self.storj_limits = storj_limits  # may be changed before a restart
        self._reservation, first_port = reserve_ports()
        self.port = first_port + 1
        self._options = ["--data", self.data, "--listen", f"127.0.0.1:{self.port}"]
        self._options += ["--nodes", str(self.nodes), "--rs", rs, "--scrub-every", scrub_every]
        self._options += ["--grpc", f"127.0.0.1:{first_port}"] if grpc else []
        self._process: subprocess.Popen | None = None
        self._lock = threading.RLock()

    def __enter__(self) -> "Network":
        if not self.running:
            self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def grant(self) -> str:
        """Full access, over DRPC."""
        return (self.data / "access.grant").read_text().strip()

    @property
    def grpc_grant(self) -> str:
        return (self.data / "access-grpc.grant").read_text().strip()

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def pid(self) -> int:
        return self._process.pid

    def start(self) -> None:
        """Returns once the server answers."""
        with self._lock:
            assert not self.running, "the server is running already"
            self.data.parent.mkdir(parents=True, exist_ok=True)
            ours, theirs = socket.socketpair()
            command = [
                sys.executable,
                "-m",
                "tests.support.faulty_server",
                str(theirs.fileno()),
                *self._options,
            ]
            with ours, theirs, self.log_path.open("ab") as log:
                self._process = subprocess.Popen(
                    command + ["--storj-limits"] * self.storj_limits,
                    cwd=REPOSITORY,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[theirs.fileno()],
                )
                ours.settimeout(_TIMEOUT_SECONDS)
                self._control = ours.makefile("rwb")
            self._reply()

    def stop(self) -> None:
        """SIGTERM. Connections are refused until `start`."""
        self._end(signal.SIGTERM)

    def kill(self) -> None:
        """kill -9, of the satellite and every node."""
        self._end(signal.SIGKILL)

    def restart(self) -> None:
        """kill -9, then start on the same ports."""
        with self._lock:
            self.kill()
            self.start()

    def close(self) -> None:
        """Kill the server and give up its ports."""
        self.kill()
        self._reservation.close()

    def counters(self) -> Counters:
        totals = self._command("counters")
        return Counters(Counter(totals.pop("calls")), **totals)

    def reset_counters(self) -> None:
        self._command("reset_counters")

    def make_bucket(self, name: str, *, versioned: bool = False) -> None:
        """Does not count as a call. The bucket may exist already, which is how to turn on its versioning."""
        self._command("make_bucket", name=name, versioned=versioned)

    def revoke(self, grant: str) -> None:
        """Revoke its API key and all derived from it. `self.grant`, if revoked, is then a new one."""
        revoke(DataFolder(self.data), grant)

    def set_quotas(
        self,
        *,
        storage_bytes: int | None = None,
        segments: int | None = None,
        download_bytes: int | None = None,
    ) -> None:
        """Set all three; None lifts one. Deleted data counts until it is collected."""
        self._command(
            "set_quotas",
            storage_bytes=storage_bytes,
            segments=segments,
            monthly_download_bytes=download_bytes,
        )

    def set_request_rate(self, per_second: int | None) -> None:
        """0 freezes the account, as on Storj. None lifts the limit."""
        self._command("set_request_rate", per_second=per_second)

    def advance_clock(self, seconds: float) -> None:
        """Move the servers' time on: order limits go stale after an hour, idle uploads after a day."""
        self._command("advance_clock", seconds=seconds)

    def pending_uploads(self) -> int:
        """How many uploads, in all buckets, are neither committed nor aborted."""
        return self._command("pending_uploads")

    def expire_pending_uploads(self) -> None:
        """Remove them all, as an idle day would."""
        self._command("expire_pending_uploads")

    def collect(self) -> None:
        """Free now whatever has been deleted, replaced, abandoned or has expired."""
        self._command("collect")

    def collect_unless_held(self) -> None:
        """The same, but for what a copy of the database names."""
        self._command("collect_unless_held")

    def copy_database(self) -> None:
        """As the server does at intervals."""
        self._command("copy_database")

    def pieces(self) -> list[list[Piece]]:
        """The pieces of each remote segment, of objects and of pending uploads: oldest upload first."""
        return [
            [Piece(node, number, Path(path)) for node, number, path in each]
            for each in self._command("pieces")
        ]

    def piece_files(self) -> list[Path]:
        """Every piece on the nodes' disks, garbage included."""
        return [path for path in (self.data / "pieces").glob("*/*") if PIECE_NAME.fullmatch(path.name)]

    def drop_reply(self, rpc: str, times: int = 1) -> None:
        """Let the next successful calls to `rpc` take effect, and then cut the connection without an answer.

        `rpc` is named as in `Counters.calls`. For an item, the whole batch runs and loses its answer.
        """
        self._command("drop_reply", rpc=rpc, times=times)

    def fail_call(self, rpc: str, code: int, text: str, *, times: int = 1, after: int = 0) -> None:
        """Let `after` calls or batch items of this name pass, then refuse the next ones without effect."""
        self._command("fail_call", rpc=rpc, code=code, text=text, times=times, after=after)

    def freeze_satellite(self) -> None:
        """It takes connections and requests but answers none. The nodes go on."""
        self._command("freeze", frozen=True)

    def thaw_satellite(self) -> None:
        """The requests that waited now run, even those whose clients have given up."""
        self._command("freeze", frozen=False)

    def stall_nodes(self, numbers: Iterable[int], *, after_bytes: int = 0) -> None:
        """These nodes (0 to nodes - 1) hang in each transfer once it would pass so many bytes."""
        self._command("stall_nodes", numbers=list(numbers), after_bytes=after_bytes)

    def kill_nodes(self, numbers: Iterable[int]) -> None:
        """These nodes drop their connections and refuse new ones. Stall them first to die in mid-piece."""
        self._command("kill_nodes", numbers=list(numbers))

    def forge_receipts(self, numbers: Iterable[int]) -> None:
        """These nodes store pieces, but their receipts do not match their signatures."""
        self._command("forge_receipts", numbers=list(numbers))

    def restore_nodes(self) -> None:
        """Undo `stall_nodes` and `kill_nodes`."""
        self._command("restore_nodes")

    def _end(self, signal_number: int) -> None:
        with self._lock:
            if self._process is not None:
                self._process.send_signal(signal_number)
                self._process.wait(_TIMEOUT_SECONDS)
                self._process = None
                self._control.close()

    def _command(self, command: str, **arguments: object):
        with self._lock:
            assert self.running, f"the server is not running; its log:\n{self.log_path.read_text()}"
            self._control.write(json.dumps({"command": command, "arguments": arguments}).encode() + b"\n")
            self._control.flush()
            return self._reply()

    def _reply(self):
        line = self._control.readline()
        if not line:
            self.kill()
            raise RuntimeError(f"the server ended; its log:\n{self.log_path.read_text()}")
        reply = json.loads(line)
        if "error" in reply:
            raise RuntimeError(f"the server could not do that:\n{reply['error']}")
        return reply.get("result")


def reserve_ports() -> tuple[socket.socket, int]:
    """The first of 128 ports that no other test will take while the returned socket is open.

    They lie below the kernel's range for outgoing connections, so they stay free during a restart.
    """
    for first in random.SystemRandom().sample(range(20_000, 32_000, _PORTS_PER_BLOCK), 90):
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0storjfs-test-ports-{first}")
            for port in (first, first + 1):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            reservation.close()
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            return reservation, first
    raise RuntimeError("no block of ports is free")
