"""What the options of an fstab line or of `mount -o` mean for storjfs."""

import os
import re
from dataclasses import dataclass, field

import click

from storjfs.cli.mount import mount
from storjfs.messages.failure import Failure
from storjfs.settings import grants

_KERNEL_FLAGS = {"noexec", "noatime", "sync"}
_LATE_FLAGS = {"nosymfollow"}  # unknown to libfuse 3.14, so set on the finished mount
_SELINUX_LABELS = {"context", "fscontext", "defcontext", "rootcontext"}
_UNDONE_BY = {"rw": "ro", "exec": "noexec", "atime": "noatime", "async": "sync", "symfollow": "nosymfollow"}
# Meant for mount(8) or systemd, or true of every storjfs mount.
_NO_EFFECT = re.compile(
    r"defaults|(no)?auto|nofail|-netdev|(no)?user|users|owner|group|comment|[xX]-.*|silent|loud"
    r"|nosuid|nodev|nomand|(no)?(relatime|diratime|lazytime|iversion)|nostrictatime"
    r"|default-permissions|user-id|group-id|max-read"
)
_IMPOSSIBLE = {
    "strictatime": "a read never moves atime, since each would cost a request",
    "dirsync": "a change of names survives power loss only after an fsync of its folder",
    "suid": "whoever can write to the bucket could then become root here",
    "dev": "whoever can write to the bucket could then reach any device here",
}


@dataclass
class Options:
    arguments: list[str] = field(default_factory=list)  # for `storjfs mount`
    flags: set[str] = field(default_factory=set)  # the kernel's, which a remount can change
    user: str | None = None
    remount: bool = False

    @property
    def late_flags(self) -> set[str]:
        return self.flags & _LATE_FLAGS

    def mount_arguments(self) -> list[str]:
        kernel = [f"--kernel-option={flag}" for flag in sorted(self.flags & _KERNEL_FLAGS)]
        return ["--read-only"] * ("ro" in self.flags) + self.arguments + kernel


def parse(text: str, *, sloppy: bool) -> Options:
    options, ours = Options(), _mount_options()
    for option in re.findall(r'(?:[^,"]|"[^"]*")+', text):
        typed_name, has_value, value = option.replace('"', "").partition("=")
        name = typed_name.replace("_", "-")
        if name == "setuid" and has_value:
            options.user = value
        elif name == "remount":
            options.remount = True
        elif name in ("ro", "read-only", *_KERNEL_FLAGS, *_LATE_FLAGS) and not has_value:
            options.flags.add("ro" if name == "read-only" else name)
        elif name in _UNDONE_BY:
            options.flags.discard(_UNDONE_BY[name])
        elif name + has_value in ours:
            options.arguments.append(f"--{name}{has_value}{value}")
        elif name in _SELINUX_LABELS and has_value:
            if _has_selinux():  # without it, mount(8) drops a label too
                label = value.replace("\\", "\\\\").replace(",", "\\,")
                options.arguments.append(f'--kernel-option={name}="{label}"')
        elif name in _IMPOSSIBLE:
            raise Failure(f"{name}{has_value} is not supported; {_IMPOSSIBLE[name]}")
        elif name in ours:
            raise Failure(f"{typed_name} takes no value")
        elif f"{name}=" in ours:
            raise Failure(f"{typed_name} needs a value, as in {typed_name}=VALUE")
        elif not _NO_EFFECT.fullmatch(name) and not sloppy:
            known = ", ".join(sorted(ours)).replace("-", "_")
            raise Failure(f"unknown option {typed_name[: grants.MAX_NAME_LENGTH]!r}; storjfs takes {known}")
    return options


def _mount_options() -> set[str]:
    """Those of `storjfs mount`, without the dashes. One that takes a value ends in "="."""
    names = {
        name.removeprefix("--") + "=" * (not option.is_flag)
        for option in mount.params
        if isinstance(option, click.Option) and not option.hidden
        for name in (*option.opts, *option.secondary_opts)
    }
    return names - {"foreground"} | {"setuid="}


def _has_selinux() -> bool:
    return os.path.exists("/sys/fs/selinux/enforce")
