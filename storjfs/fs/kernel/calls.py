"""A request of the kernel, and how its handler is run."""

import errno
import functools
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from dataclasses import dataclass
from struct import Struct
from typing import Any, ParamSpec, TypeVar

import trio
from pyfuse3 import FUSEError

from storjfs.fs.errors import errno_for
from storjfs.fs.kernel import protocol

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(slots=True, eq=False)
class Call:
    opcode: int
    unique: int
    inode: int
    uid: int
    thread: int  # 0 if it is outside our PID namespace
    message: bytes  # with its header
    data: bytes  # what a WRITE carries
    arrived: float
    scope: trio.CancelScope | None = None  # if it can be interrupted
    ends_at_any_signal: bool = False
    run_directly: "Callable[[Call], Awaitable[None]] | None" = None
    answer: bytes | memoryview | FUSEError | None = None  # of a direct call, if it needs one
    number: int = 0  # the st_ino that belongs in pyfuse3's reply
    outdates_attributes: bool = False  # it changed some that its reply cannot carry

    def arguments(self, layout: Struct) -> tuple[int, ...]:
        return layout.unpack_from(self.message, protocol.REQUEST_HEADER.size)

    def after(self, layout: Struct) -> bytes:
        return self.message[protocol.REQUEST_HEADER.size + layout.size :]


Handler = Callable[[Call], Awaitable[bytes | memoryview]]  # of a direct call
current_call: ContextVar[Call] = ContextVar("current_call")


def uninterruptible(function: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
    """A handler that raises only `FUSEError`: any other exception would end the mount for every program."""

    @functools.wraps(function)
    async def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return await function(*args, **kwargs)
        except Exception as error:
            raise FUSEError(errno_for(error)) from None

    return guarded


def interruptible(function: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
    """The same, but it may be cancelled. Not for a call that nobody would repeat, such as a last close."""

    @functools.wraps(function)
    async def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        call = current_call.get()
        try:
            with trio.CancelScope() as call.scope:
                return await function(*args, **kwargs)
        except Exception as error:
            raise FUSEError(errno_for(error)) from None
        # Some C libraries report EINTR from close as success, which would promise too much.
        raise FUSEError(errno.EIO if call.opcode == protocol.FLUSH else errno.EINTR)

    return guarded
