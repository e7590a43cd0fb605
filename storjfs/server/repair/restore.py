"""Putting a copy in the place of a database that is gone or damaged."""

import contextlib
import os
import shutil
import sqlite3
import time
from dataclasses import dataclass
from pathlib import Path

from storjfs.server import clock
from storjfs.server.collector import SPARE_STRAYS_UNTIL
from storjfs.server.database import Database
from storjfs.server.disks import read_label
from storjfs.server.errors import SetupError
from storjfs.server.flush import sync_path
from storjfs.server.folder import DataFolder, FolderInUse
from storjfs.server.project import Project
from storjfs.server.repair.copies import Copy, copies_in

STRAYS_SPARED_DAYS = 7


@dataclass(frozen=True, slots=True)
class Restored:
    fault: str
    copy: Copy
    set_aside: Path | None


def restore_if_needed(folder: DataFolder) -> Restored | None:
    with folder.explained():
        if (fault := _fault(folder)) is None:
            return None
        copy = _newest_copy(folder, fault)
        try:
            with folder.held(create=True):
                return Restored(fault, copy, _put_in_place(folder, copy))
        except FolderInUse as error:
            raise SetupError(f"{folder.database} {fault}, and {error}") from None


def _fault(folder: DataFolder) -> str | None:
    if not folder.has_database():
        return "is missing"
    try:
        with contextlib.closing(sqlite3.connect(folder.database, isolation_level=None, timeout=30)) as live:
            if live.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
                return "is damaged"
            if not live.execute("SELECT 1 FROM sqlite_schema WHERE name = 'settings'").fetchall():
                return "is empty"
            if live.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
                live.execute("REINDEX")  # all that the quick check leaves out
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_IOERR:
            raise
        return "cannot be read"
    except sqlite3.DatabaseError:
        return "is damaged"
    return None


def _newest_copy(folder: DataFolder, fault: str) -> Copy:
    folders = folder.node_folders()
    if len({label.project for label in map(read_label, folders) if label}) > 1:
        raise SetupError(f"the disks under {folder.pieces} are from several servers: unlink the strangers")
    if copy := next(filter(Copy.is_sound, copies_in(folders)), None):
        return copy
    raise SetupError(
        f"{folder.database} {fault}, and no disk under {folder.pieces} has a sound copy: "
        "mount or link the other disks, or restore it from a backup"
    )


def _put_in_place(folder: DataFolder, copy: Copy) -> Path | None:
    draft = folder.path / "restore.draft"
    for suffix in ("", "-wal", "-shm"):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)
    draft.touch(0o600)
    shutil.copyfile(copy.path, draft)
    with contextlib.closing(Database(draft)) as database, database.transaction():
        project = Project(database)
        # The newer database may yet turn up, and would need the pieces that this one does not know.
        project.set(SPARE_STRAYS_UNTIL, clock.now() + STRAYS_SPARED_DAYS * clock.DAY)
    sync_path(draft)
    aside = folder.path / time.strftime("damaged-%Y%m%d-%H%M%S.db")
    for suffix in ("", "-wal", "-shm"):
        with contextlib.suppress(FileNotFoundError):
            os.rename(f"{folder.database}{suffix}", f"{aside}{suffix}")
    sync_path(folder.path)  # an old log would damage the copy
    draft.replace(folder.database)
    folder.write_format()
    return aside if aside.exists() else None
