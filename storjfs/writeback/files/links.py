"""A file with several names. Each method needs a transaction.

Its content, its attributes and its open descriptors belong to one node, at whose name an edit is committed.
Each further name is a node that only has an object of its own, which the server copies from the first.
"""

from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.nodes import File, Folder, Unlinked


class Links:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes

    def add_name(self, file: File, folder: Folder, slot: bytes) -> None:
        name = File(Unlinked(), copy_of=file)
        self._changes.edit(file)
        self._changes.attach(name, folder, slot)
        self._changes.touch(name)
        self._changes.edit(file)
        file.copies += (name.id,)

    def leave(self, name: File) -> None:
        """It becomes a file of its own, with the object that it has."""
        if file := name.copy_of:
            self._changes.edit(file)
            file.copies = tuple(other for other in file.copies if other != name.id)
            self._changes.edit(name)
            name.copy_of, name.base = None, name.stored
            name.metadata = name.stored.metadata if name.stored else {}

    def swap_with_copy(self, file: File) -> File:
        """Before a name goes: the node that may go with it, so that the file lives on under the others."""
        heir = next((name for name in self._changes.store.copies_of(file) if name.entry), None)
        if not (heir and heir.entry and file.entry):
            return file
        self._changes.move(
            (file, heir.entry.folder, heir.entry.slot), (heir, file.entry.folder, file.entry.slot)
        )
        return heir
