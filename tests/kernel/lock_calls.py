"""Run in a folder, this makes the same random lock calls each time, and prints what came of each."""

import fcntl
import os
import random
import struct

RANGE = struct.Struct("hhqqi4x")  # type, whence, start, length, PID
KINDS = {fcntl.F_RDLCK: fcntl.LOCK_SH, fcntl.F_WRLCK: fcntl.LOCK_EX, fcntl.F_UNLCK: fcntl.LOCK_UN}


def attempt(function, *args):
    try:
        return function(*args)
    except OSError as error:
        return error.errno


def main():
    chance = random.Random(1)
    files = [os.open("locked", os.O_RDWR | os.O_CREAT) for _ in range(3)]
    anchor = os.open("locked", os.O_RDWR)  # keeps the lease, which would cost round trips each time
    fcntl.fcntl(anchor, fcntl.F_OFD_SETLK, RANGE.pack(fcntl.F_WRLCK, 0, 1000, 1, 0))
    for _ in range(1500):
        file, kind = chance.choice(files), chance.choice(list(KINDS))
        span = RANGE.pack(kind, 0, chance.randrange(20), chance.randrange(1, 8), 0)
        match chance.randrange(10):
            case 0:
                os.close(os.dup(file))
            case 1 | 2:
                print(attempt(fcntl.flock, file, KINDS[kind] | fcntl.LOCK_NB))
            case 3 | 4 | 5 | 6:
                command = chance.choice([fcntl.F_SETLK, fcntl.F_OFD_SETLK])
                print(attempt(fcntl.fcntl, file, command, span))
            case _:  # one byte, or several locks could be the answer
                byte = RANGE.pack(fcntl.F_RDLCK, 0, chance.randrange(20), 1, 0)
                print(RANGE.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, byte))[:4])


if __name__ == "__main__":
    main()
