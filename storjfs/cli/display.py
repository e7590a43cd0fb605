"""Writing to the terminal."""

import click

from storjfs.messages.wording import printable


def say(line: str) -> None:
    click.echo(printable(line))


def note(line: str) -> None:
    """For what is not the command's result, and so stays out of a pipe."""
    click.echo(printable(line), err=True)
