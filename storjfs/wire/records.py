"""Reads TLS records straight into one buffer, for three quarters of what pyOpenSSL's `recv` costs.

This reaches under pyOpenSSL's surface. Where that has changed it reads nothing, and `recv` does all the work.
"""

import threading

from OpenSSL import SSL

from storjfs.wire.sockets import RECEIVE_SIZE

RECORD_SIZE = 16 * 1024

_ffi = getattr(SSL, "_ffi", None)
_ssl_read = getattr(getattr(SSL, "_lib", None), "SSL_read", None)


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.view = memoryview(bytearray(RECEIVE_SIZE))
        self.pointer = _ffi and _ffi.from_buffer(self.view)


_scratch = _Scratch()


def read_records(connection: SSL.Connection) -> memoryview:
    """Good until this thread's next call.

    If it leaves room for a record, call `recv` next: that tells why it stopped, and clears OpenSSL's errors.
    """
    size, pointer, ssl = 0, _scratch.pointer, getattr(connection, "_ssl", None)
    if _ssl_read and pointer and ssl:
        while (
            size <= RECEIVE_SIZE - RECORD_SIZE and (count := _ssl_read(ssl, pointer + size, RECORD_SIZE)) > 0
        ):
            size += count
    return _scratch.view[:size]
