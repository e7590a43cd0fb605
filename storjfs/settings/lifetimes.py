"""What to tell the user about a grant that ends, or that makes files end."""

import time

from storjfs.crypto.grant import Grant
from storjfs.messages.wording import counted, duration
from storjfs.settings.units import format_time

_DAY_NS = 24 * 3600 * 10**9
_NOTICE_NS = 7 * _DAY_NS


def grant_warnings(grant: Grant, *, read_only: bool = False) -> list[str]:
    api_key, now = grant.api_key, time.time_ns()
    writes = not read_only and not any(caveat.disallow_writes for caveat in api_key.caveats)
    kept = "; changes are kept here until you mount with a new one" * writes
    warnings = []
    if writes and (ttl := api_key.max_object_ttl_ns) is not None:
        warnings.append(
            f"Every file that is saved with this access grant is deleted {span(ttl)} later, also one that "
            "was permanent before. So are new folders' attributes, and hard links that are made or renamed "
            "come apart. To keep files, use a grant without a MaxObjectTTL."
        )
    if (start := api_key.not_before_ns) is not None and start > now:
        warnings.append(f"The access grant is not valid before {format_time(start)}.")
    if (end := api_key.not_after_ns) is not None and end < now:
        warnings.append(f"The access grant expired at {format_time(end)}{kept}.")
    elif end is not None and end < now + _NOTICE_NS:
        warnings.append(f"The access grant expires at {format_time(end)}.")
    return warnings


def span(nanoseconds: int) -> str:
    days, rest = divmod(max(nanoseconds, 0), _DAY_NS)
    if not days:
        return duration(rest / 1e9)
    return counted(days, "day") + (f" {duration(rest / 1e9)}" if rest else "")
