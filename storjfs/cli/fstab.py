"""`mount.storjfs`, which mount(8) runs for fstab lines and `mount -t storjfs`."""

import os
import pwd
import re
import sys

import click

from storjfs.cli.display import note
from storjfs.cli.mount import mount
from storjfs.daemon.control.client import daemon_of
from storjfs.daemon.mount_table import locate
from storjfs.messages.failure import Failure, explained
from storjfs.settings import grants
from storjfs.settings.location import Location

MOUNT_FAILURE = 32  # as mount(8) defines it

_FLAGS = {"ro", "read-only", "allow-other", "local", "create", "write-through"}
_VALUED = {"access", "state-dir", "cache-size", "dir-cache-time", "timeout", "bwlimit", "metrics", "at"}
_VALUED |= {"gcs-parts-bucket", "write-delay"}
_FOR_THE_KERNEL = {"noexec", "noatime"}
# Meant for mount(8) or systemd, or true of every storjfs mount.
_NO_EFFECT = re.compile(
    r"defaults|rw|(no)?auto|nofail|-netdev|(no)?user|users|owner|group|comment|[xX]-.*"
    r"|nosuid|nodev|exec|async|relatime|nodiratime|default-permissions"
)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("source", metavar="BUCKET[/PREFIX]")
@click.argument("mountpoint", metavar="DIR")
@click.option(
    "-o", "option_lists", multiple=True, metavar="OPTIONS", help="Such as access=FILE,cache_size=5G."
)
@click.option("-s", "sloppy", is_flag=True, help="Skip unknown options.")
@click.option("-f", "fake", is_flag=True, help="Check the options, and do not mount.")
@click.option("-n", "-v", is_flag=True, expose_value=False, hidden=True)
@click.option("-t", expose_value=False, hidden=True)
def helper(source: str, mountpoint: str, option_lists: tuple[str, ...], sloppy: bool, fake: bool) -> None:
    """Mount a Storj bucket for mount(8). The options are those of `storjfs mount`, without the dashes."""
    try:
        with explained():
            arguments, user = translate(",".join(option_lists), sloppy)
            if user is not None:
                _become(user)
            with mount.make_context("storjfs mount", [*arguments, "--", source, mountpoint]) as context:
                if grants.is_typed_out(context.params["access"] or ""):
                    raise Failure(
                        "every user can read fstab and mount options; give access= a file or a name"
                    )
                if not fake and not _is_mounted(source, mountpoint):
                    mount.invoke(context)
    except click.ClickException as failure:
        note(f"mount.storjfs: {failure.format_message()}")
        sys.exit(MOUNT_FAILURE)


def translate(options: str, sloppy: bool) -> tuple[list[str], str | None]:
    """The arguments for `storjfs mount`, and the user to run it as."""
    arguments, user = [], None
    for option in re.findall(r'(?:[^,"]|"[^"]*")+', options):
        typed_name, has_value, value = option.replace('"', "").partition("=")
        name = typed_name.replace("_", "-")
        if name == "setuid" and has_value:
            user = value
        elif name in _FLAGS and not has_value:
            arguments.append("--read-only" if name == "ro" else f"--{name}")
        elif name in _VALUED and has_value:
            arguments.append(f"--{name}={value}")
        elif name in _FOR_THE_KERNEL:
            arguments.append(f"--kernel-option={name}")
        elif name in ("uid", "gid"):
            raise Failure(
                f"{name}= is not supported; with setuid=USER that user runs the mount and owns its files"
            )
        elif not _NO_EFFECT.fullmatch(name) and not sloppy:
            known = ", ".join(sorted(_FLAGS) + [f"{valued}=" for valued in sorted({*_VALUED, "setuid"})])
            raise Failure(f"unknown option {typed_name[: grants.MAX_NAME_LENGTH]!r}; storjfs takes {known}")
    return arguments, user


def _become(user: str) -> None:
    try:
        account = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, OverflowError):
        raise Failure(f"setuid: there is no user {user!r}") from None
    if account.pw_uid == os.geteuid():
        return
    if os.geteuid() != 0:
        raise Failure(f"only root can mount as {user}")
    os.initgroups(account.pw_name, account.pw_gid)
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)
    for name in list(os.environ):
        if name.startswith(("XDG_", "STORJFS_", "UPLINK_")):  # root's, not this user's
            del os.environ[name]
    os.environ.update(HOME=account.pw_dir, USER=account.pw_name, LOGNAME=account.pw_name)


def _is_mounted(source: str, mountpoint: str) -> bool:
    """`mount -a` asks again, since the kernel spells the source in its own way."""
    absolute, entry = locate(mountpoint)
    daemon = daemon_of(entry) if entry and entry.mountpoint == absolute else None
    if daemon is None:
        return False
    with daemon:
        return bool(daemon.call("status")["source"] == str(Location.parse(source)))


def main() -> None:
    helper(prog_name="mount.storjfs")
