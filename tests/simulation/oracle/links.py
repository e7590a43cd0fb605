"""What is promised for a file with several names. Its fate has every set of names that it may end up with."""

from tests.simulation.host import clock


def _as_names(paths):
    return {frozenset(filter(None, [path])) for path in paths}


def paths_from_names(file):
    file.fate["path"] = {path for names in file.fate["names"] for path in names or [None]}


class Links:
    def __init__(self, turns):
        self._turns = turns

    def linking(self, mount, inode, folder, name):
        file = inode.copy.file

        def announce():
            self._turns.touch(inode)
            file.names.setdefault(path := folder.path_of(name), clock.now)
            return path

        def effect(sure):
            self._turns.take_freed_name(mount, file, path := announce())
            self.change(mount, file, lambda names: names | {path}, sure)

        if not file.is_linked:
            file.fate["names"] = _as_names(file.fate["path"])
            for undo in self._turns.books[mount].undo:
                if undo.file is file and undo.aspect == "path":
                    undo.aspect, undo.values = "names", _as_names(undo.values)
        announce()
        return self._turns.naming(mount, effect)

    def change(self, mount, file, change, sure, until_fsync_of=None):
        self._turns.become(mount, file, "names", set(map(change, file.fate["names"])), sure, until_fsync_of)
        paths_from_names(file)

    def is_stored_as_linked(self, file):
        return any("storjfs:link" in stored.info.metadata for stored in self._turns.objects_of(file))

    def outlives(self, inode, path):
        """Whether the file's content is still promised once that name has gone."""
        file = inode.copy.file
        if not file.is_linked:
            return False
        has_others = {path in names and len(names) > 1 for names in file.fate["names"]}
        if has_others != {inode.links > 1} or "damage" in self._turns.clients:
            file.doubt()
            return False
        return inode.links > 1
