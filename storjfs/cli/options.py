"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

# Checking a path would send a request to a mount that may be dead or stuck.
ANY_PATH = click.Path(readable=False)
SOME_PATHS = click.argument("paths", metavar="PATH...", type=ANY_PATH, nargs=-1, required=True)


def place_options(command: F) -> F:
    access = click.option(
        "--access",
        metavar="GRANT|FILE|NAME",
        help="The access grant. Else STORJFS_ACCESS, else the saved default.",
    )
    local = click.option("--local", is_flag=True, help="Use the embedded store, whatever grant is set.")
    return access(local(command))
