"""Commands that take several paths: as with `rm`, one that fails does not stop the rest."""

import sys
from collections.abc import Callable, Iterable

from storjfs.daemon.control.client import Daemon, connect
from storjfs.messages.failure import Failure, explained


def for_each(paths: Iterable[str], action: Callable[[Daemon, str, str], None]) -> None:
    """`action` gets the daemon, the path within its mount, and the path as typed."""
    has_failed = False
    for path in paths:
        try:
            with explained():
                daemon, inside = connect(path)
                with daemon:
                    action(daemon, inside, path)
        except Failure as failure:
            failure.show()
            has_failed = True
    if has_failed:
        sys.exit(1)
