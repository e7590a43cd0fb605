"""Some tests in mount, network and PID namespaces of their own. All that they write stays in memory."""

import contextlib
import ctypes
import os
import re
import select
import shutil
import subprocess
import sys
import time
import traceback
from pathlib import Path

from storjfs.daemon.mount_table import read_mounts
from tests.xfstests import mounts

_NEW_MOUNTS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x20000000, 0x40000000
ROOT = Path("/run")
USERS = ("fsgqa", "fsgqa2", "123456-fsgqa")


def fork(function, *args):
    if pid := os.fork():
        return pid
    status = 0
    try:
        function(*args)
    except SystemExit as end:
        status = end.code or 0
    except BaseException:
        traceback.print_exc()
        status = 1
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


def run(options, tests):
    """Leaves TEST.outcome and TEST.log in the results folder, for each test up to one that ends the run."""
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_MOUNTS | _NEW_PIDS | _NEW_NETWORK):
        raise OSError(ctypes.get_errno(), "cannot make namespaces")
    os.waitpid(fork(_as_init, options, tests), 0)


def _mount(*arguments):
    subprocess.run(["mount", "--no-mtab", "--no-canonicalize", *arguments], check=True)


def _overlay(lower, at):
    layers = ROOT / "layers" / at.name
    for folder in (layers / "upper", layers / "work", at):
        folder.mkdir(parents=True, exist_ok=True)
    shutil.copymode(lower, layers / "upper")
    _mount(
        "-t", "overlay", "-o", f"lowerdir={lower},upperdir={layers}/upper,workdir={layers}/work", "none", at
    )


def _set_up(options):
    _mount("--make-rprivate", "/")
    for path, entry in read_mounts().items():  # our copies would keep others' mounts alive
        if entry.filesystem_type.startswith("fuse"):
            ctypes.CDLL(None).umount2(os.fsencode(path), 2)
    _mount("-t", "proc", "none", "/proc")
    _mount("-t", "tmpfs", "-o", f"mode=755,size={options.memory}", "none", ROOT)
    _overlay(options.checkout, ROOT / "xfstests")
    for folder in ("/etc", "/sbin", "/tmp"):
        _overlay(Path(folder).resolve(), Path(folder).resolve())
    if options.shared_machine:
        (ROOT / "drop_caches").touch()
        _mount("--bind", ROOT / "drop_caches", "/proc/sys/vm/drop_caches")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with open("/etc/passwd", "a") as users, open("/etc/group", "a") as groups:
        for number, user in enumerate(USERS, 54321):
            print(f"{user}:*:{number}:{number}::/tmp:/bin/bash", file=users)
            print(f"{user}:x:{number}:", file=groups)
    helper = Path("/sbin/mount.fuse.tested")
    helper.write_text(mounts.helper(mounts.KINDS[options.mount], ROOT / "homes", ROOT / "requests"))
    helper.chmod(0o755)
    with open(ROOT / "xfstests/common/rc", "a") as functions:  # the suite wants the type without its subtype
        functions.write(
            """_fs_type() { _df_device "$1" | awk '{ sub(/^fuse\\..*/, "fuse", $2); print $2 }'; }\n"""
        )
    for name in ("test", "scratch"):
        (ROOT / name).mkdir()
    os.mkfifo(ROOT / "requests")


def _as_init(options, tests):
    """Every process in the sandbox ends with this one."""
    results = os.open(options.results, os.O_PATH)  # the overlays may cover it
    os.environ.clear()
    os.environ.update(PATH=f"{options.path}:/usr/sbin:/sbin", HOME=str(ROOT), LANG="C")
    _set_up(options)
    prefix = mounts.KINDS[options.mount].source_prefix
    env = os.environ | {"FSTYP": "fuse", "FUSE_SUBTYP": ".tested"}
    env |= {"TEST_DEV": f"{prefix}test", "TEST_DIR": f"{ROOT}/test"}
    env |= {"SCRATCH_DEV": f"{prefix}scratch", "SCRATCH_MNT": f"{ROOT}/scratch"}
    with open(ROOT / "check.log", "w") as log:
        command = ["./check", "--exact-order", *(f"generic/{test}" for test in tests)]
        check = subprocess.Popen(command, cwd=ROOT / "xfstests", env=env, stdout=log, stderr=log)
    cut_short = _serve(check.pid, options.seconds)
    os.fchdir(results)
    if not (reports := _reports()):
        print(_read(ROOT / "check.log"), file=sys.stderr)
    daemons_said = "".join(_read(path) for path in ROOT.glob("homes/**/*.log"))
    for number, (test, report) in enumerate(reports.items(), 1):
        outcome = _outcome(test, report)
        if number == len(reports):
            outcome = "daemon failed" if "internal error" in daemons_said else cut_short or outcome
        details = "".join(map(_read, sorted((ROOT / "xfstests/results/generic").glob(f"{test}.*"))))
        Path(f"{test}.log").write_text(report + details + daemons_said)
        Path(f"{test}.outcome").write_text(outcome)


def _read(path):
    return f"==> {path}\n{path.read_text(errors='replace')[-20_000:]}\n" if path.is_file() else ""


def _reports():
    """What `check` has said of each test that it began."""
    parts = re.split(r"^generic/([0-9]+) ", (ROOT / "check.log").read_text(errors="replace"), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _outcome(test, report):
    if (ROOT / f"xfstests/results/generic/{test}.notrun").exists():
        return "not run"
    return "passed" if re.fullmatch(r" *[0-9]+s *", report.partition("\n")[0]) else "failed"


def _serve(check, seconds):
    """Start daemons on request and reap all orphans, until `check` has ended. Or return why it must."""
    requests, daemons, begun = os.open(ROOT / "requests", os.O_RDWR), set(), 0
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if select.select([requests], [], [], 0.5)[0]:
            name, folder, options = os.read(requests, 4096).decode().split()
            daemons.add(fork(mounts.become_storjfs, ROOT / "homes" / name, name, folder, options))
        if begun < (begun := len(_reports())):
            deadline = time.monotonic() + seconds
        pid, status = os.waitpid(-1, os.WNOHANG)
        while pid:
            if pid == check:
                return None
            if pid in daemons and os.WIFSIGNALED(status):
                return "daemon failed"
            pid, status = os.waitpid(-1, os.WNOHANG)
    return "out of time"
