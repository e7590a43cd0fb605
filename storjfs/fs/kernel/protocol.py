"""Numbers and layouts from the kernel's <linux/fuse.h>, for what is not left to pyfuse3."""

from struct import Struct
from typing import Final

MAJOR: Final = 7
MINOR: Final = 38

# Opcodes
LOOKUP: Final = 1
FORGET: Final = 2
GETATTR: Final = 3
SETATTR: Final = 4
UNLINK: Final = 10
OPEN: Final = 14
READ: Final = 15
WRITE: Final = 16
RELEASE: Final = 18
FSYNC: Final = 20
SETXATTR: Final = 21
GETXATTR: Final = 22
LISTXATTR: Final = 23
FLUSH: Final = 25
INIT: Final = 26
GETLK: Final = 31
SETLK: Final = 32
SETLKW: Final = 33
CREATE: Final = 35
INTERRUPT: Final = 36
BATCH_FORGET: Final = 42
FALLOCATE: Final = 43
READDIRPLUS: Final = 44
LSEEK: Final = 46
COPY_FILE_RANGE: Final = 47
TMPFILE: Final = 51

# Notifications
INVALIDATE_INODE: Final = 2
INVALIDATE_ENTRY: Final = 3
STORE: Final = 4

# Flags of INIT
ASYNC_READ: Final = 1 << 0
POSIX_LOCKS: Final = 1 << 1
ATOMIC_O_TRUNC: Final = 1 << 3
BIG_WRITES: Final = 1 << 5
DONT_MASK: Final = 1 << 6
FLOCK_LOCKS: Final = 1 << 10
AUTO_INVAL_DATA: Final = 1 << 12
DO_READDIRPLUS: Final = 1 << 13
WRITEBACK_CACHE: Final = 1 << 16
PARALLEL_DIROPS: Final = 1 << 18
POSIX_ACL: Final = 1 << 20
MAX_PAGES: Final = 1 << 22
HANDLE_KILLPRIV_V2: Final = 1 << 28
SETXATTR_EXT: Final = 1 << 29

# Flags of other requests
SET_MODE: Final = 1 << 0
SET_UID: Final = 1 << 1
SET_GID: Final = 1 << 2
SET_SIZE: Final = 1 << 3
SET_ATIME: Final = 1 << 4
SET_MTIME: Final = 1 << 5
SET_ATIME_NOW: Final = 1 << 7
SET_MTIME_NOW: Final = 1 << 8
SET_CTIME: Final = 1 << 10
SET_KILL_SUIDGID: Final = 1 << 11
KEEP_CACHE: Final = 1 << 1
OPEN_KILL_SUIDGID: Final = 1 << 0
SETXATTR_KILL_SGID: Final = 1 << 0
LOCK_IS_FLOCK: Final = 1 << 0
WRITE_FROM_CACHE: Final = 1 << 0
WRITE_KILL_SUIDGID: Final = 1 << 2
FALLOCATE_KEEP_SIZE: Final = 1 << 0
FALLOCATE_PUNCH_HOLE: Final = 1 << 1
FALLOCATE_ZERO_RANGE: Final = 1 << 4

REQUEST_HEADER: Final = Struct("=IIQQIII4x")  # length, opcode, unique, inode, uid, gid, thread
REPLY_HEADER: Final = Struct("=IiQ")  # length, minus the errno or a notification's code, unique

INIT_IN: Final = Struct("=IIII")  # major, minor, read-ahead, flags
# As INIT_IN; then background requests, their congestion threshold, write size, time granularity, pages
INIT_OUT: Final = Struct("=IIIIHHIIH34x")
FORGET_IN: Final = Struct("=Q")  # lookups
BATCH_FORGET_IN: Final = Struct("=I4x")  # how many FORGET_ONE follow
FORGET_ONE: Final = Struct("=QQ")  # inode, lookups
NOTHING: Final = Struct("")  # before the name of a LOOKUP or an UNLINK
# Which fields are set; size; atime, mtime and ctime in seconds, then their nanoseconds; mode, uid, gid
SETATTR_IN: Final = Struct("=I12xQ8xqqqIIII4xII4x")
CREATE_IN: Final = Struct("=III4x")  # flags of open(2), mode, umask; the name follows. TMPFILE too
OPEN_IN: Final = Struct("=II")  # flags of open(2), flags of FUSE
OPEN_OUT: Final = Struct("=QI4x")  # handle, flags
READ_IN: Final = Struct("=QQI")  # handle, offset, size; READDIRPLUS too
READ_FLAGS_IN: Final = Struct("=32xI")  # flags of open(2)
WRITE_IN: Final = Struct("=QQ4xI8xI4x")  # handle, offset, flags of FUSE, flags of open(2)
GETXATTR_IN: Final = Struct("=I4x")  # size; the name follows. LISTXATTR too
SETXATTR_IN: Final = Struct("=4xII4x")  # flags of setxattr(2), flags of FUSE; the name and the value follow
OLD_SETXATTR_IN: Final = Struct("=4xI")
SIZE_OUT: Final = Struct("=I4x")  # of what was written or copied, or of an extended attribute
FLUSH_IN: Final = Struct("=Q8xQ")  # handle, the owner of locks
RELEASE_IN: Final = Struct("=Q")  # handle; FSYNC too
INTERRUPT_IN: Final = Struct("=Q")  # unique
LOCK_IN: Final = Struct("=QQQQIII")  # handle, owner, first byte, last byte, type, PID, flags
LOCK_OUT: Final = Struct("=QQII")  # first byte, last byte, type, PID
COPY_IN: Final = Struct("=QQ8xQQQ")  # handle, offset, the target's handle and offset, length
FALLOCATE_IN: Final = Struct("=QQQI")  # handle, offset, length, flags
LSEEK_IN: Final = Struct("=QqI")  # handle, offset, whence
LSEEK_OUT: Final = Struct("=Q")  # offset
INVALIDATE_INODE_OUT: Final = Struct("=Qqq")  # inode, offset of the pages to drop or -1, length
STORE_OUT: Final = Struct("=QQI4x")  # inode, offset, length; the bytes follow
INVALIDATE_ENTRY_OUT: Final = Struct("=QI4x")  # folder, length of the name
# st_ino, size, blocks; three times in seconds, their nanoseconds; mode, links, uid, gid, rdev, block size
ATTRIBUTES: Final = Struct("=QQQqqqIIIIIIIII4x")
ATTRIBUTES_OUT: Final = Struct("=QI4x")  # their lifetime; ATTRIBUTES follow
ENTRY_OUT: Final = Struct("=QQQQII")  # node ID, generation, lifetimes; ATTRIBUTES follow
DIRENT: Final = Struct("=QQII")  # after an entry: st_ino, offset, name length, type; the name follows
NUMBER: Final = Struct("=Q")  # st_ino
ENTRY_NUMBER_AT: Final = REPLY_HEADER.size + 40  # in a reply that introduces a name
