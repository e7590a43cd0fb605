"""A network namespace for some tests, which leaves no trace on those that follow."""

import contextlib
import os

import pytest
from trio._core._thread_cache import THREAD_CACHE

from benchmarks.shaper import own_network

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="a network namespace needs root")


@contextlib.contextmanager
def private_network():
    """A thread stays in the namespace that it began in, so trio must not reuse one across the border."""
    THREAD_CACHE._idle_workers.clear()
    try:
        with own_network():
            yield
    finally:
        THREAD_CACHE._idle_workers.clear()
