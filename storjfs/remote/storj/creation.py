"""Writing to a key only if it holds nothing.

An object that has expired is hidden at once, but fails Storj's condition until a daily sweep. No call tells
it from a live object that was deleted just after the refusal, and none removes only expired ones. So the
condition is dropped once it has failed several times in a row for a key that showed nothing each time.
"""

import contextlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

from storjfs.crypto.paths import PathKey
from storjfs.remote.errors import DestinationChanged, ObjectNotFound, PermissionDenied, Rejected
from storjfs.remote.storj.catalog import Catalog

_Result = TypeVar("_Result")

_REFUSALS = 4


def if_none_match(replaces: str | None) -> list[str]:
    return ["*"] if replaces is None else []


async def publish(
    catalog: Catalog, place: PathKey, replaces: str | None, send: Callable[[list[str]], Awaitable[_Result]]
) -> _Result:
    """`send` takes the request's `if_none_match`, and must be repeatable after a refusal."""
    if replaces is not None:
        return await send([])
    for _ in range(_REFUSALS):
        try:
            return await send(if_none_match(replaces))
        except DestinationChanged:
            if not await shows_nothing(catalog, place):
                raise
    try:
        return await send([])
    except DestinationChanged:  # on which the caller would look, find nothing, and try again at once
        raise Rejected("the satellite says that the object exists, but does not show it") from None


async def shows_nothing(catalog: Catalog, place: PathKey) -> bool:
    try:
        with contextlib.suppress(PermissionDenied):
            await catalog.get(place, urgent=True)
    except ObjectNotFound:
        return True
    return False
