"""Two mounts of one bucket only create, append and rename to unused names, so every write must survive.

python -m tests.faults.two_mounts [--minutes N] [--seed N]
"""

import argparse
import errno
import os
import random
import re
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from tests.support.model import RENAME_NOREPLACE, renameat2
from tests.support.mounts import Mount, patched
from tests.support.network import Network
from tests.support.outside import StorjPlace
from tests.support.remote_trace import LOOKS, read_trace, tracing

ROUND_SECONDS = 15  # each round has a folder of its own, and ends with a drain
PAUSE_SECONDS = 0.2  # between one mount's operations, on average
NAME_SECONDS = 1.5  # both mounts turn to a new name this often
NAMES_IN_USE = 3
WINDOW_SECONDS = 5  # the oldest look at a key that docs/semantics.md allows
MARKER = re.compile(r"<\w+>")
# The other mount got there first. The call fails, and nothing was acknowledged.
OVERTAKEN = (errno.ENOENT, errno.EEXIST, errno.ESTALE, errno.EIO)


@dataclass(frozen=True)
class Event:
    at: float
    who: str
    text: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class Loss:
    window: float | None  # seconds from the other mount's look to its call, if the write landed in between
    history: str

    def __str__(self):
        inside = f"in a window of {self.window * 1000:.0f} ms" if self.window else "OUTSIDE the window"
        return f"Lost {inside}: {self.history}"


class Writer:
    """The program on one of the mounts."""

    def __init__(self, who, place, folder, seed):
        self.who = who
        self.rng = random.Random(f"{seed} {who}")
        self.trace_path = folder / f"{who}.trace"
        wrapper = patched(tracing(self.trace_path))
        self.mount = Mount(place, folder / who, wrapper=wrapper, dir_cache_time=1, quiet_time=0.2)
        self.events = []
        self.acknowledged = {}  # marker: the name that it was written to
        self.counts = Counter()

    def play(self, folder, began, seconds):
        (self.mount / folder).mkdir(exist_ok=True)
        while (elapsed := time.time() - began) < seconds:
            self.step(folder, int(elapsed / NAME_SECONDS) + self.rng.randrange(NAMES_IN_USE))
            time.sleep(self.rng.expovariate(1 / PAUSE_SECONDS))

    def step(self, folder, number):
        kind = self.rng.choice(["create", "append", "append", "rename"])
        present = sorted(os.listdir(self.mount / folder))
        if kind == "create" or not present:
            self.write(f"{folder}/f{number:02}", os.O_CREAT)
            return
        name = f"{folder}/{self.rng.choice(present[-2 * NAMES_IN_USE :])}"
        if kind == "append":
            self.write(name, 0)
        else:
            target = f"{folder}/f{number:02}{self.who}{self.rng.randrange(2)}"
            move = (self.mount / name, self.mount / target, RENAME_NOREPLACE)
            self.attempt(f"rename {name} to {target}", (name, target), renameat2, *move)

    def write(self, name, flags):
        marker = f"<{self.who}{len(self.events)}>"

        def append():
            with open(os.open(self.mount / name, os.O_WRONLY | os.O_APPEND | flags), "wb", 0) as file:
                file.write(f"{marker}\n".encode())
                if self.rng.random() < 0.2:
                    os.fsync(file.fileno())

        if self.attempt(f"write {marker} to {name}", (name,), append):
            self.acknowledged[marker] = name

    def attempt(self, text, names, action, *args):
        outcome = "done"
        try:
            action(*args)
        except OSError as error:
            if error.errno not in OVERTAKEN:
                raise
            outcome = errno.errorcode[error.errno]
        self.events.append(Event(time.time(), self.who, f"{text}: {outcome}", names))
        self.counts[f"{text.split()[0]} {outcome}"] += 1
        return outcome == "done"


