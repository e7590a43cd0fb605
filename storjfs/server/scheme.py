"""Redundancy schemes, and the sizes that follow from them."""

import re

from storjfs.server.errors import SetupError
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme

MAX_PIECES = 256  # the size of the field that Reed-Solomon works in
SHARE_SIZE = 256
_PADDING_COUNT_SIZE = 4
_DEFAULTS = ("29/35/80/110", "4/6/8/10", "2/3/4/4", "1/1/2/2", "1/1/1/1")


def parse_scheme(text: str) -> RedundancyScheme:
    if not re.fullmatch(r"[0-9]{1,4}(/[0-9]{1,4}){3}", text):
        raise SetupError(f"--rs {text!r} is not K/REPAIR/SUCCESS/TOTAL, such as 4/6/8/10")
    required, repair, success, total = map(int, text.split("/"))
    if not 1 <= required <= repair <= success <= total <= MAX_PIECES:
        raise SetupError(f"--rs {text} must keep to 1 <= K <= REPAIR <= SUCCESS <= TOTAL <= {MAX_PIECES}")
    return RedundancyScheme(
        type=RedundancyScheme.RS,
        min_req=required,
        repair_threshold=repair,
        success_threshold=success,
        total=total,
        erasure_share_size=SHARE_SIZE,
    )


def format_scheme(scheme: RedundancyScheme) -> str:
    return f"{scheme.min_req}/{scheme.repair_threshold}/{scheme.success_threshold}/{scheme.total}"


def default_scheme(nodes: int) -> RedundancyScheme:
    return next(scheme for scheme in map(parse_scheme, _DEFAULTS) if scheme.total <= nodes)


def piece_size(scheme: RedundancyScheme, encrypted_size: int) -> int:
    return piece_span(scheme, 0, encrypted_size + _PADDING_COUNT_SIZE)


def piece_span(scheme: RedundancyScheme, start: int, end: int) -> int:
    """How many bytes of each piece hold this range of the encrypted segment."""
    stripe = scheme.min_req * scheme.erasure_share_size
    return (-(-end // stripe) - start // stripe) * scheme.erasure_share_size


def download_width(scheme: RedundancyScheme) -> int:
    """How many nodes a reader is given: enough to drop the slowest, in the proportion that uploads do."""
    spare = (scheme.total - scheme.success_threshold) * scheme.min_req // scheme.success_threshold
    return scheme.min_req + max(1, spare)
