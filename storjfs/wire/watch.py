"""A caller's view of the connection that its call is on."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(eq=False, slots=True)
class Watch:
    """The channel fills this in once it has a connection for the call."""

    reused: bool = False  # the connection is older than the call
    bytes_moved: Callable[[], int] = lambda: 0
    # Says that the connection may be dead, so that no later call uses it or one as old.
    doubt: Callable[[], None] | None = None
