"""A request of the kernel, and how its handler is run."""

import errno
import functools
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from dataclasses import dataclass, field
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
    gid: int
    thread: int  # 0 if it is outside our PID namespace
    message: bytes  # with its header
    data: bytes  # what a WRITE carries
    arrived: float
    scope: trio.CancelScope = field(init=False)  # its worker's
    is_interruptible: bool = False
    is_cancelled: bool = False
    ends_at_any_signal: bool = False
    number: int = 0  # the st_ino that belongs in pyfuse3's reply
    outdates_attributes: bool = False  # it changed some that its reply cannot carry

    def cancel(self) -> None:
        if self.is_interruptible:
            self.is_cancelled = True
            self.scope.cancel()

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
        call.is_interruptible = True
        try:
            return await function(*args, **kwargs)
        except Exception as error:
            raise FUSEError(errno_for(error)) from None
        except (trio.Cancelled, BaseExceptionGroup):  # the worker leaves its scope once the reply is sent
            if not call.is_cancelled:
                raise
        finally:
            call.is_interruptible = False
        # Some C libraries report EINTR from close as success, which would promise too much.
        raise FUSEError(errno.EIO if call.opcode == protocol.FLUSH else errno.EINTR)

    return guarded
