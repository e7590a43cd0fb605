"""Changes to the names of a hard-linked file. Each method needs a transaction.

A name that is owed a copy of the first's object is tied to the first in the journal until it has it.
"""

from storjfs.writeback.links.groups import Groups
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.identity import has_same_content, is_member
from storjfs.writeback.tree.nodes import File, Folder, Link, Unlinked


class Links:
    def __init__(self, changes: Changes) -> None:
        self.groups = Groups(changes)
        self._changes = changes
        self._store = changes.store

    def add_name(self, file: File, folder: Folder, slot: bytes, now_ns: int) -> None:
        changes = self._changes
        changes.edit(file)
        if not file.link:
            changes.touch(file)
            file.link = Link(changes.numbers.own_of_file(file), now_ns - 1, now_ns, ())
            self._store.on_commit(lambda: self.groups.appoint(file))
        name = File(Unlinked(), link=Link(file.link.group, max(now_ns, file.link.rank + 1), now_ns, ()))
        changes.attach(name, folder, slot)
        changes.touch(name)
        self.owe_copy(name, file)

    def owe_copy(self, name: File, file: File) -> None:
        if name.copy_of is not file:
            self._changes.untie(name)
            self._changes.edit(name)
            name.copy_of = file
            self._changes.edit(file)
            file.copies += (name.id,)

    def set_ctime(self, name: File, ctime_ns: int) -> None:
        """It goes into the name's next record, which spares the other names a change."""
        if name.link:
            self._changes.edit(name)
            name.link = name.link._replace(changed_ns=ctime_ns)

    def leave(self, name: File) -> None:
        """It is no name of the file any more."""
        first, stale = name.copy_of, self.groups.records_left_over(name)
        self._changes.untie(name)
        self._drop_link(name)
        for record in stale:
            self._changes.delete_later(record, name)
        # A link that is undone before the bucket knows of it costs nothing.
        is_alone = first and not (first.copies or first.busy or first.intent)
        if first and first.link and is_alone and not is_member(first.stored or first.base, first.link.group):
            self._drop_link(first)

    def _drop_link(self, name: File) -> None:
        if link := name.link:
            self._changes.edit(name)
            name.link = None
            for record in link.records or ():
                self._changes.delete_later(record, name)

    def hand_over(self, file: File, heir: File) -> None:
        """The file takes the heir's name and the heir the file's, with their objects if those are alike."""
        changes, ours, theirs = self._changes, file.entry, heir.entry
        assert ours and theirs
        self.owe_copy(heir, file)
        changes.move((file, theirs.folder, theirs.slot), (heir, ours.folder, ours.slot))
        for node in (file, heir):
            changes.edit(node)
        if file.link and heir.link:
            file.link, heir.link = heir.link, file.link
        old, new = file.stored or file.base, heir.stored
        if not (old and new and has_same_content(old, new)) or heir.busy or heir.intent or file.intent:
            return
        file.stored, heir.stored, heir.base = new, file.stored, file.stored
        if file.content:
            heir.lent_to = file.id
        else:
            file.base = new

    def pass_on(self, file: File, heir: File | None) -> File:
        """Before a name goes: the node that may go with it, so that the file lives on under the others."""
        is_usable = heir and heir.entry and heir.link and file.link and heir.link.group == file.link.group
        if not is_usable or heir is file:
            heir = next((name for name in self._store.copies_of(file) if name.entry), None)
        if not (heir and file.entry):
            return file
        if file.busy and heir.entry:  # its step counts on the object that it has
            self.owe_copy(heir, file)
            ours, theirs = file.entry, heir.entry
            self._changes.move((file, theirs.folder, theirs.slot), (heir, ours.folder, ours.slot))
        else:
            self.hand_over(file, heir)
        return heir

    def secede(self, file: File) -> None:
        """The file lost a conflict, and is another one now. Only the names that were just given follow it."""
        if not (link := file.link) or link.group == file.new_id:
            return
        if file.shares and (place := file.entry):
            self._store.on_commit(lambda: setattr(file, "shares", None))
            self._changes.tree.outdate(place.folder, place.slot)
        for name in self._store.copies_of(file):
            if name.stored:
                self._changes.untie(name)
                if entry := name.entry:
                    self._changes.tree.outdate(entry.folder, entry.slot)
        if is_member(file.base, link.group):  # its record is the winner's
            self._changes.edit(file)
            file.link = link._replace(records=())
        for name in (file, *self._store.copies_of(file)):
            kept = name.link
            self._drop_link(name)
            if kept and file.copies:
                name.link = kept._replace(group=file.new_id, records=())
