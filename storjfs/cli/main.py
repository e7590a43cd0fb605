"""The `storjfs` command. A command's module is imported only when it runs, so that `status` feels instant."""

import importlib
import io
import os
import sys

import click

from storjfs.cli import habits
from storjfs.messages.failure import explained

COMMANDS = (  # each in the module of its name
    "access",
    "bucket",
    "cp",
    "desktop",
    "doctor",
    "mount",
    "pin",
    "prune",
    "refresh",
    "rescue",
    "restore",
    "serve",
    "service",
    "share",
    "status",
    "sync",
    "unmount",
    "unpin",
    "usage",
    "versions",
)
_ALIASES = {"umount": "unmount"}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if (cmd_name := _ALIASES.get(cmd_name, cmd_name)) not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"storjfs.cli.{cmd_name}"), cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not (ctx.resilient_parsing or args[0].startswith("-") or args[0] in (*COMMANDS, *_ALIASES)):
            raise habits.unknown_command(ctx, args[0], COMMANDS)
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with explained():
            return super().invoke(ctx)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="storjfs", message="storjfs %(version)s")
def storjfs() -> None:
    """Mount a Storj bucket as a folder.

    To try it with no account: storjfs mount demo DIR
    """


def main() -> None:
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # numpy would start a thread for each core, for nothing
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale's encoding
    if len(sys.argv) == 5 and sys.argv[3] == "-o":  # from mount.fuse; no command has that option
        importlib.import_module("storjfs.cli.fstab").main_for_mount_fuse()
    storjfs(prog_name="storjfs")
