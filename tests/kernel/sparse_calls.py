"""Makes calls in the folder that it is given, and prints what each did. Runs as any account."""

import ctypes
import errno
import hashlib
import json
import mmap
import os
import stat
import subprocess
import sys

PAGE = mmap.PAGESIZE
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE = 1, 2, 8
RENAME_WHITEOUT, AT_FDCWD = 4, -100

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")


def fallocate(file, flags, offset, length):
    checked(libc.fallocate(file, flags, ctypes.c_int64(offset), ctypes.c_int64(length)))


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def content(file):
    return os.fstat(file).st_size, hashlib.sha256(os.pread(file, 1 << 24, 0)).hexdigest()


def extents(file):
    offsets = [-1, *range(0, os.fstat(file).st_size + 2 * PAGE, PAGE)]
    return [
        [outcome(os.lseek, file, at, whence) for at in offsets] for whence in (os.SEEK_DATA, os.SEEK_HOLE)
    ]


def new(name):
    return os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)


def allocating():
    subprocess.run(["fallocate", "-l", "300001", "download"], check=True)
    yield content(file := os.open("download", os.O_RDWR))
    for offset in (200_000, 5, 299_000):  # as a downloader fills it
        os.pwrite(file, b"piece" * 200, offset)
    for flags, offset, length in [
        (0, 0, 10),
        (KEEP_SIZE, 0, 1 << 20),
        (0, 300_000, 50),
        (COLLAPSE_RANGE, 0, PAGE),
    ]:
        yield outcome(fallocate, file, flags, offset, length), content(file)
    yield outcome(fallocate, os.open("download", os.O_RDONLY), 0, 0, 1)


def punching():
    os.write(file := new("punched"), b"x" * 10 * PAGE)
    for offset, length in [(2 * PAGE, 3 * PAGE), (8 * PAGE, 1 << 20), (1 << 21, 1 << 60)]:
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, offset, length)
        yield content(file), extents(file)
    fallocate(file, PUNCH_HOLE | KEEP_SIZE, 7, 100)
    yield content(file)


def seeking_among_dirty_pages():
    yield extents(file := new("dirty"))
    reader = os.open("dirty", os.O_RDONLY)
    for page in (3, 0, 6):
        os.pwrite(file, b"x" * PAGE, page * PAGE)
        yield extents(reader)
    os.write(tail := new("tail"), b"x" * 100)
    for _ in range(2):
        yield os.lseek(tail, 0, os.SEEK_HOLE)
        os.write(tail, b"x" * 100)
    with mmap.mmap(file, 7 * PAGE) as mapped:
        mapped[5 * PAGE] = 1
        yield os.lseek(reader, 4 * PAGE, os.SEEK_DATA)
    yield content(reader)


def link(file, name):
    os.link(f"/proc/self/fd/{file}", name, src_dir_fd=file, follow_symlinks=True)


def unnamed_files():
    os.mkdir("d")
    named, dropped, private = (
        os.open("d", os.O_TMPFILE | os.O_RDWR | flag, 0o640) for flag in (0, 0, os.O_EXCL)
    )
    yield os.fstat(named).st_nlink
    for file in (named, dropped, private):
        os.write(file, b"before")
    yield os.listdir("d"), os.fstat(named).st_nlink, content(named)
    yield (
        outcome(link, named, "download"),
        outcome(link, private, "d/private"),
        outcome(link, named, "d/named"),
    )
    os.write(named, b" and after")
    status = os.stat("d/named")
    yield os.listdir("d"), status.st_nlink, status.st_mode, os.path.samestat(status, os.fstat(named))
    for file in (named, dropped, private):
        os.close(file)
    yield content(os.open("d/named", os.O_RDONLY))


def whiteout():
    os.close(new("covered"))
    checked(libc.renameat2(AT_FDCWD, b"covered", AT_FDCWD, b"moved", RENAME_WHITEOUT))
    yield stat.filemode(os.stat("covered").st_mode), os.stat("covered").st_rdev, os.path.isfile("moved")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    groups = (allocating, punching, seeking_among_dirty_pages, unnamed_files, whiteout)
    print(json.dumps({group.__name__: list(group()) for group in groups}))
