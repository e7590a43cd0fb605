"""`storjfs doctor`."""

import ctypes
import logging
import os
import shlex
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click

from storjfs.cli import preflight
from storjfs.cli.access import describe
from storjfs.cli.options import place_options
from storjfs.crypto.grant import Grant
from storjfs.daemon.mount_table import read_mounts
from storjfs.desktop import indexers
from storjfs.messages.failure import Failure, explained
from storjfs.messages.wording import counted, duration, printable
from storjfs.settings import config, grants
from storjfs.settings.folders import embedded_store_folder
from storjfs.settings.lifetimes import grant_warnings
from storjfs.settings.units import format_time

UMOUNT_HELPER = "umount.fuse.storjfs"
SATELLITE_SECONDS = 10
CLOCK_SLACK_SECONDS = 300
_UNSYNCHRONISED = 5  # TIME_ERROR, from adjtimex(2)


class _Caution(Exception):
    """Worth knowing, but no obstacle to mounting."""


@click.command()
@place_options
def doctor(access: str | None, local: bool) -> None:
    """Check that this machine and the grant can mount."""
    examination = _Examination(access, local)
    checks: list[tuple[str, Callable[[], str]]] = [
        ("FUSE", _check_fuse),
        ("ISA-L", _check_isal),
        ("Config", _check_config),
        ("Grant", examination.check_grant),
        ("Satellite", examination.check_satellite),
        ("Clock", examination.check_clock),
        ("umount", _check_umount_helper),
        ("Indexers", _check_indexers),
    ]
    passed = [_run(title, check) for title, check in checks]
    sys.exit(0 if all(passed) else 1)


def _run(title: str, check: Callable[[], str]) -> bool:
    try:
        with explained():
            verdict, colour, lines = "ok", "green", [check()]
    except _Caution as caution:
        verdict, colour, lines = "warn", "yellow", list(caution.args)
    except Failure as failure:
        verdict, colour, lines = "FAIL", "red", [failure.message]
    for line in lines:
        click.echo(f"{click.style(f'{verdict:<5}', fg=colour)} {title:<10} {printable(line)}")
    return verdict != "FAIL"


def _check_fuse() -> str:
    preflight.check_fuse()
    try:
        import pyfuse3
    except ImportError as error:
        raise Failure(f"pyfuse3 does not load ({error}); install the fuse3 package") from None
    if not os.path.exists("/etc/mtab"):
        raise _Caution("only root can unmount without /etc/mtab; run: sudo ln -s /proc/self/mounts /etc/mtab")
    return f"{preflight.FUSE_DEVICE} opens, fusermount3 is installed, pyfuse3 {pyfuse3.__version__} loads"


def _check_isal() -> str:
    from storjfs.crypto import erasure

    erasure.log.setLevel(logging.ERROR)  # it would say the same
    if erasure.load_isal() is None:
        raise _Caution("missing, so erasure coding is many times slower; install libisal2 (or isa-l)")
    return "the library loads"


def _check_config() -> str:
    return f"{counted(len(config.mount_defaults()), 'setting')} in {config.config_file()}"


def _check_umount_helper() -> str:
    if os.path.exists(f"/sbin/{UMOUNT_HELPER}"):
        return "it waits until the changes are sent"
    if not os.path.exists("/sbin/mount.storjfs"):
        return "it does not wait until the changes are sent; `storjfs unmount` does"
    helper = Path("/sbin/mount.storjfs").resolve().with_name(UMOUNT_HELPER)
    raise _Caution(
        "it does not wait until the changes are sent, so a shutdown leaves them for the next mount; "
        f"run: sudo ln -s {shlex.quote(str(helper))} /sbin/"
    )


def _check_indexers() -> str:
    own = [path for path, mount in read_mounts().items() if mount.is_ours and mount.owner == os.geteuid()]
    if warnings := list(indexers.warnings(own)):
        raise _Caution(*warnings)
    return "neither updatedb nor GNOME's or KDE's search is set to walk your present mounts"


class _Examination:
    """The checks that build on one another."""

    def __init__(self, access: str | None, local: bool) -> None:
        self._choice = access, local
        self._grant: Grant | None = None
        self._is_grant_read = False
        self._newest_bucket_ns = 0

    def check_grant(self) -> str:
        self._grant = grants.choose(*self._choice)
        self._is_grant_read = True
        if self._grant is None:
            if not self._choice[1] and (warning := grants.no_default_warning()):
                raise _Caution(warning.removeprefix("Warning: "))
            return f"none, so mounts use the embedded store in {embedded_store_folder()}"
        start, end = self._grant.api_key.not_before_ns, self._grant.api_key.not_after_ns
        if end is not None and end < time.time_ns():
            raise Failure(f"it expired at {format_time(end)}; get a new one")
        if start is not None and start > time.time_ns():
            raise Failure(f"it is not valid before {format_time(start)}")
        if warnings := grant_warnings(self._grant):
            raise _Caution(f"{describe(self._grant)}. {' '.join(warnings)}")
        return describe(self._grant)

    def check_satellite(self) -> str:
        import trio

        if not self._is_grant_read:
            raise _Caution("not tried, for want of a grant")
        return trio.run(self._visit_satellite)

    async def _visit_satellite(self) -> str:
        from storjfs.daemon.remotes.opening import open_storj
        from storjfs.remote.errors import PermissionDenied
        from storjfs.remote.storj import Options

        async with open_storj(self._grant, Options(timeout=SATELLITE_SECONDS)) as project:
            await project.project_id()
            try:
                buckets = await project.list_buckets()
            except PermissionDenied:
                return "it accepts the grant, which may not list buckets"
        self._newest_bucket_ns = max((bucket.created_ns for bucket in buckets), default=0)
        return f"it accepts the grant, and shows {counted(len(buckets), 'bucket')}"

    def check_clock(self) -> str:
        """No call tells a satellite's time, but it has dated the buckets, and the kernel knows about NTP."""
        advice = "run `timedatectl set-ntp true`"
        behind = self._newest_bucket_ns / 1e9 - time.time()
        if behind > CLOCK_SLACK_SECONDS:
            raise Failure(f"it is at least {duration(behind)} behind the satellite's; {advice}")
        now = format_time(time.time_ns())
        if ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) in (-1, _UNSYNCHRONISED):
            raise _Caution(f"{now}, not known to be synchronised; if that is wrong, {advice}")
        return f"{now}, synchronised"
