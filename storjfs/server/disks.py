"""Each node's folder, taken to be a disk of its own: whether it is there, and whether it takes pieces.

A folder is a node's only while it holds that node's label. So the empty mountpoint of a disk that is gone is
not filled, and the pieces on a disk that turns up in another's place are not taken for garbage.
"""

import contextlib
import enum
import errno
import logging
import os
import random
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from storjfs.server.errors import disk_full
from storjfs.server.flush import write_private_file
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme

log = logging.getLogger(__name__)

LABEL = "label"
DATABASE_RESERVE = 64 << 20  # so that a full disk still has room to record deletions

_LABEL_VERSION = 1
_LABEL_TEXT = re.compile(rb"storjfs node ([0-9]+)\n(?:([0-9a-f]{32}) ([0-9]+) ([0-9a-f]{16})\n)?")
_RESERVE = 1 << 20
_REST_SECONDS = 30  # after a read or write that failed
_NOT_THE_DISKS_FAULT = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Condition(enum.Enum):
    MISSING = "missing"
    FAILING = "failing"
    READ_ONLY = "read-only"
    FULL = "full"


class Trouble(NamedTuple):
    condition: Condition
    text: str  # names the disk


class Label(NamedTuple):
    version: int
    project: bytes
    node: int
    serial: bytes  # new each time that the label is written


def read_label(folder: str | Path) -> Label | None:
    try:
        with open(f"{folder}/{LABEL}", "rb", buffering=0) as file:
            match = _LABEL_TEXT.match(file.read(200))
    except OSError:
        return None
    if match and int(match[1]) > _LABEL_VERSION:
        return Label(int(match[1]), b"", -1, b"")
    if match and match[2]:
        return Label(int(match[1]), bytes.fromhex(match[2].decode()), int(match[3]), match[4])
    return None


class Disk:
    def __init__(self, pieces: Path, node: int, project: bytes) -> None:
        self.node = node
        self.path = f"{pieces}/{node}"
        self._project = project
        self._unlabelled: os.stat_result | None = None
        self._last_error: tuple[float, OSError] | None = None
        self._lost_writes: tuple[Label | None, OSError] | None = None

    def write_label(self) -> None:
        serial = os.urandom(8).hex()
        text = f"storjfs node {_LABEL_VERSION}\n{self._project.hex()} {self.node} {serial}\n"
        write_private_file(Path(self.path, LABEL), text)

    def accept_unlabelled(self) -> None:
        """The folder is known by its pieces, and is read from until it can be given a label."""
        self._unlabelled = os.stat(self.path)

    @property
    def is_labelled(self) -> bool:
        label = read_label(self.path)
        return label is not None and (label.project, label.node) == (self._project, self.node)

    @property
    def has_lost_writes(self) -> bool:
        """It lasts until a restart, or until a repair labels the disk anew."""
        if self._lost_writes and read_label(self.path) not in (None, self._lost_writes[0]):
            self._lost_writes = None
        return self._lost_writes is not None

    @property
    def failed_lately(self) -> bool:
        return self._last_error is not None and time.monotonic() < self._last_error[0] + _REST_SECONDS

    def failed(self, error: OSError) -> None:
        """A quota, or a disk that is dying, shows in no other way."""
        if error.errno not in _NOT_THE_DISKS_FAULT and self.is_labelled:
            self._last_error = time.monotonic(), OSError(error.errno, error.strerror)

    def flush_failed(self, error: OSError) -> None:
        self._lost_writes = read_label(self.path), OSError(error.errno, error.strerror)

    def absence(self) -> Trouble | None:
        if self.is_labelled:
            return None
        try:
            status = os.stat(self.path)
            os.close(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY))
            with contextlib.suppress(FileNotFoundError), open(f"{self.path}/{LABEL}", "rb") as file:
                file.read(1)
        except FileNotFoundError:
            return self.describe(Condition.MISSING, "does not exist")
        except OSError as error:
            return self.describe(Condition.MISSING, f"cannot be read ({error.strerror})")
        if (label := read_label(self.path)) is None:
            if self._unlabelled and os.path.samestat(status, self._unlabelled):
                return None
            return self.describe(Condition.MISSING, "has no label: its disk is not mounted, or is new")
        if label.version > _LABEL_VERSION:
            return self.describe(Condition.MISSING, "was labelled by a newer storjfs: upgrade")
        if label.project != self._project:
            return self.describe(Condition.MISSING, "holds another server's pieces")
        return self.describe(Condition.MISSING, f"is node {label.node}'s disk: put it at pieces/{label.node}")

    def trouble(self, needed: int = 0) -> Trouble | None:
        """Why the disk cannot take so many more bytes, if it cannot."""
        labelled = self.is_labelled
        if not labelled and (absence := self.absence()):
            return absence
        if self.has_lost_writes and self._lost_writes:
            return self.describe(Condition.FAILING, f"has lost writes ({self._lost_writes[1].strerror})")
        try:
            status = os.statvfs(self.path)
        except OSError as error:
            return self.explain(error)
        if status.f_flag & os.ST_RDONLY or not os.access(self.path, os.W_OK):
            return self.describe(Condition.READ_ONLY, "cannot be written to")
        if (free := status.f_bavail * status.f_frsize) < needed:
            return self.describe(
                Condition.FULL, f"has {free >> 20} MiB free, and needs {-(-needed >> 20)} MiB"
            )
        if status.f_files and not status.f_favail:
            return self.describe(Condition.FULL, "has no inodes left")
        if self._last_error and self.failed_lately:
            return self.explain(self._last_error[1])
        return None if labelled else self.describe(Condition.READ_ONLY, "cannot be given its label")

    def explain(self, error: OSError) -> Trouble:
        condition = Condition.FULL if error.errno in (errno.ENOSPC, errno.EDQUOT) else Condition.FAILING
        return self.absence() or self.describe(condition, f"gave an error ({error.strerror})")

    def describe(self, condition: Condition, detail: str) -> Trouble:
        place = self.path
        with contextlib.suppress(OSError):
            place += f" -> {os.readlink(self.path)}"
        return Trouble(condition, f"{place} {detail}")


