"""While the remote does not answer, one cheap call finds out when it is back. Steps wait for that."""

import logging
from collections.abc import Callable

import trio

from storjfs.remote.base import Remote
from storjfs.remote.errors import RemoteError, Unreachable
from storjfs.writeback.planning.timing import probe_delay
from storjfs.writeback.sending.outcomes import Outcomes

log = logging.getLogger(__name__)

_PROBED_KEY = b".storjfs-probe"  # never written
_GLANCE_SECONDS = 1  # another call, such as a listing, may get an answer first


async def watch_outages(
    remote: Remote, outcomes: Outcomes, has_work: Callable[[], bool], resume: Callable[[], None]
) -> None:
    while True:
        while not outcomes.in_outage:
            await outcomes.outage_began.next().wait()
        probes, is_free = 0, False
        while has_work() and not remote.traffic.online:
            probes += 1
            with trio.move_on_after(probe_delay(probes, is_free=is_free)):
                while not remote.traffic.online:
                    await trio.sleep(_GLANCE_SECONDS)
                break
            try:
                await remote.stat(_PROBED_KEY)
            except RemoteError as error:
                is_free = isinstance(error, Unreachable)
            except Exception:
                log.exception("internal error")
        outcomes.end_outage()
        resume()
