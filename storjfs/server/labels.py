"""Deciding whether a folder without a label is a node's disk."""

import contextlib
import itertools
import os
from pathlib import Path

from storjfs.server.disks import Disk, Disks, read_label
from storjfs.server.flush import sync_path
from storjfs.server.pieces import pieces_in
from storjfs.server.project import Project
from storjfs.server.segments import Segments

_FILES_TO_ASK = 10_000


class Labeller:
    """A node's setting holds the mountpoint that its folder lay under when it was last seen."""

    def __init__(self, disks: Disks, project: Project, segments: Segments) -> None:
        self._disks = disks
        self._project = project
        self._segments = segments

    def label_known(self) -> None:
        """At a start: label the folders of new nodes, and those from before there were labels."""
        unseen = {disk.node for disk in self._disks if self._last_mountpoint(disk) is None}
        for disk in self._disks:
            self.recognise(disk)
        absent = {node for node in unseen if self._disks[node].absence()}
        for node in absent - self._segments.nodes_with_pieces(absent):
            if self._is_vacant(self._disks[node]):
                self._label(self._disks[node])
        for disk in self._disks:
            self._remember(disk)

    def accept_unlabelled(self) -> None:
        """For a check, which writes nothing: accept the folders that a start would label."""
        for disk in self._disks:
            is_new = self._last_mountpoint(disk) is None and self._is_vacant(disk)
            if is_new or self._is_known_by_pieces(disk):
                with contextlib.suppress(OSError):
                    disk.accept_unlabelled()

    def recognise(self, disk: Disk) -> None:
        if self._is_known_by_pieces(disk):
            with contextlib.suppress(OSError):
                disk.accept_unlabelled()
                disk.write_label()

    def take_replacement(self, disk: Disk) -> str | None:
        """For a repair: take an empty folder as the node's new disk. Gives why not, if that is not plain."""
        if disk.absence() and read_label(disk.path):
            return None
        if disk.absence() and next(pieces_in(disk), None):
            return "Give the node an empty folder on a sound disk."
        if disk.absence() and (mountpoint := self._bare_mountpoint(disk)):
            return f"Nothing is mounted on {mountpoint}: mount a disk there, or link {disk.path} elsewhere."
        error = self._label(disk)
        self._remember(disk)
        if error and not os.path.exists(disk.path):
            return f"Make {disk.path} a link to an empty folder on a new disk."
        return error

    def _is_known_by_pieces(self, disk: Disk) -> bool:
        return read_label(disk.path) is None and self._owner(disk) == disk.node

    def _is_vacant(self, disk: Disk) -> bool:
        return read_label(disk.path) is None and self._owner(disk) is None

    def _owner(self, disk: Disk) -> int | None:
        """The node whose pieces the folder holds, if the database knows any of them."""
        for piece in itertools.islice(pieces_in(disk), _FILES_TO_ASK):
            for named in self._segments.pieces_in_use(piece.root):
                if named.id == piece.id:
                    return named.node
        return None

    def _label(self, disk: Disk) -> str | None:
        try:
            for folder in (Path(disk.path).parent, Path(disk.path)):
                if not os.path.lexists(folder):
                    folder.mkdir(0o700)
                    sync_path(folder.parent)
            disk.write_label()
        except OSError as error:
            return f"Cannot write to {disk.path}: {error.strerror}."
        return None

    def _bare_mountpoint(self, disk: Disk) -> str | None:
        last = self._last_mountpoint(disk)
        if last and Path(os.path.realpath(disk.path)).is_relative_to(last) and os.path.isdir(last):
            return None if os.path.ismount(last) else last
        return None

    def _last_mountpoint(self, disk: Disk) -> str | None:
        """Empty if the disk has not been seen yet, and None if it has not been looked for."""
        stored = self._project.get(f"node {disk.node} mountpoint")
        return None if stored is None else os.fsdecode(stored)

    def _remember(self, disk: Disk) -> None:
        mountpoint = self._last_mountpoint(disk) or ""
        if not disk.absence():
            folder = Path(os.path.realpath(disk.path))
            mountpoint = str(next(filter(os.path.ismount, (folder, *folder.parents))))
        self._project.set(f"node {disk.node} mountpoint", os.fsencode(mountpoint))
