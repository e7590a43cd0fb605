"""How an upload lets its source see how far it has come."""

from collections.abc import Callable

from storjfs.remote.base import Source

Share = Callable[[], float]  # from 0 to 1; may be called from any thread


class Watched:
    """Base of a source whose owner wants to know how much of it is on its way to the bucket."""

    share_sent: Share | None = None


def offer_progress(source: Source, share_sent: Share) -> None:
    """Each try at an upload offers its own, so a retry starts again from nothing."""
    if isinstance(source, Watched):
        source.share_sent = share_sent
