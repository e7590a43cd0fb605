"""The command line."""

import argparse
import collections
import gc
import hashlib
import importlib
import itertools
import logging
import sys
import time
from pathlib import Path

from tests.simulation import host
from tests.simulation.generate import ACTS, FAULTS, generate
from tests.simulation.script import Script
from tests.simulation.shrink import shrink
from tests.simulation.world import play


def _parser():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    add = parser.add_argument
    add("scripts", nargs="*", type=Path, help="replay these, in place of seeds")
    add("--seed", type=int, default=1, help="the first seed")
    add("--runs", type=int, help="stop after this many seeds (one, if no other limit is given)")
    add("--faults", type=int, help="stop once this many faults have struck")
    add("--seconds", type=float, help="stop after this much CPU time")
    add("--trace", action="store_true", help="print all that happens")
    add("--digest", action="store_true", help="print a hash of each run's trace")
    add("--keep-going", action="store_true", help="go on after a failure, and shrink the first of each kind")
    add("--no-shrink", action="store_true", help="report a failure with its seed alone")
    add("--save", type=Path, metavar="FOLDER", help="write shrunk scripts there")
    add("--ignore", action="append", default=[], metavar="KIND", help="a kind of failure to pass over")
    add(
        "--without",
        action="append",
        default=[],
        choices=[*ACTS, *FAULTS, "room"],
        metavar="STEP",
        help="leave it out",
    )
    add("--plant", metavar="BUG", help="put in one of the bugs of planted.py")
    return parser


def _print_shrunk(options, script, failure):
    script = shrink(script, failure.kind, options.ignore)
    text = f"# {play(script, options.ignore).failure}\n{script}\n"
    print(text, flush=True)
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
        (options.save / f"{failure.kind.replace(' ', '-')}-{script.setup.seed}.txt").write_text(text)


def main():
    options = _parser().parse_args()
    logging.getLogger("storjfs").propagate = False
    if options.plant:
        # Not imported otherwise, since it knows internals that an older storjfs lacks.
        importlib.import_module("tests.simulation.planted").BUGS[options.plant]()
    host.order_sets()
    gc.freeze()
    if options.scripts:
        scripts = ((str(path), Script.parse(path.read_text())) for path in options.scripts)
    else:
        runs = options.runs or (None if options.faults or options.seconds else 1)
        seeds = itertools.islice(itertools.count(options.seed), runs)
        scripts = ((f"seed {seed}", generate(seed, options.without)) for seed in seeds)
    faults, totals, failures = collections.Counter(), collections.Counter(), collections.defaultdict(list)
    for label, script in scripts:
        world = play(script, options.ignore)
        faults += world.faults
        totals.update(runs=1, steps=world.steps, window=world.witness.in_window, late=world.witness.overtaken)
        files = world.oracle.ledger.files.values()
        totals.update(links=sum(file.is_linked for file in files), copies=len(world.oracle.ledger.copied))
        totals.update(raced=len(world.oracle.identity.raced))
        totals.update(judged=sum(file.is_linked and file.certain for file in files))
        if options.trace:
            print(*world.lines, sep="\n")
        if options.digest:
            print(label, hashlib.sha256("\n".join(world.lines).encode()).hexdigest())
        if failure := world.failure:
            spent = f"{time.process_time():.1f} CPU seconds and {faults.total()} faults"
            print(f"{label}, after {spent}: {failure}", flush=True)
            if not (failure.kind in failures or options.no_shrink or options.scripts):
                _print_shrunk(options, script, failure)
            failures[failure.kind].append(script.setup.seed)
            if not (options.keep_going or options.scripts):
                break
        if faults.total() >= (options.faults or sys.maxsize) or time.process_time() >= (
            options.seconds or 1e9
        ):
            break
    print(f"{totals['runs']} runs, {totals['steps']} steps, {time.process_time():.0f} CPU seconds")
    print(f"{faults.total()} faults:", ", ".join(f"{count} {kind}" for kind, count in faults.most_common()))
    print(
        f"overwritten in the window: {totals['window']}; by a call that had been given up: {totals['late']}"
    )
    print(
        f"{totals['links']} linked files, {totals['judged']} with a certain fate; {totals['copies']} copies"
    )
    print(f"wrong link counts or shared numbers after a race between mounts: {totals['raced']}")
    for kind, seeds in failures.items():
        print(f"FAILED {len(seeds)} times, {kind}: seeds", *seeds)
    sys.exit(bool(failures))
