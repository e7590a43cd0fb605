"""Records what a daemon asks of its bucket, and when, so that a loss can be explained afterwards."""

import functools
import inspect
import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

from storjfs.remote.base import ObjectInfo
from storjfs.remote.storj.remote import StorjRemote
from tests.support.memory import drain

LOOKS = ("list_page", "stat")
CALLS = (*LOOKS, "put", "commit_upload", "move", "copy", "delete_many")


def tracing(path):
    """Python for a daemon to run first. It then appends its calls to `path`."""
    checkout = str(Path(__file__).parents[2])
    return (
        f"import sys; sys.path.insert(0, {checkout!r})\n"
        f"from tests.support.remote_trace import install; install({str(path)!r})"
    )


def install(path):
    trace = open(path, "a", buffering=1)  # noqa: SIM115
    for name in CALLS:
        setattr(StorjRemote, name, _traced(getattr(StorjRemote, name), trace))


def _traced(method, trace):
    signature = inspect.signature(method)

    @functools.wraps(method)
    async def traced(*args, **kwargs):
        given = signature.bind(*args, **kwargs).arguments
        call = {"name": method.__name__, "began": time.time(), "result": None, "error": None}
        call["content"] = drain(given["source"]).decode("latin-1") if "source" in given else ""
        try:
            result = await method(*args, **kwargs)
            call["result"] = result.version if isinstance(result, ObjectInfo) else None
            return result
        except BaseException as error:
            call["error"] = type(error).__name__
            raise
        finally:
            key = given.get("new_key", given.get("key", given.get("prefix")))
            call["source"] = os.fsdecode(given["key"]) if "new_key" in given else None
            call["version"], call["ended"] = given.get("version"), time.time()
            for each, replaces in given.get("objects", [(key, given.get("replaces"))]):
                print(json.dumps({**call, "key": os.fsdecode(each), "replaces": replaces}), file=trace)

    return traced


def read_trace(path):
    """`key` is what a call wrote to or looked at. A move or copy took `version` from `source`."""
    return [SimpleNamespace(**json.loads(line)) for line in Path(path).read_text().split("\n")[:-1]]
