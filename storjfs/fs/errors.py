"""The one table that turns failures into errnos."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from storjfs.cache.sealing import Damaged
from storjfs.remote import errors as remote

log = logging.getLogger(__name__)

# The first match counts.
_ERRNOS: list[tuple[type[Exception], int]] = [
    (remote.KeyTooLong, errno.ENAMETOOLONG),
    (remote.MetadataTooLarge, errno.ENOSPC),
    (remote.Rejected, errno.EINVAL),
    (remote.PermissionDenied, errno.EACCES),
    (remote.QuotaExceeded, errno.EDQUOT),
    (remote.ObjectNotFound, errno.ESTALE),
    (remote.RemoteError, errno.EIO),
    (Damaged, errno.EIO),
]


def refusal(code: int, message: str = "") -> OSError:
    return OSError(code, message or os.strerror(code))


def errno_for(error: Exception) -> int:
    if isinstance(error, OSError) and error.errno:
        return error.errno
    for kind, code in _ERRNOS:
        if isinstance(error, kind):
            if code in (errno.EIO, errno.EDQUOT):
                log.warning("a program got %s: %s", errno.errorcode[code], error)
            return code
    log.error("internal error", exc_info=error)
    return errno.EIO


@contextmanager
def as_os_errors() -> Iterator[None]:
    try:
        yield
    except (remote.RemoteError, Damaged) as error:
        raise refusal(errno_for(error), str(error)) from error
