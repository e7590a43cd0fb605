"""The data folder: its layout, its format version, and the lock that keeps it to one server."""

import contextlib
import fcntl
import os
import re
import shlex
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from storjfs.server.database import Database
from storjfs.server.disks import LABEL, Disks
from storjfs.server.errors import SetupError
from storjfs.server.flush import write_private_file
from storjfs.server.pieces import PIECE_NAME
from storjfs.server.project import Project
from storjfs.server.reserve import Reserve

FORMAT_VERSION = 1

_SMALLEST_DATABASE = 2  # SQLite takes a file of one byte for an empty one


class FolderInUse(SetupError):
    pass


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.pieces = self.path / "pieces"
        self.grant = self.path / "access.grant"
        self.grpc_grant = self.path / "access-grpc.grant"
        self.database = self.path / "satellite.db"
        self._format = self.path / "format"

    @contextlib.contextmanager
    def held(self, *, create: bool) -> Iterator[bool]:
        """Keep other servers out. Gives whether the last one to hold the folder crashed."""
        with self.explained():
            if create:
                self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._check_format(required=not create)
            Reserve(self.path).spend_if_short()
            lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            holder = os.read(lock, 20).decode(errors="replace").strip()
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                who = f"process {holder}" if holder else "another process"
                raise FolderInUse(f"{self.path} is in use by {who}: stop that server first") from None
            with self.explained():
                os.pwrite(lock, f"{os.getpid():<20}".encode(), 0)
            yield bool(holder)
            if create or not holder:  # only a server makes good what a crash left unflushed
                os.ftruncate(lock, 0)
        finally:
            os.close(lock)

    @contextlib.contextmanager
    def open_database(self, *, create: bool) -> Iterator[Database]:
        with self.explained():
            is_new = not self._check_format(required=not create)
            if not self.has_database() and (not is_new or any(map(_was_used, self.node_folders()))):
                # Starting afresh would make every piece look like garbage.
                raise SetupError(f"{self.database} is missing or empty: {self._way_back()}")
            database = Database(self.database)
        with contextlib.closing(database):
            if is_new:
                with self.explained():
                    database.create_tables()
                    database.flush_now()
                    self.write_format()
            yield database

    def write_format(self) -> None:
        write_private_file(self._format, f"storjfs data {FORMAT_VERSION}\n")

    def is_set_up(self) -> bool:
        with self.explained():
            return self._check_format(required=False)

    def has_database(self) -> bool:
        return self.database.exists() and self.database.stat().st_size >= _SMALLEST_DATABASE

    def other_owner(self) -> int | None:
        """If this is root and the server is not, the server's user ID."""
        for path in (self.database, self._format):
            with contextlib.suppress(OSError):
                return (os.geteuid() == 0 and path.stat().st_uid) or None
        return None

    def node_folders(self) -> list[Path]:
        """Those that are there, for when no database says how many there should be."""
        return sorted(self.pieces.glob("[0-9]*"))

    def disks(self, project: Project) -> Disks:
        return Disks(self.pieces, self.database, project.node_count(), project.public_id)

    def not_a_data_folder(self) -> SetupError:
        return SetupError(f"{self.path} is not a data folder: give the one that the server runs on")

    def _way_back(self) -> str:
        if any(os.path.isdir(folder / "database") for folder in self.node_folders()):
            return f"`storjfs serve --data {shlex.quote(str(self.path))} --repair` starts from a copy of it"
        return "restore it from a backup"

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turn trouble with the folder's files into a message for the user."""
        try:
            yield
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise SetupError(f"cannot use {error.filename or self.path} for data: {reason}") from None
        except sqlite3.OperationalError as error:
            raise SetupError(f"cannot use {self.database}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise SetupError(f"{self.database} is damaged ({error}): {self._way_back()}") from None

    def _check_format(self, *, required: bool) -> bool:
        """Whether the folder has been set up."""
        if not self._format.exists():
            if required:
                raise self.not_a_data_folder()
            return False
        with self._format.open("rb") as file:
            match = re.fullmatch(rb"storjfs data ([0-9]+)\n", file.read(100))
        if not match:
            raise SetupError(f"{self._format} was not written by storjfs: choose another data folder")
        if int(match[1]) > FORMAT_VERSION:
            raise SetupError(
                f"{self.path} has data format {int(match[1])}, and this storjfs reads up to "
                f"{FORMAT_VERSION}: upgrade storjfs"
            )
        return True


def _was_used(node_folder: Path) -> bool:
    with contextlib.suppress(OSError), os.scandir(node_folder) as entries:
        return any(entry.name == LABEL or PIECE_NAME.fullmatch(entry.name) for entry in entries)
    return False
