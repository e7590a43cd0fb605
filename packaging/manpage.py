"""Prints storjfs(1), made from the commands' own help so that the two cannot differ."""

import inspect
from collections.abc import Iterator
from importlib.metadata import version

import click

from storjfs.cli.main import storjfs

OPENING = r""".TH STORJFS 1 "" "storjfs {version}"
.nh
.ad l
.SH NAME
storjfs \- mount a Storj bucket as a folder
.SH SYNOPSIS
.B storjfs
.I COMMAND
[\fIOPTIONS\fR] [\fIARGUMENTS\fR]
.SH DESCRIPTION
Every file is one plain Storj object, encrypted on this machine.
A file that was closed is safe in the state folder, and is sent in the background.
To try it with no account:
.PP
.EX
mkdir \(ti/demo
storjfs mount demo \(ti/demo
storjfs unmount \(ti/demo
.EE
.SH COMMANDS"""

CLOSING = r""".SH EXIT STATUS
0 on success, 1 on failure, 2 on wrong usage.
.SH ENVIRONMENT
.TP
.B STORJFS_ACCESS
The access grant, unless \fB\-\-access\fR names one.
.SH FILES
.TP
.I \(ti/.config/storjfs/
Saved grants, and defaults for \fBmount\fR in \fIconfig.toml\fR.
.TP
.I \(ti/.local/state/storjfs/
Changes that are not in the bucket yet, the cache, and the logs.
.TP
.I \(ti/.local/share/storjfs/store/
The embedded store.
.SH SEE ALSO
.BR mount.storjfs (8),
and the manual in \fI/usr/share/doc/storjfs/\fR."""


def text(plain: str) -> str:
    """One line of roff that shows `plain` as it is."""
    signs = {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", '"': r"\(dq", "~": r"\(ti"}
    return r"\&" + " ".join(plain.replace("\b", "").split()).translate(str.maketrans(signs))


def sections(context: click.Context) -> Iterator[str]:
    command = context.command
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if (child := command.get_command(context, name)) and not child.hidden:
                yield from sections(click.Context(child, context, name, **child.context_settings))
        return
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f'.SS "{text(usage)}"'
    yield "\n.PP\n".join(map(text, inspect.cleandoc(command.help or "").split("\n\n")))
    for parameter in command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            yield f'.TP\n.B "{text(record[0])}"\n{text(record[1])}'


if __name__ == "__main__":
    body = sections(click.Context(storjfs, info_name="storjfs"))
    print(OPENING.format(version=version("storjfs")), *body, CLOSING, sep="\n")
