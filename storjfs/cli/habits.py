"""What people type out of habit from rclone and other mounts, and what does that job here."""

import difflib
from collections.abc import Iterable, Sequence

import click

from storjfs.messages.wording import printable

_ADAPTS = "leave it out; storjfs adapts by itself"

_MOUNT_FLAGS = {
    flag: advice
    for flags, advice in {
        "--daemon --daemon-wait --daemon-timeout": "leave it out; the mount is in the background by default",
        "-f": "use --foreground",
        "--vfs-cache-mode": "leave it out; reads and writes are always cached",
        "--cache-dir": "the nearest is --state-dir, but that also holds the only copy of unsent changes: "
        "give each mount a new folder of its own, where nothing cleans up",
        "--vfs-cache-max-size --vfs-cache-min-free-space": "use --cache-size",
        "--vfs-cache-max-age --vfs-cache-poll-interval": "leave it out; --cache-size alone bounds the cache",
        "--vfs-write-back": "use --write-delay",
        "--poll-interval --attr-timeout --vfs-refresh": "use --dir-cache-time, or `storjfs refresh PATH`",
        "--contimeout --retries --low-level-retries": "use --timeout; a change is retried until it is sent",
        "--vfs-read-ahead --vfs-read-chunk-size --vfs-read-chunk-size-limit --vfs-read-chunk-streams "
        "--buffer-size --max-read-ahead --transfers --checkers --tpslimit --fast-list --use-mmap "
        "--vfs-fast-fingerprint --write-back-cache --async-read": _ADAPTS,
        "--links --vfs-links --no-modtime --use-server-modtime --no-checksum --default-permissions": (
            "leave it out; symlinks, times and modes are always kept, and content is always checked"
        ),
        "--allow-root": "use --allow-other",
        "--allow-non-empty": "mount on an empty folder; a mount would hide the files there",
        "--config --storj-access-grant": "run `storjfs access import NAME REMOTE:`, then use --access",
        "--log-file --log-level --syslog --verbose -v -vv --quiet -q": "`storjfs status` names the log",
        "--rc --rc-addr --rc-no-auth --stats --progress -P": "use `storjfs status --watch`, or --metrics",
        "--include --exclude --filter --filter-from": "there are no filters; BUCKET/PREFIX mounts one folder",
        "-o --option": "write each as an option of its own, such as --read-only, or use `mount -t storjfs`",
    }.items()
    for flag in flags.split()
}

_COMMANDS = {
    name: advice
    for names, advice in {
        "config setup login": "save a grant with `storjfs access import` or `storjfs access create`",
        "listremotes": "use `storjfs access list`",
        "lsd buckets": "use `storjfs bucket list`",
        "mb rb mkdir purge": "use `storjfs bucket create` or `delete`; for folders, mount the bucket",
        "ls lsl lsf cat rm delete mv move moveto": "mount the bucket, and use the usual tools there",
        "copy copyto": "use cp in a mount, or `storjfs cp` to copy on the server",
        "link": "use `storjfs share`",
        "about size du": "use `storjfs usage`",
        "flush drain": "use `storjfs sync`",
        "version": "use `storjfs --version`, or `storjfs versions PATH` for a file's history",
        "help": "use `storjfs --help`",
    }.items()
    for name in names.split()
}


def refuse_foreign_flags(ctx: click.Context, arguments: Sequence[str], unknown: str) -> None:
    """Names them all at once, so that a long rclone command line takes one correction."""
    ours = {name for option in ctx.command.params for name in option.opts}
    typed = dict.fromkeys([unknown, *(argument.partition("=")[0] for argument in arguments)])
    if unknown in _MOUNT_FLAGS:
        lines = [f"  {flag}: {_MOUNT_FLAGS[flag]}" for flag in typed if flag in _MOUNT_FLAGS.keys() - ours]
        raise click.UsageError("\n".join(["storjfs does these differently:", *lines]), ctx)


def unknown_command(ctx: click.Context, name: str, known: Iterable[str]) -> click.UsageError:
    advice = _COMMANDS.get(name)
    if not advice and (close := difflib.get_close_matches(name, list(known), 1)):
        advice = f"did you mean `storjfs {close[0]}`?"
    ending = f"; {advice}" if advice else "."
    return click.UsageError(f"No such command '{printable(name[:40])}'{ending}", ctx)
