"""Another process that uses a mount.

A test cannot hold an unfinished file itself: each command that it starts closes a copy of the descriptor, and
the mount takes that for the file's `close`.
"""

import json
import os
import select
import subprocess
import sys

from tests.support.mounts import TIMEOUT

_OBEY = """
import json, os, random, sys
def noise(size, seed=0):
    return random.Random(seed).randbytes(size)
def hand_over(file):
    os.close(os.open(f"/proc/self/fd/{file.fileno()}", os.O_RDONLY))
for line in sys.stdin:
    try:
        exec(json.loads(line))
        print(0, flush=True)
    except OSError as error:
        print(error.errno, flush=True)
"""


class Program:
    """Runs Python statements in `folder`, with `os`, `noise` and `hand_over` at hand."""

    def __init__(self, folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([sys.executable, "-IS", "-c", _OBEY], bufsize=0, **pipes)
        self.do(f"os.chdir({str(folder)!r})")

    def begin(self, code):
        self._process.stdin.write(json.dumps(code).encode() + b"\n")

    def outcome(self):
        """Of what was begun: 0, or the errno."""
        assert select.select([self._process.stdout], [], [], TIMEOUT)[0], "the program hangs"
        return int(self._process.stdout.readline())

    def attempt(self, code):
        self.begin(code)
        return self.outcome()

    def do(self, code):
        failure = self.attempt(code)
        assert not failure, f"{code}: {os.strerror(failure)}"

    def kill(self):
        self._process.kill()

    def wait(self):
        self._process.communicate(timeout=TIMEOUT)