class Disks:
    def __init__(self, pieces: Path, database: Path, count: int, project: bytes) -> None:
        self._database = database
        self._disks = [Disk(pieces, node, project) for node in range(count)]
        self._reported: dict[int, Condition] = {}
        self._refused: dict[int, int] = {}  # by node: it counts as full until it has room for so much

    def __getitem__(self, node: int) -> Disk:
        return self._disks[node]

    def __iter__(self) -> Iterator[Disk]:
        return iter(self._disks)

    def __len__(self) -> int:
        return len(self._disks)

    @property
    def any_full(self) -> bool:
        return Condition.FULL in self._reported.values()

    def is_doubtful(self, node: int) -> bool:
        """For reading. A dead disk can still show its files from the kernel's cache."""
        return self[node].failed_lately or self._reported.get(node) in (Condition.MISSING, Condition.FAILING)

    def choose(self, scheme: RedundancyScheme, piece_size: int) -> list[int]:
        """Up to TOTAL nodes that can take a piece. Refuses short of SUCCESS, before a byte is sent."""
        nodes = random.sample(range(len(self)), len(self))
        chosen, troubles = self.with_room(nodes, scheme.total, piece_size)
        if len(chosen) < scheme.success_threshold:
            raise shortage(troubles, len(chosen), scheme)
        return chosen

    def with_room(self, nodes: Iterable[int], most: int, piece_size: int) -> tuple[list[int], list[Trouble]]:
        """The first of these nodes that can take a piece, and what is wrong with those passed over."""
        chosen: list[int] = []
        troubles, promised = [], Counter[int | None]()
        for node in nodes:
            if len(chosen) == most:
                break
            device = device_of(self[node].path)
            if trouble := self.trouble(node, promised[device] + piece_size):
                troubles.append(trouble)
                self._refused[node] = promised[device] + piece_size
                self._report(node, trouble)
            else:
                chosen.append(node)
                promised[device] += piece_size
        return chosen, troubles

    def survey(self) -> list[Trouble | None]:
        """By node. Blocks."""
        return [self.trouble(disk.node, self._refused.get(disk.node, 0)) for disk in self]

    def report(self, survey: Sequence[Trouble | None]) -> None:
        """Log what has changed."""
        for node, trouble in enumerate(survey):
            self._report(node, trouble)

    def trouble(self, node: int, size: int) -> Trouble | None:
        """Why the node cannot take so many more bytes and keep its reserve, if it cannot."""
        reserve = _RESERVE
        with contextlib.suppress(OSError):
            database = os.stat(self._database)
            reserve += database.st_size * (len(self) > 1)  # for its next copy
            reserve += (DATABASE_RESERVE - _RESERVE) * (device_of(self[node].path) == database.st_dev)
        return self[node].trouble(size + reserve)

    def _report(self, node: int, trouble: Trouble | None) -> None:
        if trouble is None:
            self._refused.pop(node, None)
            if self._reported.pop(node, None):
                log.warning("node %d takes pieces again", node)
        elif self._reported.get(node) is not trouble.condition:
            self._reported[node] = trouble.condition
            log.warning("node %d is %s: %s", node, trouble.condition.value, trouble.text)


def device_of(path: str | Path) -> int | None:
    try:
        return os.stat(path).st_dev
    except OSError:
        return None


def shortage(troubles: Sequence[Trouble], usable: int, scheme: RedundancyScheme) -> RpcError:
    """Begins in Storj's words, by which other clients tell a quota from a lack of nodes."""
    full = [trouble for trouble in troubles if trouble.condition is Condition.FULL]
    is_quota = usable + len(full) >= scheme.success_threshold
    first = min(full if is_quota else [trouble for trouble in troubles if trouble not in full], key=str)
    text = first.text
    if len(troubles) + usable > 1:
        text += f"; {usable} nodes can take a piece, of the {scheme.success_threshold} needed"
    if is_quota:
        return disk_full(text)
    return RpcError(
        Code.FAILED_PRECONDITION,
        f"not enough nodes: the server's disk is {first.condition.value}: {text}; "
        "bring it back, or replace it and run `storjfs serve --repair`",
    )
