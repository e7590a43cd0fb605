"""Runs the simulation. docs/testing.md says what it checks."""

import os
import sys

from tests.simulation import disk, host

if os.environ.get("PYTHONHASHSEED") != "0":  # the order of a set of names is part of a run
    os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
host.take_over()
disk.take_over()

from tests.simulation.command import main  # noqa: E402

main()
