"""Writes, renames and deletes, mixed with kill -9, lost replies and dead nodes.

python -m tests.faults.torture [--faults N] [--seed N]
"""

import argparse
import errno
import os
import random
import tempfile
import threading
import time
from collections import Counter, defaultdict
from pathlib import Path

from tests.support.model import differences
from tests.support.mounts import Mount, tree_of
from tests.support.network import Network
from tests.support.outside import StorjPlace

SEGMENT = 1 << 16
FOLDERS = ["", "d/", "e/", "f/"]
CALLS = [
    *("BeginObject", "CommitSegment", "CommitObject", "CommitObject"),
    *("FinishMoveObject", "FinishCopyObject", "DeleteObjects", "UpdateObjectMetadata"),
]
DEAD_MOUNT = (errno.ENOTCONN, errno.ECONNABORTED, errno.EIO)


class Torture:
    def __init__(self, folder, seed):
        self.rng = random.Random(seed)
        self.network = Network(folder / "network", nodes=8).__enter__()
        self.place = StorjPlace(self.network.grant, self.network).on_project("create_bucket")
        self.mount = Mount(self.place, folder / "mount", segment_size=SEGMENT, quiet_time=0.01, timeout=20)
        self.files = {}  # all that was acknowledged
        self.possible = defaultdict(set)  # what each name has held since the last drain
        self.former_names = defaultdict(set)  # an upload is committed under the name that it began with
        self.counts = Counter()
        self.killing = False

    def kill_daemon(self):
        self.killing = True
        self.mount.kill()

    def content(self):
        return self.rng.randbytes(self.rng.choice([1, 3000, 20_000, SEGMENT, 3 * SEGMENT + 1]))

    def operation(self):
        """A call to make, and the files as they are after it."""
        rng, files, root = self.rng, self.files, self.mount.path
        name, data = rng.choice(FOLDERS) + rng.choice("abc"), self.content()
        old = rng.choice(sorted(files)) if files else None
        rest = {key: value for key, value in files.items() if key != old}
        kind = rng.choice(["write"] * 3 + ["rename"] * 3 + ["append", "patch", "delete", "folder", "chmod"])
        if kind == "write" or not old or len(files[old]) > 6 * SEGMENT:
            (root / name).parent.mkdir(exist_ok=True)
            return lambda: (root / name).write_bytes(data), files | {name: data}
        if kind in ("append", "patch"):
            at = len(files[old]) if kind == "append" else rng.randrange(len(files[old]))
            after = files[old][:at] + data + files[old][at + len(data) :]
            return lambda: self.patch(old, at, data, rng.random() < 0.3), files | {old: after}
        if kind == "rename":
            (root / name).parent.mkdir(exist_ok=True)
            return lambda: (root / old).rename(root / name), rest | {name: files[old]}
        if kind == "delete":
            return (root / old).unlink, rest
        source, target = rng.sample(FOLDERS[1:], 2)
        if kind == "folder" and (root / source).exists() and not any(key.startswith(target) for key in files):
            moved = {target + k[2:] if k.startswith(source) else k: v for k, v in files.items()}
            return lambda: (root / source).rename(root / target), moved
        return lambda: (root / old).chmod(rng.choice([0o600, 0o644])), files

    def patch(self, name, at, data, fsync):
        with open(self.mount / name, "r+b", buffering=0) as file:
            os.pwrite(file.fileno(), data, at)
            if fsync:
                os.fsync(file.fileno())

    def work(self, count):
        """The states that the files may be in afterwards: two if the daemon died in the middle of a call."""
        after = self.files
        try:
            for _ in range(count):
                call, after = self.operation()
                for name, data in after.items():
                    for left in self.files.keys() - after.keys():
                        if self.files[left] is data:
                            self.former_names[name] |= {left, *self.former_names[left]}
                    for any_name in (name, *(self.former_names[name] if len(data) > SEGMENT else ())):
                        self.possible[any_name].add(data)
                call()
                self.files = after
                self.counts["operations"] += 1
                time.sleep(self.rng.choice([0, 0, 0.02]))
        except OSError as error:
            if not (self.killing and error.errno in DEAD_MOUNT):
                raise
        return [self.files, after]

    def fault(self):
        rng, network = self.rng, self.network
        kind = rng.choices(["daemon killed", "server killed", "reply lost", "nodes dead"], [3, 1, 4, 2])[0]
        if kind == "daemon killed":
            (timer := threading.Timer(rng.random() * 0.2, self.kill_daemon)).start()
            states = self.work(1_000_000)
            timer.join()
            self.killing = False
            self.mount.start()
            found = tree_of(self.mount.path)
            assert found in states, differences(found, states[0])
            self.files = found
        elif kind == "server killed":
            (timer := threading.Timer(rng.random() * 0.1, network.restart)).start()
            self.work(8)
            timer.join()
        elif kind == "reply lost":
            call = rng.choice(CALLS)
            before = network.counters().calls[call]
            network.drop_reply(call)
            self.work(6)
            if network.counters().calls[call] == before:
                return  # it counts only once it has struck, and a later one may still
        else:
            network.kill_nodes(rng.sample(range(8), rng.choice([2, 2, 5])))
            (timer := threading.Timer(0.15, network.restore_nodes)).start()
            self.work(6)
            timer.join()
        self.counts[kind] += 1
        self.counts["faults"] += 1

    def check_bucket(self):
        """With the daemon at work, each object is a whole version of a file that has had its name."""
        spares = set().union(*self.possible.values())
        for key, info in self.place.infos().items():
            if info.size and (data := self.place.get(key)) is not None:
                assert data in (spares if key.startswith(".storjfs-spare-") else self.possible[key]), key
                self.counts["objects checked in passing"] += 1

    def drain(self):
        self.mount.sync()
        stored = {
            key: data for key, data in self.place.contents().items() if not key.endswith("_placeholder")
        }
        assert differences(stored, self.files) == {}
        assert self.mount.status()["conflicts"] == []
        self.mount.succeed("rescue", self.mount.path, "--discard")
        self.possible = defaultdict(set, {name: {data} for name, data in self.files.items()})
        self.former_names.clear()
        self.counts["drains"] += 1

    def run(self, faults, report=lambda counts: None):
        try:
            self.mount.start()
            while self.counts["faults"] < faults:
                for number in range(20):
                    if self.counts["faults"] < faults:
                        self.fault()
                    if number % 5 == 4:
                        self.check_bucket()
                self.drain()
                report(self.counts)
            assert "Traceback" not in self.mount.log
            self.counts["uploads left pending"] = self.network.pending_uploads()
        finally:
            self.mount.close()
            self.network.close()
        return self.counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="storjfs-torture-"))
    print(f"Working in {folder}", flush=True)
    print(
        "Passed:",
        dict(Torture(folder, options.seed).run(options.faults, lambda c: print(dict(c), flush=True))),
    )
