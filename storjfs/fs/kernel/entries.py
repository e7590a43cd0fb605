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
_LISTED_SIZE = protocol.ENTRY_OUT.size + protocol.ATTRIBUTES.size + protocol.DIRENT.size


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
        protocol.NUMBER.pack_into(reply, protocol.ENTRY_NUMBER_AT, call.number)
    return reply


def _packed(entry: Entry) -> bytes:
    if not (stat := entry.stat):
        return bytes(protocol.ATTRIBUTES.size)
    mode, uid, gid, rdev, atime, mtime, ctime = stat
    return protocol.ATTRIBUTES.pack(
        entry.number or entry.inode, entry.size, -(-entry.size // 512),
        atime // _SECOND, mtime // _SECOND, ctime // _SECOND,
        atime % _SECOND, mtime % _SECOND, ctime % _SECOND,
        mode, entry.links, uid, gid, rdev, PREFERRED_IO_SIZE,
    )  # fmt: skip


def attributes_reply(entry: Entry) -> bytes:
    return protocol.ATTRIBUTES_OUT.pack(*divmod(int(entry.stat_seconds * _SECOND), _SECOND)) + _packed(entry)


def entry_reply(entry: Entry) -> bytes:
    name_s, name_ns = divmod(int(entry.name_seconds * _SECOND), _SECOND)
    stat_s, stat_ns = divmod(int(entry.stat_seconds * _SECOND), _SECOND)
    return protocol.ENTRY_OUT.pack(entry.inode, _GENERATION, name_s, stat_s, name_ns, stat_ns) + _packed(
        entry
    )


class ListingReply:
    """A reply to READDIRPLUS."""

    def __init__(self, max_size: int) -> None:
        self.next_offset = 0
        self._room = max_size
        self._parts: list[bytes] = []

    def add(self, name: bytes, entry: Entry, next_offset: int) -> bool:
        """Whether there was room for it."""
        padded = name + bytes(-len(name) % 8)
        self._room -= _LISTED_SIZE + len(padded)
        if self._room < 0:
            return False
        assert entry.stat
        dirent = protocol.DIRENT.pack(
            entry.number or entry.inode, next_offset, len(name), entry.stat.mode >> 12
        )
        self._parts += entry_reply(entry), dirent, padded
        self.next_offset = next_offset
        return True

    def __bytes__(self) -> bytes:
        return b"".join(self._parts)