class TwoMounts:
    def __init__(self, folder, seed):
        self.network = Network(folder / "network").__enter__()
        self.place = StorjPlace(self.network.grant, self.network).on_project("create_bucket")
        self.writers = [Writer(who, self.place, folder, seed) for who in "AB"]
        self.losses = {}

    def run(self, seconds, report=lambda line: None):
        try:
            for writer in self.writers:
                writer.mount.start()
            for number, start in enumerate(range(0, seconds, ROUND_SECONDS)):
                self.play(f"round-{number}", min(ROUND_SECONDS, seconds - start))
                self.check(f"round-{number}/", report)
                report(f"After {min(start + ROUND_SECONDS, seconds)} s: {self.counts()}")
            self.check("", report)
            assert not any("Traceback" in writer.mount.log for writer in self.writers)
        finally:
            for writer in self.writers:
                writer.mount.close()
            self.network.close()
        return self.losses

    def counts(self):
        totals = sum((writer.counts for writer in self.writers), Counter())
        conflicts = sum(writer.mount.log.count("conflict: ") for writer in self.writers)
        inside = sum(bool(loss.window) for loss in self.losses.values())
        lost = {"lost in the window": inside, "lost outside it": len(self.losses) - inside}
        return {**dict(sorted(totals.items())), "conflicts": conflicts, **lost}

    def play(self, folder, seconds):
        began = time.time()
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda writer: writer.play(folder, began, seconds), self.writers))
        for writer in self.writers:
            writer.mount.sync()

    def check(self, prefix, report):
        part = StorjPlace(self.place.grant, self.network, self.place.bucket, prefix)
        stored = set(MARKER.findall(b"".join(part.contents().values()).decode()))
        for writer in self.writers:
            for marker, name in writer.acknowledged.items():
                if name.startswith(prefix) and marker not in stored and marker not in self.losses:
                    self.losses[marker] = Loss(self.window(marker), self.history(marker, name))
                    report(self.losses[marker])

    def window(self, marker):
        """Storj has no conditional replace, so a call can destroy an object that came after its look."""
        traces = [read_trace(writer.trace_path) for writer in self.writers]
        versions, arrivals = set(), []
        for call in sorted((call for trace in traces for call in trace), key=lambda call: call.ended):
            if call.result and (marker in call.content or call.version in versions):
                versions.add(call.result)
                arrivals.append(call)
        for victim in arrivals:
            (theirs,) = (trace for trace in traces if victim not in trace)
            looked_at = 0
            for call in theirs:
                if call.name in LOOKS:
                    if victim.key.startswith(call.key) and call.began < victim.ended:
                        looked_at = max(looked_at, call.began)
                    continue
                unaware = call.key == victim.key and call.replaces != victim.result and not call.error
                unaware &= marker not in call.content
                if unaware and call.ended > victim.began and not _saw(theirs, victim, call.began):
                    return age if (age := call.ended - looked_at) < WINDOW_SECONDS else None
        return None

    def history(self, marker, name):
        """What both programs and both daemons did to each name that the file has had."""
        events = [event for writer in self.writers for event in writer.events]
        written_at = next(event.at for event in events if marker in event.text)
        names = {name}
        for writer in self.writers:
            for call in read_trace(writer.trace_path):
                events.append(_as_event(writer.who, call))
                if marker in call.content:
                    names.add(call.key)
        events.sort(key=lambda event: event.at)
        for event in events:
            if event.at > written_at - 3 and event.names[0] in names:
                names.update(event.names)
        names.add(name.rpartition("/")[0] + "/")
        lines = [
            f"  {event.at - written_at:+8.3f} {event.who} {event.text}"
            for event in events
            if -2 < event.at - written_at < 3 and names.intersection(event.names)
        ]
        return "\n".join([f"{marker}, written to {name}", *lines])


def _saw(trace, arrival, before):
    """Whether a look that must have shown this object was answered by then."""
    return any(
        call.name in LOOKS and call.key in (arrival.key, arrival.key.rpartition("/")[0] + "/")
        for call in trace
        if arrival.ended < call.began and call.ended < before
    )


def _as_event(who, call):
    source = f" from {call.source} ({call.version[-6:]})" if call.source else ""
    replaces = f" over {call.replaces[-6:]}" if call.replaces else ""
    content = "".join(MARKER.findall(call.content))
    outcome = call.error or (call.result or "done")[-6:]
    took = f"{(call.ended - call.began) * 1000:.0f} ms"
    text = f"    bucket: {call.name} {call.key}{source}{replaces} {content}: {outcome} after {took}"
    return Event(call.began, who, text, (*filter(None, [call.source]), call.key))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="storjfs-two-mounts-"))
    print(f"Working in {folder}", flush=True)
    lost = TwoMounts(folder, options.seed).run(
        round(options.minutes * 60), lambda line: print(line, flush=True)
    )
    sys.exit(f"Lost {len(lost)} writes." if lost else None)
