"""What the kernel is told about a file. pyfuse3 would make st_ino the node ID, which it is not."""

import secrets

from pyfuse3 import EntryAttributes

from storjfs.fs.inodes import Entry
from storjfs.fs.kernel import protocol
from storjfs.fs.kernel.calls import Call, current_call

# Programs size their buffers by this. Larger, and a peek at a file's head would look like a sequential read.
PREFERRED_IO_SIZE = 32 << 10

# A file handle is a node ID and this. Another mount deals out the same node IDs, and must not honour ours.
_GENERATION = 1 + secrets.randbelow(2**32 - 1)
_SECOND = 10**9


def attributes(entry: Entry) -> EntryAttributes:
    """For pyfuse3, whose reply must then go through `with_number`."""
    reply = EntryAttributes()
    reply.st_ino = entry.inode
    reply.generation = _GENERATION
    reply.entry_timeout = entry.name_seconds
    reply.attr_timeout = entry.stat_seconds
    if stat := entry.stat:
        reply.st_mode = stat.mode
        reply.st_nlink = entry.links
        reply.st_uid = stat.uid
        reply.st_gid = stat.gid
        reply.st_rdev = stat.rdev
        reply.st_size = entry.size
        reply.st_blksize = PREFERRED_IO_SIZE
        reply.st_blocks = -(-entry.size // 512)
        reply.st_atime_ns = stat.atime_ns
        reply.st_mtime_ns = stat.mtime_ns
        reply.st_ctime_ns = stat.ctime_ns
    current_call.get().number = entry.number
    return reply


def with_number(call: Call, reply: memoryview) -> memoryview:
    """Put st_ino into pyfuse3's reply."""
    if call.number and len(reply) > protocol.REPLY_HEADER.size:
        is_entry = call.opcode not in (protocol.GETATTR, protocol.SETATTR)
        offset = protocol.ENTRY_NUMBER_AT if is_entry else protocol.ATTRIBUTES_NUMBER_AT
        protocol.NUMBER.pack_into(reply, offset, call.number)
    return reply


class ListingReply:
    """A reply to READDIRPLUS."""

    def __init__(self, max_size: int) -> None:
        self.next_offset = 0
        self._room = max_size
        self._parts: list[bytes] = []

    def add(self, name: bytes, entry: Entry, next_offset: int) -> bool:
        """Whether there was room for it."""
        padded = name + bytes(-len(name) % 8)
        self._room -= protocol.DIRENTPLUS.size + len(padded)
        if self._room < 0:
            return False
        stat, number = entry.stat, entry.number or entry.inode
        assert stat
        name_s, name_ns = divmod(int(entry.name_seconds * _SECOND), _SECOND)
        stat_s, stat_ns = divmod(int(entry.stat_seconds * _SECOND), _SECOND)
        atime_s, atime_ns = divmod(stat.atime_ns, _SECOND)
        mtime_s, mtime_ns = divmod(stat.mtime_ns, _SECOND)
        ctime_s, ctime_ns = divmod(stat.ctime_ns, _SECOND)
        record = protocol.DIRENTPLUS.pack(
            *(entry.inode, _GENERATION, name_s, stat_s, name_ns, stat_ns),
            *(number, entry.size, -(-entry.size // 512)),
            *(atime_s, mtime_s, ctime_s, atime_ns, mtime_ns, ctime_ns),
            *(stat.mode, entry.links, stat.uid, stat.gid, stat.rdev, PREFERRED_IO_SIZE),
            *(number, next_offset, len(name), stat.mode >> 12),
        )
        self._parts += record, padded
        self.next_offset = next_offset
        return True

    def __bytes__(self) -> bytes:
        return b"".join(self._parts)
