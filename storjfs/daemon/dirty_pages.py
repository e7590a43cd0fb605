"""Making the kernel hand over the writes that it still holds, without acknowledging them as a close would.

A daemon that waits for its own mount can hang for good, so it runs this file as a child process. The child's
input is the mountpoint and the paths of the open files, each ended by a NUL.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

COMMAND = [sys.executable, "-IS", __file__]  # needs only the standard library, so it starts at once


def request(mountpoint: str, paths: Sequence[bytes]) -> bytes:
    return b"".join(path + b"\0" for path in (os.fsencode(mountpoint), *paths))


def hand_over(mountpoint: bytes, paths: Sequence[bytes]) -> None:
    """`syncfs` also reaches files that we may not read, and only a close waits for the daemon's answers."""
    with suppress(OSError):
        root = os.open(mountpoint, os.O_RDONLY)
        ctypes.CDLL(None).syncfs(root)
        os.close(root)
    for path in paths:
        with suppress(OSError):  # gone meanwhile, or failing in a way that the drain reports
            os.close(os.open(os.path.join(mountpoint, path), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK))


if __name__ == "__main__":
    folder, *files = sys.stdin.buffer.read().split(b"\0")[:-1]
    for _ in range(2):  # the second, short pass takes what was written during the first
        hand_over(folder, files)
    os._exit(0)  # whatever is written from here to the unmount is lost
