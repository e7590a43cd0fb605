"""How a command fails: one line that names the cause and the way out."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import click

from storjfs.messages.wording import printable
from storjfs.remote.errors import RemoteError


class Failure(click.ClickException):
    def format_message(self) -> str:
        return printable(self.message)


def as_failure(error: BaseException) -> Failure | None:
    """The user's view of an error that the world can cause. None for a bug of ours."""
    if isinstance(error, click.ClickException):
        return Failure(error.message)
    if isinstance(error, BaseExceptionGroup):
        failures = [as_failure(member) for member in error.exceptions]
        return failures[0] if all(failures) else None
    if isinstance(error, RemoteError):
        return Failure(str(error))
    if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
        reason = error.strerror or str(error)
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return Failure(f"{os.fsdecode(error.filename)}: {reason}" if named else reason)
    return None


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except click.UsageError:
        raise
    except (Exception, BaseExceptionGroup) as error:
        if isinstance(error, BaseExceptionGroup) and error.subgroup(KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if failure := as_failure(error):
            raise failure from None
        raise
