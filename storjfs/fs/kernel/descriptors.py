"""read(2) and write(2) that keep the GIL, for descriptors that never block.

Those of `os` offer it to the transfer threads, and a request would then wait for its return four times.
"""

import ctypes
import errno
import os

_libc = ctypes.PyDLL(None, use_errno=True)
_read, _write = _libc.read, _libc.write
_read.argtypes = _write.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t)
_read.restype = _write.restype = ctypes.c_ssize_t


def _error() -> OSError:
    return OSError(code := ctypes.get_errno(), os.strerror(code))


class MessageReader:
    def __init__(self, descriptor: int, max_size: int) -> None:
        buffer = (ctypes.c_char * max_size)()
        self._arguments = descriptor, ctypes.addressof(buffer), max_size
        self._view = memoryview(buffer).cast("B")

    def read(self) -> memoryview | None:
        """The next message, if one is waiting. It is good until the next call."""
        if (size := _read(*self._arguments)) >= 0:
            return self._view[:size]
        if ctypes.get_errno() in (errno.EAGAIN, errno.EINTR):
            return None
        raise _error()


def write_message(descriptor: int, message: bytes) -> None:
    if _write(descriptor, message, len(message)) < 0:
        raise _error()
