"""The simulation replaces parts of the standard library, so it runs in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
KEPT = sorted(Path(__file__).with_name("kept").glob("*.txt"))


def simulate(*options, **environment):
    command = [sys.executable, "-m", "tests.simulation", *map(str, options)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)


def test_fixed_seeds_find_nothing():
    result = simulate("--seed", 1, "--runs", 40)
    assert result.returncode == 0, result.stdout + result.stderr


def test_scripts_that_once_failed_pass():
    result = simulate(*KEPT)
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"{len(KEPT)} runs" in result.stdout
    assert "after a race between mounts: 0\n" in result.stdout


def test_a_seed_gives_one_trace_in_any_process_and_after_any_other_seed():
    def digests(*options, **environment):
        lines = simulate("--digest", "--keep-going", *options, **environment).stdout.splitlines()
        return [line for line in lines if line.startswith("seed")]

    first = digests("--seed", 1001, "--runs", 12, PYTHONHASHSEED="1", TZ="Asia/Tokyo")
    second = digests("--seed", 1005, "--runs", 8, PYTHONHASHSEED="2", TZ="UTC")
    assert len({line.split()[-1] for line in first}) == 12
    assert first[4:] == second
