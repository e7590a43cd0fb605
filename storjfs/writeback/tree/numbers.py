"""The inode numbers that programs see.

An object's *own* number follows from the bucket alone. A rename changes it, so for the rest of this mount the
new own number stands for the one that was shown before.
"""

import contextlib
import dataclasses
import sqlite3

from storjfs.remote.base import ObjectInfo
from storjfs.writeback.tree.identity import (
    ROOT_NUMBER,
    derived_number,
    fresh_number,
    own_number,
)
from storjfs.writeback.tree.markers import ID_KEY, SPARE_PREFIX
from storjfs.writeback.tree.nodes import File, Folder
from storjfs.writeback.tree.tree import Tree


class Numbers:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        # A renamed tree may have millions, so they are in a nameless database, which spills to disk.
        self._aliases: sqlite3.Connection | None = None

    def close(self) -> None:
        if self._aliases:
            self._aliases.close()

    def of_file(self, file: File) -> int:
        number = file.number or self._shown(self.own_of_file(file))
        if not file.id:
            file.number = number
        return number

    def own_of_file(self, file: File) -> int:
        if file.link:
            return file.link.group
        info = file.stored or file.base
        if info and file.entry and info.key.startswith(SPARE_PREFIX):  # a copy has its name's ID already
            info = dataclasses.replace(info, key=file.entry.key)
        return file.id_to_store or (own_number(info) if info else fresh_number())

    def of_folder(self, folder: Folder, *, own: bool = False) -> int:
        """That of its marker. With none that has an ID, it follows from its name and the folder above."""
        slots = []
        while (entry := folder.entry) and not (marker := self._identifying_marker(folder)):
            slots.append(entry.slot)
            folder = entry.folder
        if not entry:
            number = ROOT_NUMBER if folder.is_placed else folder.last_number or ROOT_NUMBER + 1
        elif isinstance(marker, File):
            number = self.own_of_file(marker) if own else self.of_file(marker)
        else:
            assert marker
            number = own_number(marker) if own else self._shown(own_number(marker))
        for slot in reversed(slots):
            number = derived_number(number, slot)
            number = number if own else self._unless_taken(number, is_derived=True)
        return number

    def _identifying_marker(self, folder: Folder) -> File | ObjectInfo | None:
        marker = self._tree.find_marker(folder)
        has_id = marker and (ID_KEY in marker.metadata or (isinstance(marker, File) and marker.new_id))
        return marker if has_id else None

    def keep(self, own: int, shown: int) -> None:
        """If the disk fails this, a renamed file gets its new number early."""
        with contextlib.suppress(sqlite3.Error):
            if own != shown:
                self._database().execute("INSERT OR REPLACE INTO aliases VALUES (?, ?)", (own, shown))
            elif self._aliases:
                self._aliases.execute("DELETE FROM aliases WHERE own = ?1 OR shown = ?1", (own,))

    def reserve(self, folder: Folder) -> None:
        """A moved folder with no ID keeps its number, which another mount may store at the old place."""
        if not self._identifying_marker(folder):
            shown = self.of_folder(folder)
            with contextlib.suppress(sqlite3.Error):  # no object has a negative number
                self._database().execute("INSERT OR IGNORE INTO aliases VALUES (?, ?)", (-shown, shown))

    def _database(self) -> sqlite3.Connection:
        if not self._aliases:
            self._aliases = sqlite3.connect("", isolation_level=None)
            self._aliases.executescript(
                "PRAGMA journal_mode = OFF; CREATE TABLE aliases (own INTEGER PRIMARY KEY, shown UNIQUE)"
            )
        return self._aliases

    def _shown(self, own: int) -> int:
        return self._find("SELECT shown FROM aliases WHERE own = ?", own) or self._unless_taken(own)

    def _unless_taken(self, number: int, *, is_derived: bool = False) -> int:
        """As by a renamed file, once an earlier version of it is back under the old name."""
        while own := self._find("SELECT own FROM aliases WHERE shown = ?", number):
            if is_derived and own < 0:  # reserved for this very folder
                break
            number = derived_number(number, b"")
        return number

    def _find(self, query: str, number: int) -> int:
        with contextlib.suppress(sqlite3.Error):
            if self._aliases and (row := self._aliases.execute(query, (number,)).fetchone()):
                return int(row[0])
        return 0
