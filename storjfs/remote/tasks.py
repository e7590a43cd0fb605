"""Running calls side by side."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

T = TypeVar("T")
R = TypeVar("R")


async def each(call: Callable[[T], Awaitable[R]], items: Sequence[T], width: int) -> list[R]:
    """The results in order. The first error stops further calls and is raised as itself, not in a group."""
    results: dict[int, R] = {}
    errors: list[Exception] = []
    todo = iter(enumerate(items))

    async def work() -> None:
        while not errors and (job := next(todo, None)):
            try:
                results[job[0]] = await call(job[1])
            except Exception as error:
                errors.append(error)

    async with trio.open_nursery() as nursery:
        for _ in range(min(width, len(items))):
            nursery.start_soon(work)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]
