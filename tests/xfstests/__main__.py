"""Runs the group generic/quick of a built xfstests checkout on a FUSE mount. Needs root."""

import argparse
import os
import re
import sys
from pathlib import Path

from tests.xfstests import mounts, sandbox

# What no mount of a bucket has: a block device, reflinks, quotas, a shutdown, fiemap.
LEFT_OUT_GROUPS = {"dangerous", "clone", "dedupe", "quota", "shutdown", "fiemap", "defrag", "fsr"}
LEFT_OUT_NEEDS = re.compile(
    r"_require_(block_device|dm_target|log_writes|scsi_debug|loop|\w*reflink|\w*quota"
    r"|scratch_shutdown|scratch_swapfile|\w*encryption|\w*verity|\w*dax|\w*atomic|freeze|fail_make_request"
    r"|scratch_size|batched_discard|fstrim|xfs_io_command .?(fiemap|exchangerange|startupdate|swapext))"
    r"|_scratch_mkfs_sized"
)
CHANGES_SYSCTLS = re.compile(r"sysctl -q?w|> */proc/sys/(?!vm/drop_caches)")


def chosen(checkout, shared_machine):
    folder = checkout / "tests/generic"
    rows = [line.split() for line in (folder / "group.list").read_text().splitlines() if line[:1].isdigit()]
    return [
        test
        for test, *groups in rows
        if "quick" in groups and LEFT_OUT_GROUPS.isdisjoint(groups)
        if not LEFT_OUT_NEEDS.search(script := (folder / test).read_text(errors="replace"))
        if not (shared_machine and CHANGES_SYSCTLS.search(script))
    ]


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.xfstests", description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("results", type=Path, help="a folder; tests that have an outcome there are skipped")
    parser.add_argument("tests", nargs="*", help="numbers such as 451; by default the whole set")
    parser.add_argument("--mount", choices=mounts.KINDS, default="storjfs", help="others must be on PATH")
    parser.add_argument("--seconds", type=float, default=90, help="for each test")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--batch", type=int, default=1, help="tests that share a sandbox, which saves time")
    parser.add_argument("--memory", default="3g", help="for each job's store and state folder")
    parser.add_argument(
        "--shared-machine", action="store_true", help="keep its caches, and skip tests that change sysctls"
    )
    options = parser.parse_intermixed_args()
    if os.geteuid() != 0:
        parser.error("only root can make the namespaces")
    if not (options.checkout / "tests/generic/group.list").exists():
        parser.error(f"{options.checkout} is not a checkout of xfstests in which `make` has run")
    options.checkout, options.path = options.checkout.resolve(), os.environ["PATH"]
    return options


def main():
    options = parse()
    options.results.mkdir(parents=True, exist_ok=True)
    tests = options.tests or chosen(options.checkout, options.shared_machine)
    if options.mount == "storjfs":
        mounts.import_storjfs()

    def outcome(test):
        path = options.results / f"{test}.outcome"
        return path.read_text() if path.exists() else "no outcome"

    todo, running = [test for test in tests if outcome(test) == "no outcome"], {}
    while todo or running:
        if todo and len(running) < options.jobs:
            batch, todo = todo[: options.batch], todo[options.batch :]
            running[sandbox.fork(sandbox.run, options, batch)] = batch
            continue
        first, *rest = running.pop(os.wait()[0])
        todo = [test for test in rest if outcome(test) == "no outcome"] + todo
        print(
            *(f"{test} {outcome(test)}" for test in (first, *rest) if test not in todo), sep="\n", flush=True
        )
    by_outcome = {}
    for test in tests:
        by_outcome.setdefault(outcome(test), []).append(test)
    for name, found in sorted(by_outcome.items()):
        print(f"{name}: {len(found)} of {len(tests)}:", *found)
    sys.exit(1 if by_outcome.keys() & {"daemon failed", "no outcome"} else 0)


if __name__ == "__main__":
    main()
