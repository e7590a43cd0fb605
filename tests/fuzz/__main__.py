"""python -m tests.fuzz frames|grants|macaroons|paths|spool [SECONDS]. Needs `pip install atheris`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["storjfs"]):
    from tests.fuzz.targets import TARGETS

name, seconds = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 600
parse, own_error, seeds = TARGETS[name]
corpus = Path(tempfile.mkdtemp(prefix=f"storjfs-fuzz-{name}-"))
for number, seed in enumerate(seeds):
    (corpus / str(number)).write_bytes(seed)


def try_one(data):
    with contextlib.suppress(own_error):
        parse(data)


atheris.Setup(
    [sys.argv[0], str(corpus), f"-max_total_time={seconds}", f"-artifact_prefix={corpus}/"], try_one
)
atheris.Fuzz()
