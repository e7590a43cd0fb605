"""What is agreed with the kernel at INIT. libfuse has no say in it, so its version makes no difference."""

import mmap

from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call
from storjfs.fs.kernel.device import MAX_WRITE

# Read-ahead, write-back and last closes share these, so reads that wait for the network must not fill them.
# For an ordinary user the kernel lowers it to fuse.max_user_bgreq, about 330 for each GiB of memory.
MAX_BACKGROUND = 4096

# Not ASYNC_DIO: the kernel would keep pages that were read while a direct write was under way.
FEATURES = (
    protocol.ASYNC_READ
    | protocol.ATOMIC_O_TRUNC
    | protocol.AUTO_INVAL_DATA
    | protocol.BIG_WRITES
    | protocol.MAX_PAGES
    | protocol.DO_READDIRPLUS
    | protocol.POSIX_ACL
    | protocol.DONT_MASK  # a default ACL overrides the umask
    | protocol.SETXATTR_EXT
    | protocol.PARALLEL_DIROPS  # or a lookup that waits makes others in its folder wait, unkillably
    | protocol.HANDLE_KILLPRIV_V2  # or each write(2) asks for security.capability; see privileges.py
)

# From 7.14 on, libfuse would splice from the socket. What it reads and writes for us has the same layout.
FOR_LIBFUSE = protocol.INIT_IN.pack(protocol.MAJOR, 13, 0, protocol.DO_READDIRPLUS)


def features(init: Call, *, shared_locks: bool) -> int:
    """With its writeback cache the kernel ignores our sizes, so a lock could not refresh an open file."""
    either = protocol.POSIX_LOCKS | protocol.FLOCK_LOCKS if shared_locks else protocol.WRITEBACK_CACHE
    return init.arguments(protocol.INIT_IN)[3] & (FEATURES | either)


def reply_to(init: Call, features: int) -> bytes:
    read_ahead = init.arguments(protocol.INIT_IN)[2]
    agreed = protocol.MAJOR, protocol.MINOR, read_ahead, features
    background = MAX_BACKGROUND, MAX_BACKGROUND * 3 // 4
    return protocol.INIT_OUT.pack(*agreed, *background, MAX_WRITE, 1, MAX_WRITE // mmap.PAGESIZE)
